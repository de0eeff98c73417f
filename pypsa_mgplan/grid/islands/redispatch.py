"""Move the units of an island as little as keeps it within its limits: a step of sequential linear programming."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

# What a violation costs, against 1 for moving the island's whole load from one unit to another.
_PER_POWER, _PER_ABSORBED, _PER_VOLTAGE, _PER_LOADING = 1000.0, 3.0, 100.0, 5.0
_PERTURBATION = 0.02  # of a set point's range
_NEGLIGIBLE = 0.02  # a sensitivity of power that only losses cause; to follow it would move much for little
_MARGIN = 1e-3  # aim this far inside a limit
_WATCHED = 40  # nodes at each end of the range, and elements


class IslandReadings(NamedTuple):
    power: np.ndarray  # MW that each phase of each unit gives, then Mvar
    voltage: np.ndarray
    loading: np.ndarray


def redispatch(
    solve: Callable[[np.ndarray], IslandReadings | None],
    flow: IslandReadings,
    set_points: np.ndarray,
    bounds: np.ndarray,
    capacity: np.ndarray,
    voltage_limits: tuple[float, float],
    load: float,
) -> np.ndarray:
    """Better `set_points`, within their lower and upper `bounds`, from the `flow` that `solve` gives for them.

    The size of each power is limited by `capacity`. `load` is the island's MVA. The sources' voltage is left free.
    """
    order = np.argsort(flow.voltage, kind="stable")
    nodes = np.union1d(order[:_WATCHED], order[-_WATCHED:])
    elements = np.argsort(-flow.loading, kind="stable")[:_WATCHED]

    def watched(flow: IslandReadings) -> np.ndarray:
        return np.concatenate([flow.power / load, flow.voltage[nodes], flow.loading[elements]])

    now, count = watched(flow), len(set_points)
    jacobian, steps = np.zeros((len(now), count)), _PERTURBATION * np.minimum(np.ptp(bounds, axis=0), load)
    for k in np.flatnonzero(steps):
        if (moved := solve(set_points + steps[k] * (np.arange(count) == k))) is not None:
            jacobian[:, k] = (watched(moved) - now) * load / steps[k]
    cuts = np.cumsum([len(capacity), len(nodes)])
    (power, voltage, loading), (d_power, d_voltage, d_loading) = np.split(now, cuts), np.split(jacobian, cuts)
    d_power[np.abs(d_power) < _NEGLIGIBLE] = 0
    most, half, (low, high) = capacity * (1 - _MARGIN) / load, len(capacity) // 2, voltage_limits

    # Each family: its sensitivities, its room, the effect of the sources' voltage, and the costs of its slacks.
    families = [
        (d_power, most - power, 0, [_PER_POWER] * len(power)),
        (-d_power, most + power, 0, [_PER_POWER] * len(power)),
        (-d_power[:half], power[:half], 0, [_PER_ABSORBED] * half),
        (d_voltage, high - _MARGIN - voltage, 1, [_PER_VOLTAGE]),
        (-d_voltage, voltage - low - _MARGIN, -1, [_PER_VOLTAGE]),
        (d_loading, 1 - _MARGIN - loading, 0, [_PER_LOADING]),
    ]
    moves = np.vstack([rows for rows, *_ in families])
    level = np.concatenate([np.full(len(headroom), effect) for _, headroom, effect, _ in families])
    slacks = block_diag(
        *(np.eye(len(headroom)) if len(c) > 1 else np.ones((len(headroom), len(c))) for _, headroom, _, c in families)
    )
    up, down = ((bounds[1] - set_points) / load).clip(0), ((set_points - bounds[0]) / load).clip(0)
    best = linprog(
        np.concatenate([np.ones(2 * count), [0], *(costs for *_, costs in families)]),
        np.column_stack([moves, -moves, level, -slacks]),
        np.concatenate([headroom for _, headroom, *_ in families]),
        bounds=[*((0, headroom) for headroom in (*up, *down)), (None, None), *[(0, None)] * slacks.shape[1]],
    )
    return set_points + load * (best.x[:count] - best.x[count : 2 * count]) if best.success else set_points
