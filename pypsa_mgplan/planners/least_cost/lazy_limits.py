"""The least-cost plan, with the network's limits at only the steps that need them."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.model.problem import Design, Problem
from pypsa_mgplan.planners.network.operation import Operation
from pypsa_mgplan.planners.network.sizing import ActiveSet, Plan, Sizing
from pypsa_mgplan.solvers.program import SolverOptions, relative_gap

logger = logging.getLogger(__name__)

_LEAST_NEW_STEPS = 8
# Of the gap, for the sizing model; the rest is for what that model leaves out.
_FIRST_SHARE, _CLOSE_SHARE = 0.8, 0.3
_CAUTION_PU, _CAUTION_RATING = 0.002, 0.99
_CONSOLIDATIONS, _SAME_COST = 2, 1e-7


def least_cost(
    problem: Problem, options: SolverOptions, active_set: ActiveSet, cautious: bool = False, build_on: bool = False
) -> Plan:
    """Plan within `options.gap` of the optimum, or as near as time allows.

    The sizing model dispatches each technology as one asset and leaves out most network limits, so it gives
    a lower bound. Running its design unit by unit within all limits gives a plan, and shows what to add.

    Where designs keep missing the limits by a hair, that is slow. A `cautious` search then sizes for ever
    tighter limits, so its bound holds only for those. With `build_on` it also keeps the whole units of the first
    design that misses, and only adds to them: many sitings cost the same, and each new one misses somewhere else.
    Either is given up if it leaves no plan.
    """
    sizing = Sizing(problem, active_set)
    if problem.limits is None and not (problem.guarantee and problem.guarantee.ride_through):
        plan = sizing.solve(options)
        return _consolidated(sizing, plan, options) or plan

    best, relaxed, bound, share = None, None, -np.inf, _FIRST_SHARE
    while True:
        try:
            relaxed = sizing.solve(options.share(share))
            run, binding = _operated(problem, relaxed, options)
        except OutOfTimeError:
            # A design that has not been run within all limits is still the best so far; its checks will tell.
            if (latest := best or relaxed) is None:
                raise
            return latest
        except NoPlanError:
            if active_set.kept and options.seconds_left:
                active_set.kept = {}
                return least_cost(problem, options, active_set, cautious)
            if sizing.problem.limits is not problem.limits and options.seconds_left:
                return least_cost(problem, options, active_set)
            if best is None or options.seconds_left:
                raise
            return best
        bound = max(bound, relaxed.bound)
        if run is not None and (best is None or run.cost < best.cost):
            best = run
        if best is not None:
            best = replace(best, bound=bound)
            if relative_gap(best.cost, bound) <= options.gap or not options.may_improve:
                return _on_fewer_sites(problem, sizing, best, options)
        logger.info(
            "  cost %s, bound %s; looking closer at the network",
            f"{best.cost:,.0f}" if best else "unknown",
            f"{bound:,.0f}",
        )

        if cautious and run is None and (limits := sizing.problem.limits) is not None:
            tighter = limits.tightened(
                limits.lowest + _CAUTION_PU, limits.highest - _CAUTION_PU, limits.rating * _CAUTION_RATING
            )
            sizing.problem = replace(sizing.problem, limits=tighter)
            if build_on and best is None:
                active_set.keep(relaxed.design)
        if active_set.add_steps(binding, max(_LEAST_NEW_STEPS, len(active_set.steps) // 2)):
            continue
        if best is not None and share > _CLOSE_SHARE:
            share = _CLOSE_SHARE
        elif (detached := _with_storage_apart(sizing.problem, relaxed.design)) is not None:
            sizing, best = Sizing(detached, active_set), best and replace(best, values=None)
        elif best is None:
            raise NoPlanError("No plan was found that keeps the network's limits; one may still exist.")
        else:
            return best


def _operated(problem: Problem, plan: Plan, options: SolverOptions) -> tuple[Plan | None, np.ndarray]:
    """The plan run unit by unit within all limits, if it can be, and the (step, limit) pairs that bind."""
    operation = Operation(problem, plan.design)
    outcome = operation.solve(SolverOptions(options.gap / 10, options.deadline))
    run = replace(
        plan,
        design=operation.design,
        schedule=outcome.schedule,
        cost=outcome.cost,
        exchange_price=outcome.exchange_price,
    )
    return run if outcome.feasible else None, outcome.binding


def _consolidated(sizing: Sizing, plan: Plan, options: SolverOptions) -> Plan | None:
    """The plan on fewer sites, if some technology is spread and need not be."""
    built = plan.design.units[plan.design.units.extendable]
    if not (built.technology.duplicated().any() and options.may_improve):
        return None
    fewer = sizing.on_fewest_sites(plan, options)
    if fewer is None or fewer.design.units.extendable.sum() >= len(built):
        return None
    return fewer if _as_good(fewer, plan, options) else None


def _as_good(other: Plan, plan: Plan, options: SolverOptions) -> bool:
    """As cheap, or within the gap too."""
    return relative_gap(other.cost, plan.cost) <= _SAME_COST or relative_gap(other.cost, plan.bound) <= options.gap


def _on_fewer_sites(problem: Problem, sizing: Sizing, plan: Plan, options: SolverOptions) -> Plan:
    """Fewer installations are taken only if they keep all limits at the same cost."""
    with suppress(OutOfTimeError):
        for _ in range(_CONSOLIDATIONS):
            if (fewer := _consolidated(sizing, plan, options)) is None:
                break
            run, binding = _operated(problem, fewer, options)
            if run is not None and _as_good(run, plan, options):
                return run
            if not sizing.active_set.add_steps(binding, _LEAST_NEW_STEPS):
                break
    return plan


def _with_storage_apart(problem: Problem, design: Design) -> Problem | None:
    """Give each storage site of the design its own state of charge. None if each has one already."""
    units = problem.units.copy()
    built = design.units.index[design.units.kind == "storage"]
    shared = built[units.asset.duplicated(keep=False)[built]]
    units.loc[shared, "asset"] = units["name"][shared]
    return replace(problem, units=units) if len(shared) else None
