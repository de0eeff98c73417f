"""Which steps, sites and algorithm a least-cost plan is made with, and the bound over all of them."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.clock import OPTIONAL, REPAIRS, deadline
from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.network.attributes import series
from pypsa_mgplan.network.loads import LARGE_BUSES
from pypsa_mgplan.network.problem import Problem, shedding
from pypsa_mgplan.network.reduction import unavoidable_losses
from pypsa_mgplan.network.typical_days import classify_days, on_typical_days, peak_days, seasons, with_own_class
from pypsa_mgplan.planners.hosting import hosted_plan
from pypsa_mgplan.planners.least_cost import least_cost
from pypsa_mgplan.planners.program import Effort
from pypsa_mgplan.planners.robust.certain import least_cost_by_year, suits
from pypsa_mgplan.planners.shortlist import with_few_sites
from pypsa_mgplan.planners.sizing import MOST_STEPS_AT_ONCE, Focus, Plan, Sizing
from pypsa_mgplan.study.power_flow import Flows, PowerFlow
from pypsa_mgplan.study.repair import Basis, with_losses
from pypsa_mgplan.study.schema import GAP, LARGE_GAP, TYPICAL_DAYS, Study
from pypsa_mgplan.study.violations import calibrated

logger = logging.getLogger(__name__)

_STATISTICS = {"minimum": "min", "maximum": "max"}
# A large feeder is sized once, for a little more than today's losses, and with a share of the demand free under a cap.
_MORE_LOSSES, _CAP_ROOM = 1.02, 3e-3
_BAND_PU = 0.03  # by which another plan's tolerated voltages may differ from this one's


def effort_for(study: Study, share: float = REPAIRS) -> Effort:
    """To end by this `share` of the run's time limit."""
    return Effort(study.solver.gap or GAP, deadline(study.solver.time_limit_s, share), study.solver.name)


def is_rough(effort: Effort) -> bool:
    """Whether repairs may trade a little cost for time, as on large feeders by default."""
    return effort.gap >= LARGE_GAP


def first_basis(problem: Problem, study: Study, power_flow: PowerFlow) -> Basis:
    planned = problem if study.verify == "none" else calibrated(problem, power_flow)
    holds_charge = problem.guarantee is not None and problem.guarantee.ride_through
    if len(problem.feeder.buses) <= LARGE_BUSES or problem.limits is None or len(problem.years) > 1 or holds_charge:
        return Basis(planned, calendar_of(problem, study))
    if study.verify != "none" and problem.forming_mvar is None:
        planned = with_losses(planned, _MORE_LOSSES * power_flow.without_plan.lost.real)
        if problem.max_exchange is not None:
            planned = replace(planned, max_exchange=max(problem.max_exchange - _CAP_ROOM * problem.demand, 0.0))
    return Basis(planned, calendar_of(problem, study), siting="near_load")


def plan_on(basis: Basis, study: Study, effort: Effort, focus: Focus) -> tuple[Basis, Problem, Plan]:
    """Returns the basis that had a plan, the problem that was solved, and the plan."""
    problem = _reduced(basis, study)
    if basis.calendar is None:
        logger.info("Planning on all %s steps", f"{len(problem.weights):,}")
    else:
        logger.info("Planning on %d typical days", basis.calendar.max() + 1)
    if effort.solver != "highs" and (suits(problem) or len(problem.weights) > MOST_STEPS_AT_ONCE):
        logger.warning("This study is not solved as one program, so HiGHS plans it, not %s.", effort.solver)
    while True:
        few = with_few_sites(problem, focus.widened)
        try:
            if basis.siting is not None:
                if (hosted := hosted_plan(few, effort, focus, basis.siting)) is not None:
                    return replace(basis, siting=hosted[1]), few, hosted[0]
                focus.steps.clear()
                return plan_on(_sized_with_limits(basis, study), study, effort, focus)
            if suits(few):
                return basis, few, least_cost_by_year(few, effort, focus)
            return basis, few, least_cost(few, effort, focus, cautious=bool(basis.repairs), build_on=is_rough(effort))
        except NoPlanError:
            if with_few_sites(problem, focus.widened) is problem or not effort.seconds_left:
                raise
        logger.info("  the shortlist of sites has no plan; widening it")
        focus.widened += 1


def _sized_with_limits(basis: Basis, study: Study) -> Basis:
    """With the network's rows in the sizing model, a whole year is too slow."""
    problem = basis.problem
    if (
        basis.calendar is None
        and len(problem.weights) > MOST_STEPS_AT_ONCE
        and not len(problem.weights) % problem.steps_per_day
    ):
        basis = replace(basis, calendar=calendar_of(problem, study.model_copy(update={"typical_days": TYPICAL_DAYS})))
    return replace(basis, siting=None)


def lower_bound(problem: Problem, relaxation: Problem | None, study: Study, focus: Focus, flows: Flows | None) -> float:
    """Over every step and every site, with no network limits, and only the losses that no plan can avoid."""
    effort = replace(effort_for(study, OPTIONAL), gap=max(study.solver.gap or GAP, 1e-3))
    if not effort.seconds_left:
        return -np.inf
    logger.info("Bounding the cost of any plan over the full year")
    relaxed = relaxation or problem
    if relaxation is not None and study.verify == "none":
        relaxed = _reduced(Basis(relaxation, calendar_of(relaxation, study)), study)
    elif flows is not None and problem.limits is not None:
        relaxed = _with_least_losses(relaxed, flows if relaxation is None else None)
    congested = focus.congested if with_few_sites(problem) is problem else []
    return Sizing(replace(relaxed, limits=None), Focus(focus.islands, congested)).bound(effort)


def _with_least_losses(problem: Problem, flows: Flows | None) -> Problem:
    """Where a price is negative, losses earn money, so the relaxation may lose as much as the load."""
    n, least = problem.network, np.zeros(len(problem.weights))
    if flows is not None and shedding(problem).empty:
        # Tolerated voltages may lie past the limits. Loads that follow their voltage may draw less than is planned.
        seen = [np.nanmax(flows.survey.worst[flows.survey.kind == kind]) for kind in (0, 1)]
        low, high = min(problem.voltage_limits[0], -seen[0]), max(problem.voltage_limits[1], seen[1])
        lost = unavoidable_losses(
            problem.feeder, problem.loads, problem.units.bus, problem.inside, (low - _BAND_PU, high + _BAND_PU)
        )
        least = np.minimum(lost, flows.lost.real)
    earning = (series(n, "Generator", "marginal_cost") < 0).any(axis=None) or (n.generators.p_min_pu > 0).any()
    if not (earning or least.any()):
        return problem
    return with_losses(problem, least, least + problem.total_load.clip(0) if earning else None)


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
