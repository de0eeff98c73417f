"""Which steps, sites and algorithm a least-cost plan is made with, and the bound over all of them."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.checks.power_flow import Flows, PowerFlow
from pypsa_mgplan.clock import OPTIONAL
from pypsa_mgplan.config.schema import GAP, LARGE_GAP, TYPICAL_DAYS, Study
from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.loads import LARGE_BUSES
from pypsa_mgplan.grid.reduction import unavoidable_losses
from pypsa_mgplan.model.constraints.directions import has_two_way_steps
from pypsa_mgplan.model.problem import Problem, shedding
from pypsa_mgplan.model.sets import needs_commitment
from pypsa_mgplan.model.typical_days import (
    calendar_of,
    on_typical_days,
)
from pypsa_mgplan.model.uncertainty import Uncertainty
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.least_cost.hosting import hosted_plan
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.network.operation import Operation
from pypsa_mgplan.planners.network.repair import Basis, with_losses
from pypsa_mgplan.planners.network.shortlist import with_few_sites
from pypsa_mgplan.planners.network.sizing import MOST_STEPS_AT_ONCE, ActiveSet, Plan, Sizing
from pypsa_mgplan.planners.network.violations import calibrated
from pypsa_mgplan.planners.robust.ccg import robust_plan
from pypsa_mgplan.planners.robust.planner import RobustPlanner
from pypsa_mgplan.planners.support import conditions, used_keys
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)

_STATISTICS = {"minimum": "min", "maximum": "max"}
# A large feeder is sized once, for a little more than today's losses, and with a share of the demand free under a cap.
_MORE_LOSSES, _CAP_HEADROOM = 1.02, 3e-3
_BAND_PU = 0.03  # by which another plan's tolerated voltages may differ from this one's


def is_linear_site(problem: Problem) -> bool:
    """Whether it is one linear program that no annual cap couples, for which a far narrower gap costs little time."""
    units = problem.units
    return not (
        len(problem.feeder.buses) > 1
        or problem.controller != "optimal"
        or units[["p_nom_mod", "site_min", "site_cost"]].any(axis=None)
        or needs_commitment(problem.network).any()
        or has_two_way_steps(problem)
        or problem.has_falling_tiers
        or any(requirement.has_integers or requirement.coupling_rows for requirement in problem.requirements)
    )


def is_rough(options: SolverOptions) -> bool:
    """Whether repairs may trade a little cost for time, as on large feeders by default."""
    return options.gap >= LARGE_GAP


def first_basis(problem: Problem, study: Study, power_flow: PowerFlow) -> Basis:
    planned = problem if study.verify == "none" else calibrated(problem, power_flow)
    holds_charge = problem.guarantee is not None and problem.guarantee.ride_through
    if len(problem.feeder.buses) <= LARGE_BUSES or problem.limits is None or len(problem.years) > 1 or holds_charge:
        return Basis(planned, calendar_of(problem, study))
    if study.verify != "none" and problem.forming_mvar is None:
        planned = with_losses(planned, _MORE_LOSSES * power_flow.without_plan.lost.real)
        if (cap := problem.limit("exchange")) is not None:
            planned = planned.with_limit("exchange", max(cap - _CAP_HEADROOM * problem.demand, 0.0))
    return Basis(planned, calendar_of(problem, study), siting="near_load")


def plan_on(basis: Basis, study: Study, options: SolverOptions, active_set: ActiveSet) -> tuple[Basis, Problem, Plan]:
    """Returns the basis that had a plan, the problem that was solved, and the plan."""
    problem = _reduced(basis, study)
    if basis.calendar is None:
        logger.info("Planning on all %s steps", f"{len(problem.weights):,}")
    else:
        logger.info("Planning on %d typical days", basis.calendar.max() + 1)
    by_year = _is_planned_by_year(problem, study)
    if options.solver != "highs" and (by_year or len(problem.weights) > MOST_STEPS_AT_ONCE):
        logger.warning("This study is not solved as one program, so HiGHS plans it, not %s.", options.solver)
    while True:
        few = with_few_sites(problem, active_set.widened)
        try:
            if basis.siting is not None:
                if (hosted := hosted_plan(few, options, active_set, basis.siting)) is not None:
                    return replace(basis, siting=hosted[1]), few, hosted[0]
                active_set.steps.clear()
                return plan_on(_sized_with_limits(basis, study), study, options, active_set)
            if by_year:
                return basis, few, least_cost_by_year(few, options, active_set)
            return (
                basis,
                few,
                least_cost(few, options, active_set, cautious=bool(basis.repairs), build_on=is_rough(options)),
            )
        except NoPlanError:
            if with_few_sites(problem, active_set.widened) is problem or not options.seconds_left:
                raise
        logger.info("  the shortlist of sites has no plan; widening it")
        active_set.widened += 1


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


def lower_bound(
    problem: Problem, relaxation: Problem | None, study: Study, active_set: ActiveSet, flows: Flows | None
) -> float:
    """Over every step and every site, with no network limits, and only the losses that no plan can avoid."""
    options = replace(solver_options(study, OPTIONAL), gap=max(study.solver.gap or GAP, 1e-3))
    # The mean of some years bounds them only if the cost is convex in the load.
    if not options.seconds_left or (relaxation is not None and problem.has_falling_tiers):
        return -np.inf
    logger.info("Bounding the cost of any plan over the full year")
    relaxed = relaxation or problem
    if relaxation is not None and study.verify == "none":
        relaxed = _reduced(Basis(relaxation, calendar_of(relaxation, study)), study)
    elif flows is not None and problem.limits is not None:
        relaxed = _with_least_losses(relaxed, flows if relaxation is None else None)
    congested = active_set.congested if with_few_sites(problem) is problem else []
    return Sizing(replace(relaxed, limits=None), ActiveSet(active_set.islands, congested)).bound(options)


def losses_may_earn(problem: Problem) -> bool:
    """They do where a price is negative, or where they take what a generator must give."""
    n = problem.network
    paid_to_run = (series(n, "Generator", "marginal_cost") < 0).any(axis=None)
    return problem.limits is not None and bool(paid_to_run or (series(n, "Generator", "p_min_pu") > 0).any(axis=None))


def _with_least_losses(problem: Problem, flows: Flows | None) -> Problem:
    """Where losses may earn money, the relaxation may lose as much as the load."""
    least, earning = np.zeros(len(problem.weights)), losses_may_earn(problem)
    if flows is not None and shedding(problem).empty:
        # Tolerated voltages may lie past the limits. Loads that follow their voltage may draw less than is planned.
        seen = [np.nanmax(flows.survey.worst[flows.survey.kind == kind]) for kind in (0, 1)]
        low, high = min(problem.voltage_limits[0], -seen[0]), max(problem.voltage_limits[1], seen[1])
        lost = unavoidable_losses(
            problem.feeder, problem.loads, problem.units.bus, problem.inside, (low - _BAND_PU, high + _BAND_PU)
        )
        least = np.minimum(lost, flows.lost.real)
    if not (earning or least.any()):
        return problem
    return with_losses(problem, least, least + problem.total_load.clip(0) if earning else None)


def _reduced(basis: Basis, study: Study) -> Problem:
    if basis.calendar is None:
        return basis.problem
    return on_typical_days(basis.problem, basis.calendar, _STATISTICS.get(study.day_selection, "mean"))


def _is_planned_by_year(problem: Problem, study: Study) -> bool:
    """Over many years with voltage limits, the robust planner on certain data is far quicker than one large model."""
    if len(problem.years) == 1 or problem.limits is None:
        return False
    return not RobustPlanner.unsupported(used_keys(study) + conditions(problem, study))


def least_cost_by_year(problem: Problem, options: SolverOptions, active_set: ActiveSet) -> Plan:
    plan = robust_plan(Uncertainty(problem), options, active_set)
    operation = Operation(problem, plan.worst.design)
    outcome = operation.solve(SolverOptions(options.gap / 100))
    return Plan(operation.design, outcome.schedule, outcome.cost, plan.lower, outcome.exchange_price, plan.islands)
