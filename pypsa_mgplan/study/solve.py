"""Plan, check, repair and plan again."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pypsa_mgplan.clock import CHECKS, FIRST_PLAN, OutOfTimeError, deadline, why_stopped
from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.planners.island_search import failing_islands
from pypsa_mgplan.planners.program import relative_gap
from pypsa_mgplan.planners.sizing import Focus, Plan
from pypsa_mgplan.study.audit import Audit, audit
from pypsa_mgplan.study.checking import checked, checking, not_checked
from pypsa_mgplan.study.planning import effort_for, first_basis, is_rough, lower_bound, plan_on
from pypsa_mgplan.study.power_flow import PowerFlow
from pypsa_mgplan.study.repair import FLOW_CHECKS, Basis, refocus, repaired
from pypsa_mgplan.study.replay import replay
from pypsa_mgplan.study.schema import REPAIR_GAP, Study
from pypsa_mgplan.study.violations import calibrated

logger = logging.getLogger(__name__)

_MOST_REPAIRS = 8
_KEPT = ", and built on the units of a design that missed the limits, rather than site all anew"


class Timings(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def of(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self[stage] = self.get(stage, 0.0) + time.perf_counter() - start


@dataclass(frozen=True, eq=False)
class Answer:
    """An audited plan. `plan` is how the planner saw it, on `planned_on`; both are None for a given design."""

    audit: Audit
    bound: float
    plan: Plan | None = None
    planned_on: Problem | None = None
    repairs: tuple[str, ...] = ()
    gap_reached: bool = True

    @property
    def design(self) -> Design:
        return replace(self.audit.run.design, grid_mw=self.audit.run.outcome.grid_mw)


def evaluate(problem: Problem, study: Study, design: Design, timings: Timings, power_flow: PowerFlow) -> Answer:
    logger.info("Running the given design over %s steps", f"{len(problem.weights):,}")
    with timings.of("plan"):
        limits = (problem if study.verify == "none" else calibrated(problem, power_flow)).limits
        run = replay(problem, design, limits, study.verify == "repair", checking(study, 1e-5), power_flow)
    with timings.of("check"):
        findings = failing_islands(problem, design, effort_for(study, CHECKS))
        return Answer(audit(problem, study, run, findings, power_flow), -np.inf)


def optimise(
    problem: Problem, study: Study, timings: Timings, power_flow: PowerFlow, relaxation: Problem | None = None
) -> Answer:
    """Where the problem may overstate the cost, the bound comes from its `relaxation`."""
    # A first plan may take all the time there is, but once there is one, its checks and a repair come first.
    effort = replace(effort_for(study, CHECKS), good_enough=deadline(study.solver.time_limit_s, FIRST_PLAN))
    with timings.of("plan"):
        basis, focus = first_basis(problem, study, power_flow), Focus()
    first, answer, bound = basis.problem, None, -np.inf
    while True:
        try:
            with timings.of("plan"):
                basis, planned_on, plan = plan_on(basis, study, effort, focus)
        except NoPlanError as error:
            on_days, on_margins = basis.calendar is not None, (basis.problem is not first)
            if on_days and study.verify == "repair" and problem.limits is None and effort.seconds_left:
                basis = Basis(
                    basis.problem,
                    None,
                    (*basis.repairs, "the typical days had no plan; added every step in their place"),
                )
                continue
            if answer is None or not (on_margins or not effort.seconds_left):
                where = " This is on the typical days." * (on_days and not isinstance(error, OutOfTimeError))
                raise type(error)(f"{error}{where}") from None
            answer = replace(answer, repairs=(*basis.repairs, f"the repair found no plan: {error}".removesuffix(".")))
            break

        # Only a plan without margins, on all sites and on the steps that are reported, bounds the reported cost.
        every_site = len(planned_on.units) == len(problem.units)
        if basis.problem is problem and every_site and (basis.calendar is None or study.verify == "none"):
            bound = max(bound, plan.bound)
        reached = relative_gap(plan.cost, plan.bound) <= effort.gap * 1.001
        reached |= basis.siting is not None and effort.may_improve  # its siting ends where it has done all it can
        repairs = (*basis.repairs[:-1], basis.repairs[-1] + _KEPT) if focus.kept else basis.repairs
        try:
            with timings.of("check"):
                found = checked(problem, planned_on, basis, study, plan, power_flow)
        except OutOfTimeError:
            if answer is None:
                answer = Answer(not_checked(planned_on, study, plan, power_flow), bound, plan, planned_on, (), reached)
            else:
                answer = replace(answer, repairs=(*repairs, f"the repair was given up, because {why_stopped()}"))
            break
        answer = Answer(found, bound, plan, planned_on, repairs, reached)
        if study.verify != "repair" or not found.failures or len(basis.repairs) == _MOST_REPAIRS:
            break
        if (tighter := repaired(basis, found)) is None:
            break
        logger.info("Repair: %s", tighter.repairs[-1])
        refocus(focus, basis, tighter, found)
        if is_rough(effort) and basis.repairs and found.failures.keys() & FLOW_CHECKS:
            # Siting everything anew did not mend it, so the next plan only adds to this one.
            focus.keep(plan.design)
        basis = tighter
        # A repair's margins cost about as much as this gap, so closing a narrower one would only take time.
        effort = replace(effort_for(study), gap=max(effort.gap, REPAIR_GAP) if is_rough(effort) else effort.gap)

    if bound == -np.inf or relaxation is not None:
        with timings.of("bound"):
            bound = lower_bound(problem, relaxation, study, focus, answer.audit.run.flows)
    return replace(answer, bound=bound)
