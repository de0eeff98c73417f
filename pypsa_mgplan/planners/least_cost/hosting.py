"""Large feeders: size as on one bus, then site the units where the feeder can host their dispatch.

With the sizes and the dispatch fixed, each site gives its share of its technology's power, and up to its limit of
reactive power, so each network limit is linear in the MW at the sites. Only broken limits are added, as lazy
constraints. The one-bus optimum is a bound on the cost, which a siting that keeps all limits meets or comes close to.
"""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.model.assets import injections, unit_output
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.planners.network.operation import Operation
from pypsa_mgplan.planners.network.placing import Limits, remoteness
from pypsa_mgplan.planners.network.repair import Siting
from pypsa_mgplan.planners.network.sizing import ActiveSet, Plan, Sizing
from pypsa_mgplan.solvers.program import SolverOptions, relative_gap

logger = logging.getLogger(__name__)


_SIZING_GAP = 1e-3  # a wider one leaves a little of each technology in the plan
MAX_ITERATIONS, _STEPS_PER_LIMIT = 12, 3
_PENALTY = 10  # on missing a limit by the peak load, in annual costs
_USABLE_KVAR = 0.85  # of a unit's limit; the rest is for a dispatch that differs, and for the AC power flow's margins
_USUAL_KA = 0.34  # OpenDSS's default of 400 A, less a margin for unbalance
_ACCEPTED_GAP = 0.03  # what the network's limits may add to the cost, before they must enter the sizing


def hosted_plan(
    problem: Problem, options: SolverOptions, active_set: ActiveSet, siting: Siting
) -> tuple[Plan, Siting] | None:
    """None if the network's limits decide the sizes, and not only the sites.

    Units go near the load if the feeder hosts them there. Otherwise they go near the source, where they and their
    reactive power change the feeder's flows least.
    """
    sizing = Sizing(replace(problem, limits=None), active_set)
    unsited = sizing.solve(replace(options, gap=min(options.gap, _SIZING_GAP)))
    if siting == "near_load":
        plan, hosted = _sited(problem, sizing, unsited, options, near_source=False)
        if hosted and _close_enough(plan, options):
            return plan, siting
    plan, hosted = _sited(problem, sizing, unsited, options, near_source=True)
    if not hosted and _close_enough(plan, options):
        logger.info("  no siting hosts that dispatch; dispatching within the network's limits")
        outcome = (operation := Operation(problem, plan.design)).solve(
            SolverOptions(options.gap / 10, options.deadline)
        )
        plan = replace(plan, design=operation.design, schedule=outcome.schedule, cost=outcome.cost)
        hosted = outcome.feasible
    return (plan, "near_source") if hosted and _close_enough(plan, options) else None


def _sited(
    problem: Problem, sizing: Sizing, unsited: Plan, options: SolverOptions, near_source: bool
) -> tuple[Plan, bool]:
    """Also whether the siting keeps every limit. When time is up, that is left to the checks."""
    plan, score = unsited, remoteness(problem, near_source)
    # Further out, a unit's reactive power would mend one limit and break another.
    nearest = score == pd.Series(score).groupby(problem.units.technology.to_numpy()).transform("min").to_numpy()
    usable_kvar = _USABLE_KVAR * (near_source & nearest)
    penalty = _PENALTY * abs(plan.cost) / problem.base_mw
    limits = Limits(np.zeros((0, len(problem.units))), np.zeros(0), penalty)
    for _ in range(MAX_ITERATIONS):
        plan = (sited := sizing.on_fewest_sites(unsited, options, limits, score)) or plan
        per_mw, upper = _broken_limits(problem, plan, usable_kvar)
        if not (len(upper) and options.may_improve):
            return plan, True
        if sited is None or (limits.per_mw @ _sizes(problem, plan) > limits.upper + problem.tolerance_mw / 10).any():
            break
        limits = Limits(np.vstack([limits.per_mw, per_mw]), np.append(limits.upper, upper), penalty)
    return plan, False


def _close_enough(plan: Plan, options: SolverOptions) -> bool:
    return relative_gap(plan.cost, plan.bound) <= options.gap + _ACCEPTED_GAP


def _sizes(problem: Problem, plan: Plan) -> np.ndarray:
    return plan.design.units.p_nom.reindex(problem.units.index, fill_value=0.0).to_numpy(float)


def _broken_limits(problem: Problem, plan: Plan, usable_kvar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows over the MW of `problem.units`, and their upper bounds, at the worst steps of each broken limit."""
    injection, units, size = injections(problem, plan.design, plan.schedule), problem.units, _sizes(problem, plan)
    limits = _with_usual_ratings(problem)
    # A limit that reactive power keeps may hide the next worst one, so the search goes on without it.
    for _ in range(MAX_ITERATIONS // 2):
        if not len(broken := np.unique(limits.violations(injection, problem.baseline, np.zeros(0, int))[:, 1])):
            break
        weights, bound = limits.rows(broken, problem.baseline)
        at_sites = weights[:, problem.feeder.buses.get_indexer(units.bus)]
        relief = usable_kvar * np.abs(at_sites.imag) * units.kvar_per_kw.to_numpy(float)
        excess = injection.summed(weights).at().real - bound - (relief @ size)[:, None]
        worst = np.argsort(-excess, axis=1, kind="stable")[:, :_STEPS_PER_LIMIT]
        limit, rank = np.nonzero(np.take_along_axis(excess, worst, axis=1) > problem.tolerance_mw)
        if len(limit):
            steps = worst[limit, rank]
            per_mw = (
                at_sites.real[limit] * _output_per_mw(units, plan)[:, steps].T
                - relief[limit] * units.extendable.to_numpy()
            )
            return per_mw, per_mw @ size - excess[limit, steps]
        limits = limits.without(broken)
    return np.zeros((0, len(units))), np.zeros(0)


def _with_usual_ratings(problem: Problem) -> NetworkLimits:
    """A branch without a rating is known to carry today's flow, and is likely to carry a usual current."""
    limits, feeder = problem.limits, problem.feeder
    assert limits is not None
    unrated, kv = np.isinf(limits.rating), problem.network.buses.v_nom.to_numpy(float)[feeder.bus1]
    no_change = np.full(len(feeder.buses), np.nan)
    limits = limits.tightened(no_change, no_change, np.where(unrated, np.sqrt(3) * kv * _USUAL_KA, np.nan))
    return limits.tolerating(limits.tolerated | np.append(np.zeros(2 * len(feeder.buses), bool), unrated))


def _output_per_mw(units: pd.DataFrame, plan: Plan) -> np.ndarray:
    """By site and step. What exists stays where it is, and counts as 0."""
    total = plan.design.units.groupby("asset").p_nom.sum()
    built = units.extendable & units.asset.isin(total.index)
    sites = units[built].assign(p_nom=1.0)
    output = np.zeros((len(units), len(plan.schedule.p)))
    share = sites.groupby("asset").p_nom.transform("sum") / sites.asset.map(total)
    output[built] = unit_output(Design(sites, None), plan.schedule).real * share.to_numpy(float)[:, None]
    return output
