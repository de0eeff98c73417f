"""A dispatch that keeps to one direction in each step, by the convex-concave procedure.

Where exports earn more than imports cost, a step's cost is the lower of two lines: all its net power at the buying
price, or all at the selling price. Choosing a line for each step gives a linear program that never understates the
cost, and whose solution chooses the next lines. A battery's other direction is likewise priced so that wasting energy
does not pay. The first choice is rounded from the convex hull, whose optimum stays the bound.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.model.constraints.directions import DIRECTION, tier_discount, two_way_steps
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Solution, relative_gap

MAX_ITERATIONS = 4  # later ones gain next to nothing
_NOTHING = 1e-7  # per unit
_SETTLED = 1e-4  # the gain at which it ends


class _Pairs(NamedTuple):
    """Columns, by step and then unit. An export is negative, so its `sign` is −1."""

    forwards: np.ndarray
    backwards: np.ndarray
    sign: float
    direction: np.ndarray
    deterrent: np.ndarray  # the cost that makes running both ways earn nothing

    def flows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[self.forwards], self.sign * values[self.backwards]


def in_one_direction(
    n: pypsa.Network, problem: Problem, matrix: Matrix, solve: Callable[[Matrix], Solution]
) -> Solution:
    """`solve` the matrix, and again with other costs if it runs both ways."""
    relaxed, cost = solve(matrix), matrix.program.cost
    if relaxed.values is None or relaxed.status == "infeasible" or not (pairs := _pairs(n, problem, matrix)):
        return relaxed
    if not any((np.minimum(*pair.flows(relaxed.values)) > _NOTHING).any() for pair in pairs):
        return relaxed

    backwards, best = [_rounded(pair, relaxed.values, len(n.storage_units) > 0) for pair in pairs], None
    for _ in range(MAX_ITERATIONS):
        priced = matrix.with_program(cost=cost.copy())
        for pair, chosen in zip(pairs, backwards, strict=True):
            priced.program.cost[pair.forwards] += pair.deterrent * chosen
            priced.program.cost[pair.backwards] += pair.sign * pair.deterrent * ~chosen
        if (solution := solve(priced)).values is None or solution.status == "infeasible":
            break
        values, before = _netted(pairs, solution.values), best
        solution = replace(solution, values=values, cost=cost @ values + matrix.program.offset, bound=relaxed.bound)
        best = solution if best is None or solution.cost < best.cost else best
        following = [_following(pair, values, chosen) for pair, chosen in zip(pairs, backwards, strict=True)]
        if all(map(np.array_equal, following, backwards)) or (
            before and relative_gap(before.cost, best.cost) < _SETTLED
        ):
            break
        backwards = following
    return best or Solution("stopped", bound=relaxed.bound)


def _pairs(n: pypsa.Network, problem: Problem, matrix: Matrix) -> list[_Pairs]:
    if f"{DIRECTION}meter" not in matrix and f"{DIRECTION}storage" not in matrix:
        return []
    (of_meter, of_storage), cost, pairs = two_way_steps(n, problem), matrix.program.cost, []
    discount = 1.01 * tier_discount(problem) * problem.objective_weighting * matrix.base
    imported, exported = (matrix.columns("Generator-p").sel(name=name).to_numpy() for name in (IMPORT, EXPORT))
    if len(of_meter):
        forwards, backwards, y = imported[of_meter], exported[of_meter], matrix.columns(f"{DIRECTION}meter").to_numpy()
        pairs.append(_Pairs(forwards, backwards, -1, y, cost[backwards] - cost[forwards] + discount[of_meter]))
    if len(of_storage):
        taken, given = (
            matrix.columns(f"StorageUnit-{name}").transpose("snapshot", "name").to_numpy()[of_storage]
            for name in ("p_store", "p_dispatch")
        )
        round_trip = (n.storage_units.efficiency_store * n.storage_units.efficiency_dispatch).to_numpy()
        deterrent = (discount - cost[imported])[of_storage, None] * (1.01 / round_trip - 1)
        pairs.append(_Pairs(taken, given, 1, matrix.columns(f"{DIRECTION}storage").to_numpy(), deterrent))
    return pairs


def _rounded(pair: _Pairs, values: np.ndarray, alternate: bool) -> np.ndarray:
    """With storage, steps that go partly each way take turns, by sum-up rounding."""
    forwards, backwards = pair.flows(values)
    share = values[pair.direction]
    both = alternate & (np.minimum(forwards, backwards) > _NOTHING) & (share > 0) & (share < 1)
    turn = np.diff(np.floor(0.5 + (share * both).cumsum(axis=0)), axis=0, prepend=0) > 0
    return np.where(both, turn, backwards > forwards)


def _following(pair: _Pairs, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    forwards, backwards = pair.flows(values)
    return np.where(np.abs(forwards - backwards) > _NOTHING, backwards > forwards, chosen)


def _netted(pairs: list[_Pairs], values: np.ndarray) -> np.ndarray:
    values = values.copy()
    for meter in (pair for pair in pairs if pair.sign < 0):
        through = np.minimum(*meter.flows(values)).clip(0)
        values[meter.forwards] -= through
        values[meter.backwards] += through
    return values
