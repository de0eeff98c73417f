"""The cheapest weighted mean of some trials. Every mean of dispatches is itself a dispatch."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_mgplan.planners.program import EXACT, Program
from pypsa_mgplan.planners.recourse import TOLERANCE, Trial


@dataclass(frozen=True)
class Blend:
    """`cost` includes the charges for missed limits. `prices` are the duals of the annual limits."""

    trials: list[Trial]
    weights: np.ndarray
    cost: float
    prices: np.ndarray

    def mean(self, field: str) -> np.ndarray:
        used = [(weight, trial) for weight, trial in zip(self.weights, self.trials, strict=True) if weight]
        return np.sum([weight * np.asarray(getattr(trial, field)) for weight, trial in used], axis=0)

    @property
    def feasible(self) -> bool:
        return bool(self.mean("shortfall") <= TOLERANCE and (self.mean("excess") <= TOLERANCE).all())


def cheapest_blend(trials: list[Trial], penalty: float, cheapest: np.ndarray, dearest: np.ndarray) -> Blend:
    """Shortfall costs `penalty`. Passing an annual limit costs `dearest`, and undercutting it earns `cheapest`.

    So the prices that come out lie between the two.
    """
    cost = np.array([trial.cost + penalty * trial.shortfall for trial in trials])
    excess, limits = np.array([trial.excess for trial in trials]).T, len(dearest)
    rows = np.block([[excess, -np.eye(limits), np.eye(limits)], [np.ones((1, len(trials))), np.zeros((1, 2 * limits))]])
    columns, sums = rows.shape[1], np.append(np.zeros(limits), 1.0)
    solution = Program(
        cost=np.concatenate([cost - cost.min(), dearest, -cheapest]),
        lower=np.zeros(columns),
        upper=np.full(columns, np.inf),
        integer=np.zeros(columns, bool),
        matrix=sparse.csr_array(rows),
        row_lower=sums,
        row_upper=sums,
        offset=cost.min(),
    ).solve(EXACT)
    assert solution.values is not None and solution.duals is not None
    prices = np.clip(-solution.duals[:limits], cheapest, dearest)
    return Blend(list(trials), solution.values[: len(trials)].clip(0), solution.cost, prices)
