"""The linear model's limits, moved by the error that an AC power flow shows in it."""

import numpy as np

from pypsa_mgplan.checks.survey import TOLERANCE, Survey
from pypsa_mgplan.grid.feeder import polygon_size
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.loads import Power
from pypsa_mgplan.model.problem import Problem

_SAFETY_PU, _SAFETY_LOADING = 1e-4, 0.998
_DIVERGED_PU = 0.01  # how far the lowest voltages are raised after a power flow that failed


def with_margins(
    problem: Problem, limits: NetworkLimits, survey: Survey, injection: Power, only: np.ndarray | None = None
) -> NetworkLimits:
    """Move each limit, or `only` those marked, by the largest error among the steps that come near it."""
    linear, usual = (_readings(limits, power.at(survey.near_steps)) for power in (injection, problem.baseline))
    excess, thermal = survey.near_excess, survey.kind == 2
    near = (excess > -survey.near) & (True if only is None else only[survey.row])
    # A voltage's error is a shift, and a loading's a factor.
    wanted = linear[:, survey.row] - excess - _SAFETY_PU
    allowed_share = 1 - excess[:, thermal] / survey.near_readings[:, thermal].clip(1e-9)
    wanted[:, thermal] = _SAFETY_LOADING * linear[:, survey.row[thermal]] * allowed_share
    moved = np.full(linear.shape[1], np.inf)
    np.minimum.at(moved, survey.row, wanted.min(axis=0, where=near, initial=np.inf))

    buses, tolerated = len(limits.lowest), limits.tolerated.copy()
    improvement = limits.improvement.copy()
    if only is None:
        # Where the baseline is past a moved limit too, that limit would give way again.
        step, reading = np.nonzero((excess > TOLERANCE) & (wanted < usual[:, survey.row]))
        tolerated[survey.row[reading[~survey.tolerated[reading]]]] = False
        voltage, row = survey.tolerated[reading] & ~thermal[reading], survey.row[reading]
        np.maximum.at(improvement, row[voltage], np.abs(usual[step, row] ** 2 - wanted[step, reading] ** 2)[voltage])
        # An overload that the plan's power does not flow through grew with the voltage, so that must stay as it was.
        indirect = survey.tolerated[reading] & thermal[reading]
        step, bus = step[indirect], problem.feeder.bus1[survey.place[reading[indirect]]]
        row = np.where(linear[step, bus] > usual[step, bus], bus, bus + buses)
        np.minimum.at(moved, row, usual[step, row])
        tolerated[row] = True

    lowest, highest, rating = -moved[:buses], moved[buses : 2 * buses], moved[2 * buses :]
    if len(survey.failed_steps) and only is None:
        lowest = np.maximum(lowest, limits.lowest + _DIVERGED_PU)
    # A limit that moves by no more than its safety margin stays: the grid holds the buses beside it at what they are.
    lowest[lowest <= limits.lowest + 1.01 * _SAFETY_PU] = highest[highest >= limits.highest - 1.01 * _SAFETY_PU] = (
        np.nan
    )
    lowest[list(problem.feeder.sources)] = highest[list(problem.feeder.sources)] = np.nan
    return limits.tolerating(tolerated, improvement).tightened(lowest, highest, np.where(rating > 0, rating, np.nan))


def _readings(limits: NetworkLimits, injection: np.ndarray) -> np.ndarray:
    """By step: minus each voltage, each voltage, and each flow in MVA."""
    v_sq, flow = limits.flow(injection)
    voltage = np.sqrt(v_sq.clip(0))
    return np.vstack([-voltage, voltage, polygon_size(flow)]).T
