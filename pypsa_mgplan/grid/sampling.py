"""Where a power flow of every step would take too long: which steps to solve, and the losses at the others."""

import numpy as np

from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.grid.loads import Power

_WATCHED_ROWS = 150  # of each kind of limit: those that the linear model finds nearest to being broken
_STRESSED_SHARE = 0.5


def steps_by_priority(linear: NetworkLimits, injection: Power, count: int) -> np.ndarray:
    """`count` steps, such that any first part of them is a good sample too.

    Half are those with the lowest voltage, the highest voltage and the highest loading in the linear model. That
    model misses unbalance and controls, so the others are the most unlike, by farthest-first traversal.
    """
    response = linear.response(injection := injection.merged())
    lowest, highest, largest = response.extremes()
    buses, stressed = len(lowest), []
    for first, risk in ((0, -lowest), (buses, highest), (2 * buses, largest / linear.rating)):
        rows = first + np.sort(np.argsort(-risk, kind="stable")[:_WATCHED_ROWS])
        stressed.append(np.argsort(-linear.excess(response, rows).max(axis=0).round(9), kind="stable")[:count])
    most_stressed = iter(np.column_stack(stressed).ravel().tolist())

    states = np.ascontiguousarray((abs(injection.sizes).sum(axis=0)[:, None] * injection.profiles).T)
    distance, chosen = np.full(len(states), np.inf), list[int]()
    while len(chosen) < min(count, len(states)):
        step = int(distance.argmax())
        if len(chosen) * _STRESSED_SHARE % 1 == 0:
            step = next((step for step in most_stressed if distance[step] >= 0), step)
        chosen.append(step)
        distance = np.minimum(distance, ((states - states[step]) ** 2).sum(axis=1))
        distance[step] = -1
    return np.array(chosen, int)


def losses_at_every_step(
    linear: NetworkLimits, injection: Power, inside: np.ndarray, load: np.ndarray, steps: np.ndarray, lost: np.ndarray
) -> np.ndarray:
    """The complex MVA `lost` at the `steps`, and at the others a least-squares fit to that.

    The fit is on Σ r |S|² of the linear model's flows, and on the `load`, which also covers what loads draw beyond
    their nominal power. A step whose power flow failed gets no losses.
    """
    fitted = np.zeros(len(load), complex)
    solved = np.isfinite(lost)
    if len(steps) < len(load) and solved.any():
        feeder, response = linear.feeder, linear.response(injection.merged())
        resistance = feeder.impedance.real * (inside[feeder.bus0] & inside[feeder.bus1])
        gram = (response.flow.conj().T @ (resistance[:, None] * response.flow)).real
        ohmic = ((gram @ response.profiles) * response.profiles).sum(axis=0)
        features = np.column_stack([np.ones(len(load)), load, load**2, ohmic, ohmic * load])
        features /= np.abs(features).max(axis=0).clip(1e-12)
        fitted = features @ np.linalg.lstsq(features[steps[solved]], lost[solved], rcond=1e-6)[0]
    fitted[steps] = np.nan_to_num(lost)
    return fitted
