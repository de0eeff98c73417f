"""A design run over every step of the year, with its AC losses supplied."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.power_flow import Flows, Operated, PowerFlow
from pypsa_mgplan.clock import OutOfTimeError
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.model.problem import Design, Problem, Schedule
from pypsa_mgplan.planners.network.operation import Operation, Outcome
from pypsa_mgplan.requirements.distflow.margins import with_margins
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 8
# Losses move a little with each dispatch, and more if they are fitted to a sample. The grid takes the difference, so
# the dispatch leaves this share of the demand free under the exchange cap.
_CAP_HEADROOM, _SAMPLED_CAP_HEADROOM = 5e-4, 2e-3


@dataclass(frozen=True, eq=False)
class Replay:
    design: Design
    outcome: Outcome
    state: Operated | None = None
    flows: Flows | None = None
    limits: NetworkLimits | None = None  # as tightened on the way


def replay(
    problem: Problem,
    design: Design,
    limits: NetworkLimits | None,
    mend: bool,
    options: SolverOptions,
    power_flow: PowerFlow,
    thorough: bool = True,
) -> Replay:
    """Dispatch within `limits`, run the AC power flow, and dispatch again with the losses that it found.

    With `mend`, limits that the AC flow breaks are tightened by the error of the linear model. Quick looks at a
    sample of the steps come first, and are all there is unless `thorough`.
    If time runs out, the last dispatch that had a power flow stands.
    """
    working = replace(problem, limits=limits)
    operation = Operation(working, design)
    outcome = operation.solve(options)
    if limits is None:
        return with_power_flow(problem, operation.design, outcome, power_flow, options)

    run, worst_steps = None, np.zeros(0, int)
    try:
        for done in range(1, MAX_ITERATIONS + 1):
            state = Operated.by_plan(problem, operation.design, outcome.schedule)
            for closely in (False, True)[: 1 + thorough]:
                flows = power_flow.solve(state, closely, options.deadline, worst_steps)
                run = _metered(problem, Replay(operation.design, outcome, state, flows, limits))
                past_rating, past_cap = _past_limits(problem, design, run.outcome.schedule)
                broken = mend and not flows.survey.passed
                settled = (
                    done > 1 and not broken and past_cap <= 0 and np.abs(past_rating).max() <= problem.tolerance_mw
                )
                if flows.thorough or not (settled or (done == MAX_ITERATIONS and not broken)):
                    break
            if broken:
                limits = with_margins(problem, limits, flows.survey, state.injection)
                worst_steps = np.union1d(worst_steps, flows.survey.worst_steps)
            if settled or not outcome.feasible or done == MAX_ITERATIONS:
                break

            logger.info("  AC power flow: dispatching again with its losses%s", " and tighter limits" * broken)
            working = replace(working, limits=limits)
            if (cap := working.limit("exchange")) is not None:
                first = _CAP_HEADROOM if len(flows.survey.steps) == len(flows.lost) else _SAMPLED_CAP_HEADROOM
                headroom = first * problem.demand if done == 1 else 1.5 * max(past_cap, 0.0)
                working = working.with_limit("exchange", max(cap - headroom, 0.0))
            operation.tighten(working, flows.lost.real + (done > 1) * 2 * past_rating)
            outcome = operation.solve(options)
    except OutOfTimeError:
        if run is None:
            raise
    assert run is not None
    return replace(run, limits=limits)


def confirmed(
    problem: Problem, design: Design, run: Replay, mend: bool, options: SolverOptions, power_flow: PowerFlow
) -> Replay:
    """A `run` of quick looks, with a thorough power flow. If that finds a limit broken, it is dispatched anew."""
    limits = run.limits
    assert limits is not None
    state = Operated.by_plan(problem, run.design, run.outcome.schedule)
    with suppress(OutOfTimeError):
        flows = power_flow.solve(state, True, options.deadline)
        run = _metered(problem, replace(run, state=state, flows=flows))
        past_rating, past_cap = _past_limits(problem, design, run.outcome.schedule)
        if (
            (broken := mend and not flows.survey.passed)
            or past_cap > 0
            or np.abs(past_rating).max() > problem.tolerance_mw
        ):
            limits = with_margins(problem, limits, flows.survey, state.injection) if broken else limits
            return replay(problem, design, limits, mend, options, power_flow)
    return run


def with_power_flow(
    problem: Problem, design: Design, outcome: Outcome, power_flow: PowerFlow, options: SolverOptions
) -> Replay:
    """For a dispatch that takes no account of the network."""
    if len(problem.feeder.buses) == 1:
        return Replay(design, outcome)
    state = Operated.by_plan(problem, design, outcome.schedule)
    return Replay(design, outcome, state, power_flow.solve(state, True, options.deadline))


def _metered(problem: Problem, run: Replay) -> Replay:
    """The run as the meter would see it: the grid covers losses that were not foreseen."""
    assert run.flows is not None
    schedule, grid_mw = run.outcome.schedule, run.design.grid_mw
    p, lost = schedule.p.copy(), run.flows.lost.real
    if problem.forming_mvar is not None:  # with no grid to take it, what was foreseen beyond the losses is spilt
        lost, schedule = np.maximum(lost, -p[LOSSES]), _with_slack_reactive_power(problem, run)
    net = p[IMPORT] + p[EXPORT] + p[LOSSES] + lost
    p[IMPORT], p[EXPORT], p[LOSSES] = net.clip(lower=0), net.clip(upper=0), -lost
    if grid_mw is None:  # the highest flow at the meter, unless the floor on firm capacity asked for more
        grid_mw = max(np.abs(net).max(), run.outcome.grid_mw if problem.limit("firm_capacity") else 0.0)
    return replace(run, outcome=replace(run.outcome, schedule=replace(schedule, p=p), grid_mw=grid_mw))


def _with_slack_reactive_power(problem: Problem, run: Replay) -> Schedule:
    """With no grid, the units that hold the voltage share the reactive power that is left, by their limits."""
    assert run.flows is not None and run.state is not None
    units, q = run.design.units, run.outcome.schedule.q.copy()
    forming = units[units.grid_forming & (units.bus == problem.grid_bus)]
    able = pd.Series((forming.p_nom * forming.kvar_per_kw).to_numpy(float), forming["name"]).clip(lower=1e-12)
    left = (run.flows.lost - run.state.injection.total()).imag + q.reindex(columns=able.index).sum(axis=1).to_numpy()
    q[able.index] = np.outer(left, able / able.sum())
    return replace(run.outcome.schedule, q=q)


def _past_limits(problem: Problem, design: Design, schedule: Schedule) -> tuple[np.ndarray, float]:
    """By how much the meter passes the connection's rating at each step, and the cap on exchange."""
    net = (schedule.p[IMPORT] + schedule.p[EXPORT]).to_numpy()
    rating, most_export = np.inf if design.grid_mw is None else design.grid_mw, problem.limit("export")
    past_rating = net - net.clip(-(rating if most_export is None else min(rating, most_export / 1e3)), rating)
    traded = (problem.yearly_weights(per_demand=True) @ np.abs(net)).max()
    return past_rating, 0.0 if (cap := problem.limit("exchange")) is None else traded - cap
