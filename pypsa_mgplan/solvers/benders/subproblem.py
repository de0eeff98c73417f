"""The Lagrangian subproblem of the Benders decomposition: the second stage, once the first is a set of numbers.

Two things make it fast. A row that limits one column by the first stage becomes that column's bound. And a coupling
row, which is dense and slows the simplex method tenfold, moves into the objective with its multiplier. Soft rows have
a slack at a penalty, so the subproblem always has a solution and no feasibility cut is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.solvers.benders.master import Cut
from pypsa_mgplan.solvers.program import Program, SolverOptions, status_of

TOLERANCE = 1e-6  # per unit: ten times the solver's own


@dataclass(frozen=True)
class SubproblemSolution:
    """At one first stage and one vector of multipliers."""

    second_stage: np.ndarray
    cost: float
    excess: np.ndarray  # of each coupling row over its limit
    shortfall: float  # by how much the soft rows are missed
    first_stage: np.ndarray


class Subproblem:
    """`second_stage` marks its columns, and `coupling` and `soft` its rows of those kinds."""

    def __init__(
        self, program: Program, second_stage: np.ndarray, coupling: np.ndarray, soft: np.ndarray, cost_unit: float
    ) -> None:
        assert not program.integer[second_stage].any(), "an integer variable would be relaxed"
        counts = program.touching(second_stage)
        self.second_stage = np.flatnonzero(second_stage)
        self.linking = np.flatnonzero(~second_stage & (abs(program.matrix[counts > 0]).sum(axis=0) > 0))
        self.cost, self._cost_unit = program.cost[second_stage], cost_unit
        self.coupling, self.limits = program.matrix[coupling][:, second_stage], program.row_upper[coupling]

        bounding = (counts == 1) & ~soft & ~coupling
        self._lower, self._upper = (
            _Bounds(program, bounding, self.second_stage, self.linking, side) for side in (-1, 1)
        )
        # Linking variables that appear in other rows stay as fixed columns.
        kept = ((counts > 1) | soft) & ~coupling & ~bounding
        self._first_added = np.count_nonzero(kept)
        core = program.part(kept, np.append(self.second_stage, self.linking)).relaxed()
        slack = core.slack(soft[kept])
        balance = core.row_lower == core.row_upper
        if not (self._lower.may_be_negative or (core.row_upper[balance & soft[kept]] < 0).any()):
            # With no positive lower bound, an equation can only fall short; a column less for each is time saved.
            slack = slack[:, balance.astype(float) @ slack >= 0]
        self._width = len(core.cost)
        core = replace(core.with_columns(slack, np.zeros(slack.shape[1])), offset=0.0)
        self._highs = core.to_highs(solver="simplex", simplex_dual_edge_weight_strategy=1)
        self._loaded = [core.cost.copy(), core.lower.copy(), core.upper.copy()]

    def add_soft_rows(self, rows: Program) -> None:
        """Add upper limits over the same columns as the original program."""
        matrix = rows.matrix[:, np.append(self.second_stage, self.linking)]
        count, first = matrix.shape[0], self._highs.getNumRow()
        self._highs.addRows(
            count, rows.row_lower, rows.row_upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        zeros, infinite, positions = np.zeros(count), np.full(count, np.inf), np.arange(count, dtype=np.int32)
        self._highs.addCols(count, zeros, zeros, infinite, count, positions, first + positions, zeros - 1)
        self._loaded = [np.append(old, new) for old, new in zip(self._loaded, (zeros, zeros, infinite), strict=True)]

    def pin(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Fix some columns of the original program, whatever their bounds were."""
        positions = np.searchsorted(self.second_stage, columns)
        self._lower.fixed[positions], self._upper.fixed[positions] = -values, values

    def solve(
        self, linking: np.ndarray, multipliers: np.ndarray, penalty: float, options: SolverOptions
    ) -> tuple[SubproblemSolution, Cut] | None:
        """The solution and its optimality cut. None if time runs out."""
        highs, count = self._highs, len(self.second_stage)
        slacks = highs.getNumCol() - self._width
        lower, upper = -self._lower.at(linking), self._upper.at(linking)
        self._load(
            np.concatenate([self.cost + multipliers @ self.coupling, 0 * linking, np.full(slacks, penalty)])
            / self._cost_unit,
            np.concatenate([np.minimum(lower, upper), linking, np.zeros(slacks)]),
            np.concatenate([upper, linking, np.full(slacks, np.inf)]),
        )
        # The solver's clock runs on from one call to the next.
        highs.setOptionValue("time_limit", highs.getRunTime() + options.seconds_left)
        highs.run()
        if not options.seconds_left or status_of(highs) != "optimal":
            return None
        solution = highs.getSolution()
        values, reduced = (np.fromiter(array, float) for array in (solution.col_value, solution.col_dual))
        second_stage, shortfall = values[:count].copy(), values[self._width :].sum()
        gradient = reduced[count : self._width] + self._upper.gradient(linking, upper, np.minimum(reduced[:count], 0))
        gradient += self._lower.gradient(linking, -lower, np.minimum(-reduced[:count], 0))
        gradient *= self._cost_unit
        value = self._cost_unit * highs.getInfo().objective_function_value - multipliers @ self.limits
        excess = self.coupling @ second_stage - self.limits
        solved = SubproblemSolution(
            second_stage, self.cost @ second_stage, excess, shortfall * (shortfall > TOLERANCE), linking
        )
        return solved, Cut(value - gradient @ linking, gradient)

    def binding_added_rows(self) -> np.ndarray:
        """The added rows that bound the latest solution: first those missed by most, then by their duals."""
        solution = self._highs.getSolution()
        saving = -np.array(solution.row_dual[self._first_added :])
        missed = np.array(solution.col_value[self._highs.getNumCol() - len(saving) :])
        return np.lexsort([-saving, -missed.round(9)])[: np.count_nonzero(saving > 1e-6)]

    def _load(self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Pass on only what changed."""
        old_cost, old_lower, old_upper = self._loaded
        if len(changed := np.flatnonzero(cost != old_cost).astype(np.int32)):
            self._highs.changeColsCost(len(changed), changed, cost[changed])
        if len(changed := np.flatnonzero((lower != old_lower) | (upper != old_upper)).astype(np.int32)):
            self._highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._loaded = [cost, lower, upper]


class _Bounds:
    """Bounds of the form side × column ≤ constant + gradient @ linking, of which the tightest holds."""

    def __init__(
        self, program: Program, rows: np.ndarray, second_stage: np.ndarray, linking: np.ndarray, side: int
    ) -> None:
        matrix = program.matrix[rows]
        single = matrix[:, second_stage]
        coefficient = side * single.data
        limit = np.where(coefficient > 0, program.row_upper[rows], program.row_lower[rows])
        constant, gradient = limit / coefficient, sparse.diags_array(-1 / coefficient) @ matrix[:, linking]
        moves = (np.diff(gradient.indptr) > 0) & np.isfinite(constant)

        self.fixed = side * (program.upper if side > 0 else program.lower)[second_stage]
        np.minimum.at(self.fixed, single.indices[~moves], constant[~moves])
        self._columns, self._constant, self._gradient = single.indices[moves], constant[moves], gradient[moves]
        self._repeats = np.bincount(self._columns, minlength=len(second_stage))[self._columns] > 1

    @property
    def may_be_negative(self) -> bool:
        return bool((self.fixed < 0).any() or (self._constant < 0).any() or (self._gradient.data < 0).any())

    def at(self, linking: np.ndarray) -> np.ndarray:
        bounds, moving = self.fixed.copy(), self._constant + self._gradient @ linking
        bounds[self._columns] = np.minimum(bounds[self._columns], moving)
        np.minimum.at(bounds, self._columns[self._repeats], moving[self._repeats])
        return bounds

    def gradient(self, linking: np.ndarray, bounds: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Of the cost in the linking variables, through the bounds that hold. Bounds that tie share the dual."""
        holds = self._constant + self._gradient @ linking <= bounds[self._columns]
        ties = np.bincount(self._columns, holds, len(bounds)).clip(1)
        return (holds * (duals / ties)[self._columns]) @ self._gradient
