"""A design run over every step of the year, with its AC losses supplied."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pypsa_mgplan.checks.connected import check_connected, losses
from pypsa_mgplan.checks.schedule import TOLERANCE_MW
from pypsa_mgplan.network.ac_flow import AcFlow, ac_flow
from pypsa_mgplan.network.assets import injections
from pypsa_mgplan.network.linear_flow import NetworkLimits
from pypsa_mgplan.network.problem import Design, Problem, Schedule
from pypsa_mgplan.network.ratings import polygon_size
from pypsa_mgplan.network.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.planners.operation import Operation, Outcome
from pypsa_mgplan.planners.program import Effort

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 8
_NEAR_PU, _SAFETY_PU = 0.004, 1e-4
_NEAR_LOADING, _SAFETY_LOADING = 0.95, 0.998


@dataclass(frozen=True, eq=False)
class Replay:
    design: Design
    outcome: Outcome
    flow: AcFlow | None = None
    injection: np.ndarray | None = None
    limits: NetworkLimits | None = None  # as tightened on the way


def replay(problem: Problem, design: Design, limits: NetworkLimits | None, mend: bool, effort: Effort) -> Replay:
    """Dispatch within `limits`, run the AC power flow, and dispatch again with the losses that it found.

    With `mend`, limits that the AC flow breaks are tightened by the error of the linear model.
    """
    working = replace(problem, limits=limits)
    operation = Operation(working, design)
    outcome = operation.solve(effort)
    if limits is None:
        return with_ac_flow(problem, operation.design, outcome)

    for done in range(1, _MOST_ROUNDS + 1):
        run = with_ac_flow(problem, operation.design, outcome)
        assert run.flow is not None and run.injection is not None
        lost = losses(run.flow, run.injection)
        metered = _metered(outcome.schedule, lost)
        net = (metered.p[IMPORT] + metered.p[EXPORT]).to_numpy()
        past_rating = 0 * net if design.grid_mw is None else net - net.clip(-design.grid_mw, design.grid_mw)
        traded = (problem.yearly_weights(per_demand=True) @ np.abs(net)).max()
        past_cap = 0.0 if problem.max_exchange is None else traded - problem.max_exchange
        broken = mend and not check_connected(problem, run.flow, run.injection)["passed"]
        settled = done > 1 and not broken and past_cap <= 0 and np.abs(past_rating).max() <= TOLERANCE_MW
        if broken:
            limits = _with_margins(problem, limits, run.flow, run.injection)
        if settled or not outcome.feasible or done == _MOST_ROUNDS:
            break

        logger.info("  AC power flow: dispatching again with its losses%s", " and tighter limits" * broken)
        working = replace(working, limits=limits)
        if working.max_exchange is not None:
            # Losses move a little with each dispatch, and the grid takes the difference.
            room = 5e-4 * problem.demand if done == 1 else 1.5 * max(past_cap, 0.0)
            working = replace(working, max_exchange=max(working.max_exchange - room, 0.0))
        operation.tighten(working, lost + (done > 1) * 2 * past_rating)
        outcome = operation.solve(effort)
    grid_mw = design.grid_mw
    if grid_mw is None:  # the highest flow at the meter, unless the floor on firm capacity asked for more
        grid_mw = max(np.abs(net).max(), outcome.grid_mw if problem.min_firm else 0.0)
    return replace(run, outcome=replace(outcome, schedule=metered, grid_mw=grid_mw), limits=limits)


def with_ac_flow(problem: Problem, design: Design, outcome: Outcome) -> Replay:
    if len(problem.feeder.buses) == 1:
        return Replay(design, outcome)
    injection = injections(problem, design, outcome.schedule)
    return Replay(design, outcome, ac_flow(problem.feeder, injection.T), injection)


def _metered(schedule: Schedule, lost: np.ndarray) -> Schedule:
    """The schedule as the meter would see it: the grid covers losses that were not foreseen."""
    p = schedule.p.copy()
    net = p[IMPORT] + p[EXPORT] + p[LOSSES] + lost
    p[IMPORT], p[EXPORT], p[LOSSES] = net.clip(lower=0), net.clip(upper=0), -lost
    return replace(schedule, p=p)


def _with_margins(problem: Problem, limits: NetworkLimits, flow: AcFlow, injection: np.ndarray) -> NetworkLimits:
    """Move each limit by the largest error of the linear model among the steps that come near it."""
    low, high = problem.voltage_limits
    near = flow.voltage < low + _NEAR_PU, flow.voltage > high - _NEAR_PU, flow.loading > _NEAR_LOADING
    steps = np.flatnonzero(np.hstack(near).any(axis=1))
    v_sq, linear = limits.flow(injection[:, steps])
    error = np.sqrt(v_sq.clip(0)).T - flow.voltage[steps]
    rating = polygon_size(linear).T / flow.loading[steps].clip(1e-9)
    lowest = low + _SAFETY_PU + error.max(axis=0, where=near[0][steps], initial=-np.inf)
    highest = high - _SAFETY_PU + error.min(axis=0, where=near[1][steps], initial=np.inf)
    if not flow.converged.all():
        lowest = np.maximum(lowest, limits.lowest + 0.01)
    # The grid holds its own bus, and the buses beside it, at what they are.
    lowest, highest = (
        np.where(lowest > low + 1.01 * _SAFETY_PU, lowest, low),
        np.where(highest < high - 1.01 * _SAFETY_PU, highest, high),
    )
    held = list(problem.feeder.sources)
    lowest[held], highest[held] = low, high
    return limits.tightened(lowest, highest, _SAFETY_LOADING * rating.min(axis=0, where=near[2][steps], initial=np.inf))
