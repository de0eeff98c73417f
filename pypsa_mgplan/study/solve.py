"""Plan, check, repair and plan again."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pypsa_mgplan.checks.verdict import unchecked
from pypsa_mgplan.clock import CHECKS, FIRST_PLAN, OPTIONAL, REPAIRS, OutOfTimeError, deadline, why_stopped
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
from pypsa_mgplan.study.power_flow import PowerFlow
from pypsa_mgplan.study.repair import Basis, refocus, repaired
from pypsa_mgplan.study.replay import Replay, replay, with_power_flow
from pypsa_mgplan.study.schema import GAP, LARGE_GAP, REPAIR_GAP, Study
from pypsa_mgplan.study.tariff import is_sized
from pypsa_mgplan.study.violations import calibrated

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


def effort_for(study: Study, share: float = REPAIRS) -> Effort:
    """To end by this `share` of the run's time limit."""
    return Effort(study.solver.gap or GAP, deadline(study.solver.time_limit_s, share), study.solver.name)


def checking(study: Study, gap: float) -> Effort:
    return Effort(gap, deadline(study.solver.time_limit_s, CHECKS))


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
        first = problem if study.verify == "none" else calibrated(problem, power_flow)
        basis, focus = Basis(first, calendar_of(problem, study)), Focus()
    answer, bound = None, -np.inf
    while True:
        try:
            with timings.of("plan"):
                planned_on, plan = _plan(basis, study, effort, focus)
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

        # Only a plan without margins, on the steps that are reported, bounds the cost that is reported.
        if basis.problem is problem and (basis.calendar is None or study.verify == "none"):
            bound = max(bound, plan.bound)
        reached = relative_gap(plan.cost, plan.bound) <= effort.gap * 1.001
        repairs = (*basis.repairs[:-1], basis.repairs[-1] + _KEPT) if focus.kept else basis.repairs
        try:
            with timings.of("check"):
                found = _check(problem, planned_on, basis, study, plan, power_flow)
        except OutOfTimeError:
            answer = Answer(_unchecked(planned_on, study, plan, power_flow), bound, plan, planned_on, repairs, reached)
            break
        answer = Answer(found, bound, plan, planned_on, repairs, reached)
        if study.verify != "repair" or not found.failures or len(basis.repairs) == _MOST_REPAIRS:
            break
        if (tighter := repaired(basis, found)) is None:
            break
        logger.info("Repair: %s", tighter.repairs[-1])
        refocus(focus, basis, tighter, found)
        if _is_rough(effort) and basis.repairs and found.failures.keys() & {"ac_power_flow", "opendss"}:
            # Siting everything anew did not mend it, so the next plan only adds to this one.
            focus.keep(plan.design)
        basis = tighter
        # A repair's margins cost about as much as this gap, so closing a narrower one would only take time.
        effort = replace(effort_for(study), gap=max(effort.gap, REPAIR_GAP) if _is_rough(effort) else effort.gap)

    if bound == -np.inf or relaxation is not None:
        with timings.of("bound"):
            bound = _bound(problem, relaxation, study, focus)
    return replace(answer, bound=bound)


def _bound(problem: Problem, relaxation: Problem | None, study: Study, focus: Focus) -> float:
    """Over every step and every site, with no network limits."""
    effort = replace(effort_for(study, OPTIONAL), gap=max(study.solver.gap or GAP, 1e-3))
    if not effort.seconds_left:
        return -np.inf
    logger.info("Bounding the cost of any plan over the full year")
    if relaxation is not None and study.verify == "none":
        relaxation = _reduced(Basis(relaxation, calendar_of(relaxation, study)), study)
    return Sizing(replace(relaxation or problem, limits=None), Focus(focus.islands, focus.congested)).bound(effort)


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


def _check(
    problem: Problem, planned_on: Problem, basis: Basis, study: Study, plan: Plan, power_flow: PowerFlow
) -> Audit:
    if study.verify == "none":
        return audit(planned_on, study, _as_planned(plan), plan.islands, power_flow)
    logger.info("Checking the plan on all %s steps", f"{len(problem.weights):,}")
    effort = checking(study, 2e-5)
    if basis.calendar is None and problem.limits is None:
        run = with_power_flow(problem, plan.design, _as_planned(plan).outcome, power_flow, effort)
    else:
        mend = study.verify == "repair"
        # The losses that the planning model leaves out need room in a connection that is sized.
        resize = mend and problem.limits is not None and study.grid is not None and is_sized(study.grid)
        design = replace(plan.design, grid_mw=None) if resize else plan.design
        run = replay(problem, design, basis.problem.limits, mend, effort, power_flow)
    return audit(problem, study, run, plan.islands, power_flow)


def _as_planned(plan: Plan) -> Replay:
    grid_mw, binding = plan.design.grid_mw or 0.0, np.zeros((0, 2), int)
    return Replay(
        plan.design, Outcome(plan.schedule, grid_mw, True, plan.cost, plan.bound, plan.exchange_price, binding)
    )


def _unchecked(planned_on: Problem, study: Study, plan: Plan, power_flow: PowerFlow) -> Audit:
    """The plan as its own model has it, with a verdict for each check that there was no time for."""
    found = audit(planned_on, study.model_copy(update={"verify": "none"}), _as_planned(plan), plan.islands, power_flow)
    on_feeder, islanded = len(planned_on.feeder.buses) > 1, planned_on.guarantee is not None
    in_circuit = power_flow.circuit is not None
    skipped = {
        "real_year": ("The plan was made on typical days. Its run over every step", planned_on.calendar is not None),
        "ac_power_flow": ("The AC power flow", on_feeder),
        "opendss": ("The OpenDSS circuit", in_circuit),
        "islanding_ac": ("The AC power flow of the islands", on_feeder and islanded),
        "islanding_opendss": ("Islanding in the OpenDSS circuit", in_circuit and islanded),
        "outages": ("How long the islands last", islanded),
    }
    verdicts = {name: unchecked(what, why_stopped()) for name, (what, applies) in skipped.items() if applies}
    return replace(found, checks=found.checks | verdicts)
