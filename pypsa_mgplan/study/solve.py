"""Plan, check, repair and plan again."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.network.typical_days import classify_days, on_typical_days, peak_days, seasons, with_own_class
from pypsa_mgplan.planners.island_search import failing_islands
from pypsa_mgplan.planners.least_cost import least_cost
from pypsa_mgplan.planners.operation import Outcome
from pypsa_mgplan.planners.program import Effort, relative_gap
from pypsa_mgplan.planners.robust.certain import least_cost_by_year, suits
from pypsa_mgplan.planners.sizing import MOST_STEPS_AT_ONCE, Focus, Plan, Sizing
from pypsa_mgplan.study.audit import Audit, audit
from pypsa_mgplan.study.repair import Basis, refocus, repaired
from pypsa_mgplan.study.replay import Replay, replay, with_ac_flow
from pypsa_mgplan.study.schema import GAP, LARGE_GAP, REPAIR_GAP, Study
from pypsa_mgplan.study.tariff import is_sized

logger = logging.getLogger(__name__)

_MOST_REPAIRS = 8
_KEPT = ", and built on the units of a design that missed the limits, rather than site all anew"
_STATISTICS = {"minimum": "min", "maximum": "max"}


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


def effort_for(study: Study) -> Effort:
    return Effort(study.solver.gap or GAP, time.monotonic() + study.solver.time_limit_s, study.solver.name)


def evaluate(problem: Problem, study: Study, design: Design, timings: Timings) -> Answer:
    logger.info("Running the given design over %s steps", f"{len(problem.weights):,}")
    with timings.of("plan"):
        run = replay(problem, design, problem.limits, study.verify == "repair", Effort(1e-5))
    with timings.of("check"):
        findings = failing_islands(problem, design, effort_for(study))
        return Answer(audit(problem, study, run, findings), -np.inf)


def optimise(problem: Problem, study: Study, timings: Timings, relaxation: Problem | None = None) -> Answer:
    """Where the problem may overstate the cost, the bound comes from its `relaxation`."""
    effort, focus = effort_for(study), Focus()
    with timings.of("plan"):
        basis = Basis(problem, calendar_of(problem, study))
    answer, bound = None, -np.inf
    while True:
        try:
            with timings.of("plan"):
                planned_on, plan = _plan(basis, study, effort, focus)
        except NoPlanError as error:
            on_days, on_margins = basis.calendar is not None, (basis.problem is not problem)
            if on_days and study.verify == "repair" and problem.limits is None and effort.seconds_left:
                basis = Basis(
                    basis.problem,
                    None,
                    (*basis.repairs, "the typical days had no plan; added every step in their place"),
                )
                continue
            if answer is None or not (on_margins or not effort.seconds_left):
                raise NoPlanError(f"{error}{' This is on the typical days.' * on_days}") from None
            answer = replace(answer, repairs=(*basis.repairs, f"the repair found no plan: {error}".removesuffix(".")))
            break

        # Only a plan without margins, on the steps that are reported, bounds the cost that is reported.
        if basis.problem is problem and (basis.calendar is None or study.verify == "none"):
            bound = max(bound, plan.bound)
        with timings.of("check"):
            found = _check(problem, planned_on, basis, study, plan)
        reached = relative_gap(plan.cost, plan.bound) <= effort.gap * 1.001
        repairs = (*basis.repairs[:-1], basis.repairs[-1] + _KEPT) if focus.kept else basis.repairs
        answer = Answer(found, bound, plan, planned_on, repairs, reached)
        if study.verify != "repair" or not found.failures or len(basis.repairs) == _MOST_REPAIRS:
            break
        if (tighter := repaired(basis, found)) is None:
            break
        logger.info("Repair: %s", tighter.repairs[-1])
        refocus(focus, basis, tighter, found)
        if _is_rough(effort) and basis.repairs and "ac_power_flow" in found.failures:
            # Siting everything anew did not mend it, so the next plan only adds to this one.
            focus.keep(plan.design)
        basis = tighter
        if _is_rough(effort):
            # A repair's margins cost about as much as this, so closing a narrower gap would only take time.
            effort = replace(effort, gap=max(effort.gap, REPAIR_GAP))

    if bound == -np.inf or relaxation is not None:
        logger.info("Bounding the cost of any plan over the full year")
        with timings.of("bound"):
            if relaxation is not None and study.verify == "none":
                relaxation = _reduced(Basis(relaxation, calendar_of(relaxation, study)), study)
            relaxed = Sizing(replace(relaxation or problem, limits=None), Focus(focus.islands, focus.congested))
            bound = relaxed.bound(replace(effort_for(study), gap=max(study.solver.gap or GAP, 1e-3)))
    return replace(answer, bound=bound)


def _is_rough(effort: Effort) -> bool:
    """Whether repairs may trade a little cost for time, as on large feeders by default."""
    return effort.gap >= LARGE_GAP


def calendar_of(problem: Problem, study: Study) -> np.ndarray | None:
    days = len(problem.years[0]) // problem.steps_per_day
    if not isinstance(study.typical_days, int) or (study.typical_days >= days and study.day_selection != "seasons"):
        return None
    classes = (
        seasons(problem) if study.day_selection == "seasons" else classify_days(problem, study.typical_days, study.seed)
    )
    return with_own_class(classes, peak_days(problem, study.peak_days or 0))


def _reduced(basis: Basis, study: Study) -> Problem:
    if basis.calendar is None:
        return basis.problem
    return on_typical_days(basis.problem, basis.calendar, _STATISTICS.get(study.day_selection, "mean"))


def _plan(basis: Basis, study: Study, effort: Effort, focus: Focus) -> tuple[Problem, Plan]:
    problem = _reduced(basis, study)
    if basis.calendar is None:
        logger.info("Planning on all %s steps", f"{len(problem.weights):,}")
    else:
        logger.info("Planning on %d typical days", basis.calendar.max() + 1)
    if effort.solver != "highs" and (suits(problem) or len(problem.weights) > MOST_STEPS_AT_ONCE):
        logger.warning("This study is not solved as one program, so HiGHS plans it, not %s.", effort.solver)
    if suits(problem):
        return problem, least_cost_by_year(problem, effort, focus)
    return problem, least_cost(problem, effort, focus, cautious=bool(basis.repairs), build_on=_is_rough(effort))


def _check(problem: Problem, planned_on: Problem, basis: Basis, study: Study, plan: Plan) -> Audit:
    outcome = Outcome(
        plan.schedule,
        plan.design.grid_mw or 0.0,
        True,
        plan.cost,
        plan.bound,
        plan.exchange_price,
        np.zeros((0, 2), int),
    )
    if study.verify == "none":
        return audit(planned_on, study, Replay(plan.design, outcome), plan.islands)
    logger.info("Checking the plan on all %s steps", f"{len(problem.weights):,}")
    if basis.calendar is None and problem.limits is None:
        run = with_ac_flow(problem, plan.design, outcome)
    else:
        mend = study.verify == "repair"
        # The losses that the planning model leaves out need room in a connection that is sized.
        resize = mend and problem.limits is not None and study.grid is not None and is_sized(study.grid)
        design = replace(plan.design, grid_mw=None) if resize else plan.design
        run = replay(problem, design, basis.problem.limits, mend, Effort(2e-5))
    return audit(problem, study, run, plan.islands)
