"""What every planner is: a list of what it supports, and the stages of one loop.

read ──> plan ──> check ──> result
          ^─── repair ───┘
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

import pypsa

from pypsa_mgplan.clock import REPAIRS, OutOfTimeError, Timings, deadline, why_stopped
from pypsa_mgplan.config.schema import GAP, Study
from pypsa_mgplan.errors import InputError, NoPlanError, listing
from pypsa_mgplan.model.currency import mixed_currencies
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.planners.support import conditions, used_keys
from pypsa_mgplan.requirements.base import StudyRequirement
from pypsa_mgplan.requirements.catalogue import catalogue, problem_of
from pypsa_mgplan.results.result import Result
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)

Planned = TypeVar("Planned")
Checked = TypeVar("Checked")


class Planner(ABC, Generic[Planned, Checked]):
    """One run of one study. Without a `network`, it plans on the one that the study names."""

    name: ClassVar[str]  # the key that asks for it
    requirements: ClassVar[tuple[type[StudyRequirement], ...]] = ()  # the kinds that it holds, with their subclasses
    supports: ClassVar[frozenset[str]]  # the other keys and conditions that it honours
    ignores: ClassVar[frozenset[str]] = frozenset()  # keys that have no effect on its plans, which a note says
    max_repairs: ClassVar[int]

    def __init__(self, inputs: Inputs, network: pypsa.Network | None = None, out: Path | None = None) -> None:
        self.inputs, self.study, self.network, self.out = inputs, inputs.study, network, out
        self.timings, self.resources = Timings(), ExitStack()
        self.repairs: list[str] = []

    @abstractmethod
    def read(self) -> None:
        """Do all that comes before solving."""

    @abstractmethod
    def plan(self) -> Planned:
        """Plan, with what the repairs so far have added."""

    @abstractmethod
    def check(self, plan: Planned) -> Checked: ...

    def repair(self, checked: Checked) -> str | None:
        """Prepare the next plan, and say how. None if nothing failed, or nothing here can mend it."""
        return None

    @abstractmethod
    def result(self, checked: Checked) -> Result: ...

    def unchecked(self, plan: Planned) -> Checked | None:
        """A plan that there was no time to check, if it is worth writing."""
        return None

    @property
    def has_margins(self) -> bool:
        """Whether repairs have asked for more than the study does. If not, their failure proves that no plan exists."""
        return True

    def run(self) -> Result:
        with self.resources:
            self.prepare()
            return self.result(self.checked_plan())

    def validate(self) -> None:
        """Go as far as a run does before it solves. That fills the inputs' notes, and what was understood of them."""
        with self.resources:
            self.prepare()

    def prepare(self) -> None:
        used = used_keys(self.study) + ["extra_functionality"] * (self.inputs.extra_functionality is not None)
        self.require_support(used)
        if ignored := [key for key in used if key in self.ignores]:
            self.inputs.notes.append(f"These keys have no effect on this kind of plan: {listing(ignored)}.")
        self.read()

    def checked_plan(self) -> Checked:
        """Plan, check, and repair until the checks pass. A repair that fails leaves the last plan that was checked."""
        plan = self.plan()
        try:
            checked = self.check(plan)
        except OutOfTimeError:
            if (unchecked := self.unchecked(plan)) is None:
                raise
            return unchecked
        while self.study.verify == "repair" and len(self.repairs) < self.max_repairs:
            if (repair := self.repair(checked)) is None:
                break
            logger.info("Repair: %s", repair)
            self.repairs.append(repair)
            try:
                checked = self.check(self.plan())
            except OutOfTimeError:
                self.repairs.append(f"the repair was given up, because {why_stopped()}")
                break
            except NoPlanError as error:
                if not self.has_margins:
                    raise
                self.repairs.append(f"the repair found no plan: {error}".removesuffix("."))
                break
        return checked

    def read_problem(self) -> Problem:
        """For a planner on a network. From here on, `study` has the defaults that depend on its data."""
        with self.timings.of("read"):
            self.network = self.inputs.network() if self.network is None else self.network
            problem, self.study = problem_of(self.inputs, self.network)
        self.require_support(conditions(problem, self.study))
        self.inputs.notes += mixed_currencies(self.inputs.study, self.study)
        return problem

    @classmethod
    def unsupported(cls, used: Iterable[str]) -> list[str]:
        known = cls.supports | cls.ignores | {key for kind in cls.requirements for key in catalogue(kind)}
        sections = {key.partition(".")[0] for key in known}
        return [key for key in used if key not in known | sections]

    @classmethod
    def require_support(cls, used: Iterable[str]) -> None:
        if refused := cls.unsupported(used):
            raise InputError(cls.refusal(refused[0]))

    @classmethod
    def refusal(cls, key: str) -> str:
        return f"{cls.name} does not combine with {key}. Remove one of the two."


def solver_options(study: Study, share: float = REPAIRS) -> SolverOptions:
    """To end by this `share` of the run's time limit."""
    return SolverOptions(study.solver.gap or GAP, deadline(study.solver.time_limit_s, share), study.solver.name)
