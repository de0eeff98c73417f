"""Primal recovery: the cheapest convex combination of subproblem solutions, as in Dantzig-Wolfe's restricted master.

    min Σ_i w_i cost_i,  with  Σ_i w_i (D y_i − d) ≤ 0,  Σ_i w_i = 1,  w ≥ 0

No single solution of a Lagrangian subproblem need keep the coupling rows, but a combination of them does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_mgplan.solvers.benders.subproblem import TOLERANCE, SubproblemSolution
from pypsa_mgplan.solvers.program import EXACT, Program


@dataclass(frozen=True)
class ConvexCombination:
    """`cost` includes the charges for missed limits. `multipliers` are the duals of the coupling rows."""

    solutions: list[SubproblemSolution]
    weights: np.ndarray
    cost: float
    multipliers: np.ndarray

    def mean(self, field: str) -> np.ndarray:
        used = [(weight, solution) for weight, solution in zip(self.weights, self.solutions, strict=True) if weight]
        return np.sum([weight * np.asarray(getattr(solution, field)) for weight, solution in used], axis=0)

    @property
    def feasible(self) -> bool:
        return bool(self.mean("shortfall") <= TOLERANCE and (self.mean("excess") <= TOLERANCE).all())


def cheapest_combination(
    solutions: list[SubproblemSolution], penalty: float, lowest: np.ndarray, highest: np.ndarray
) -> ConvexCombination:
    """Shortfall costs `penalty`. Passing a coupling row costs `highest`, and undercutting it earns `lowest`.

    So the multipliers that come out lie between the two.
    """
    cost = np.array([solution.cost + penalty * solution.shortfall for solution in solutions])
    excess, limits = np.array([solution.excess for solution in solutions]).T, len(highest)
    rows = np.block(
        [[excess, -np.eye(limits), np.eye(limits)], [np.ones((1, len(solutions))), np.zeros((1, 2 * limits))]]
    )
    columns, sums = rows.shape[1], np.append(np.zeros(limits), 1.0)
    solution = Program(
        cost=np.concatenate([cost - cost.min(), highest, -lowest]),
        lower=np.zeros(columns),
        upper=np.full(columns, np.inf),
        integer=np.zeros(columns, bool),
        matrix=sparse.csr_array(rows),
        row_lower=sums,
        row_upper=sums,
        offset=cost.min(),
    ).solve(EXACT)
    assert solution.values is not None and solution.duals is not None
    multipliers = np.clip(-solution.duals[:limits], lowest, highest)
    return ConvexCombination(list(solutions), solution.values[: len(solutions)].clip(0), solution.cost, multipliers)
