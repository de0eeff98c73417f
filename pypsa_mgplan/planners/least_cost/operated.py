"""A plan for one bus as it will be run: by its controller, with whole sets, and with the wear that this causes."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.model.costs import annual_costs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.wear import add_wear, wearing, with_wear_priced
from pypsa_mgplan.planners.control.plant import Plant
from pypsa_mgplan.planners.control.search import cheapest_design
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.network.commitment import committed_plan, has_sets
from pypsa_mgplan.planners.network.sizing import ActiveSet, Plan
from pypsa_mgplan.planners.network.under_rule import run_under_rule
from pypsa_mgplan.requirements.islanding.separation import failing_islands
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)


def as_operated(problem: Problem, study: Study, linear: Plan, active_set: ActiveSet, options: SolverOptions) -> Plan:
    """From the `linear` plan. On a feeder or on typical days that stands, and its sets are committed by the check."""
    if len(problem.feeder.buses) > 1 or problem.calendar is not None:
        return linear
    plan = _with_sets(problem, study, linear, active_set, options)
    if not (wearing(study) and options.may_improve):
        return plan
    priced = with_wear_priced(problem, study, planned_network(problem, plan.design, plan.schedule))
    if priced is None:
        return plan

    logger.info("Planning again with a price on wear")
    linear = least_cost(priced, options, active_set)
    if problem.controller == "optimal":  # a rule's search has counted the wear already
        other = _with_sets(priced, study, linear, active_set, options)
        other = replace(other, cost=other.cost - _cost(priced, other) + _cost(problem, other))
        cheaper = min((plan, other), key=lambda candidate: _cost(problem, candidate, study))
        plan = replace(cheaper, bound=plan.bound)
    # An annuity is convex in the use, so its tangent never overstates it.
    convex = not study.stated("horizon", "finance") and study.capital == "annuity" and not problem.energy_cost
    return replace(plan, bound=max(plan.bound, linear.bound if convex else -np.inf))


def _with_sets(problem: Problem, study: Study, linear: Plan, active_set: ActiveSet, options: SolverOptions) -> Plan:
    if problem.controller != "optimal":
        logger.info("Searching for the cheapest design under %s", problem.controller.replace("_", " "))
        best = cheapest_design(Plant(problem, problem.units), study, problem.controller, linear.design, options)
        outcome, islands = (
            run_under_rule(problem, best.design, problem.controller),
            failing_islands(problem, best.design, options),
        )
        return Plan(best.design, outcome.schedule, outcome.cost, linear.bound, outcome.exchange_price, islands)
    if has_sets(problem):
        logger.info("Committing the generator sets")
        return committed_plan(problem, study, linear, active_set, options)
    return linear


def _cost(problem: Problem, plan: Plan, with_wear_of: Study | None = None) -> float:
    n = planned_network(problem, plan.design, plan.schedule)
    if with_wear_of is not None:
        add_wear(n, with_wear_of)
    return float(annual_costs(problem, n).to_numpy().sum())
