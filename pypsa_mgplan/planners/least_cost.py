"""The least-cost plan, with the network's limits at only the steps that need them."""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.network.problem import Design, Problem
from pypsa_mgplan.planners.operation import Operation
from pypsa_mgplan.planners.program import Effort, relative_gap
from pypsa_mgplan.planners.sizing import Focus, Plan, Sizing

logger = logging.getLogger(__name__)

_LEAST_NEW_STEPS = 8
# Of the gap, for the sizing model; the rest is for what that model leaves out.
_FIRST_SHARE, _CLOSE_SHARE = 0.8, 0.3
_CAUTION_PU, _CAUTION_RATING = 0.002, 0.99


def least_cost(problem: Problem, effort: Effort, focus: Focus, cautious: bool = False, build_on: bool = False) -> Plan:
    """Plan within `effort.gap` of the optimum, or as near as time allows.

    The sizing model dispatches each technology as one asset and leaves out most network limits, so it gives
    a lower bound. Running its design unit by unit within all limits gives a plan, and shows what to add.

    Where designs keep missing the limits by a hair, that is slow. A `cautious` search then sizes for ever
    tighter limits, so its bound holds only for those. With `build_on` it also keeps the whole units of the first
    design that misses, and only adds to them: many sitings cost the same, and each new one misses somewhere else.
    Either is given up if it leaves no plan.
    """
    sizing = Sizing(problem, focus)
    if problem.limits is None and not (problem.guarantee and problem.guarantee.ride_through):
        return sizing.solve(effort)

    best, relaxed, bound, share = None, None, -np.inf, _FIRST_SHARE
    while True:
        try:
            relaxed = sizing.solve(effort.share(share))
            operation = Operation(problem, relaxed.design)
            outcome = operation.solve(Effort(effort.gap / 10, effort.deadline))
        except OutOfTimeError:
            # A design that has not been run within all limits is still the best so far; its checks will tell.
            if (latest := best or relaxed) is None:
                raise
            return latest
        except NoPlanError:
            if focus.kept and effort.seconds_left:
                focus.kept = {}
                return least_cost(problem, effort, focus, cautious)
            if sizing.problem.limits is not problem.limits and effort.seconds_left:
                return least_cost(problem, effort, focus)
            if best is None or effort.seconds_left:
                raise
            return best
        bound = max(bound, relaxed.bound)
        if outcome.feasible and (best is None or outcome.cost < best.cost):
            best = Plan(
                operation.design, outcome.schedule, outcome.cost, bound, outcome.exchange_price, relaxed.islands
            )
        if best is not None:
            best = replace(best, bound=min(bound, best.cost))
            if relative_gap(best.cost, bound) <= effort.gap or not effort.may_improve:
                return best
        logger.info(
            "  cost %s, bound %s; looking closer at the network",
            f"{best.cost:,.0f}" if best else "unknown",
            f"{bound:,.0f}",
        )

        if cautious and not outcome.feasible and (limits := sizing.problem.limits) is not None:
            tighter = limits.tightened(
                limits.lowest + _CAUTION_PU, limits.highest - _CAUTION_PU, limits.rating * _CAUTION_RATING
            )
            sizing.problem = replace(sizing.problem, limits=tighter)
            if build_on and best is None:
                focus.keep(relaxed.design)
        if focus.add_steps(outcome.binding, max(_LEAST_NEW_STEPS, len(focus.steps) // 2)):
            continue
        if best is not None and share > _CLOSE_SHARE:
            share = _CLOSE_SHARE
        elif (detached := _with_storage_apart(sizing.problem, relaxed.design)) is not None:
            sizing = Sizing(detached, focus)
        elif best is None:
            raise NoPlanError("No plan was found that keeps the network's limits; one may still exist.")
        else:
            return best


def _with_storage_apart(problem: Problem, design: Design) -> Problem | None:
    """Give each storage site of the design its own state of charge. None if each has one already."""
    units = problem.units.copy()
    built = design.units.index[design.units.kind == "storage"]
    shared = built[units.asset.duplicated(keep=False)[built]]
    units.loc[shared, "asset"] = units["name"][shared]
    return replace(problem, units=units) if len(shared) else None
