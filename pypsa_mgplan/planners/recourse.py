"""The dispatch of every step at given sizes: the part of a program that is left once sizes are numbers.

Two things make it fast. A row that limits one column by the sizes becomes that column's bound. And a limit
on an annual total, one dense row that slows the simplex method tenfold, moves into the objective at a price.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.planners.program import Effort, Program, status_of

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Trial:
    """The best dispatch at some sizes and prices."""

    dispatch: np.ndarray
    cost: float
    excess: np.ndarray  # of each annual total over its limit
    shortfall: float  # by how much the soft rows are missed
    design: np.ndarray


class Recourse:
    """`operating` marks the columns of the dispatch, `priced` the annual limits, `soft` the rows that may be
    missed at a penalty."""

    def __init__(self, program: Program, operating: np.ndarray, priced: np.ndarray, soft: np.ndarray) -> None:
        counts = program.touching(operating)
        self.operating = np.flatnonzero(operating)
        self.sizes = np.flatnonzero(~operating & (abs(program.matrix[counts > 0]).sum(axis=0) > 0))
        self.cost = program.cost[operating]
        self.totals, self.limits = program.matrix[priced][:, operating], program.row_upper[priced]

        bounding = (counts == 1) & ~soft & ~priced
        self._lower, self._upper = (_Bounds(program, bounding, self.operating, self.sizes, side) for side in (-1, 1))
        # Sizes that appear in other rows stay as fixed columns.
        kept = ((counts > 1) | soft) & ~priced & ~bounding
        self._first_added = np.count_nonzero(kept)
        core = program.part(kept, np.append(self.operating, self.sizes)).relaxed()
        slack = core.slack(soft[kept])
        balance = core.row_lower == core.row_upper
        if not (self._lower.may_be_negative or (core.row_upper[balance & soft[kept]] < 0).any()):
            # With nothing that must run, a balance can only fall short; a column less per step is time saved.
            slack = slack[:, balance.astype(float) @ slack >= 0]
        self._width = len(core.cost)
        core = replace(core.with_columns(slack, np.zeros(slack.shape[1])), offset=0.0)
        self._highs = core.to_highs(solver="simplex", simplex_dual_edge_weight_strategy=1)
        self._loaded = [core.cost.copy(), core.lower.copy(), core.upper.copy()]

    def add_soft_rows(self, rows: Program) -> None:
        """Add upper limits over the same columns as the original program."""
        matrix = rows.matrix[:, np.append(self.operating, self.sizes)]
        count, first = matrix.shape[0], self._highs.getNumRow()
        self._highs.addRows(
            count, rows.row_lower, rows.row_upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        zeros, infinite, positions = np.zeros(count), np.full(count, np.inf), np.arange(count, dtype=np.int32)
        self._highs.addCols(count, zeros, zeros, infinite, count, positions, first + positions, zeros - 1)
        self._loaded = [np.append(old, new) for old, new in zip(self._loaded, (zeros, zeros, infinite), strict=True)]

    def pin(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Fix some columns of the original program, whatever their bounds were."""
        own = np.searchsorted(self.operating, columns)
        self._lower.fixed[own], self._upper.fixed[own] = -values, values

    def evaluate(
        self, sizes: np.ndarray, prices: np.ndarray, penalty: float, effort: Effort
    ) -> tuple[Trial, np.ndarray] | None:
        """The trial, and a plane under the cost of operating any sizes. None if time runs out."""
        highs, count = self._highs, len(self.operating)
        slacks = highs.getNumCol() - self._width
        lower, upper = -self._lower.at(sizes), self._upper.at(sizes)
        self._load(
            np.concatenate([self.cost + prices @ self.totals, 0 * sizes, np.full(slacks, penalty)]),
            np.concatenate([np.minimum(lower, upper), sizes, np.zeros(slacks)]),
            np.concatenate([upper, sizes, np.full(slacks, np.inf)]),
        )
        # The solver's clock runs on from one call to the next.
        highs.setOptionValue("time_limit", highs.getRunTime() + effort.seconds_left)
        highs.run()
        if not effort.seconds_left or status_of(highs) != "optimal":
            return None
        solution = highs.getSolution()
        values, reduced = (np.fromiter(found, float) for found in (solution.col_value, solution.col_dual))
        dispatch, shortfall = values[:count].copy(), values[self._width :].sum()
        slope = reduced[count : self._width] + self._upper.slope(sizes, upper, np.minimum(reduced[:count], 0))
        slope += self._lower.slope(sizes, -lower, np.minimum(-reduced[:count], 0))
        value = highs.getInfo().objective_function_value - prices @ self.limits
        excess = self.totals @ dispatch - self.limits
        trial = Trial(dispatch, self.cost @ dispatch, excess, shortfall * (shortfall > TOLERANCE), sizes)
        return trial, np.append(slope, value - slope @ sizes)

    def binding_added_rows(self) -> np.ndarray:
        """The added rows that bound the latest trial: first those missed by most, then the dearest."""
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
    """Bounds of the form side × column ≤ constant + slope @ sizes, of which the tightest holds."""

    def __init__(self, program: Program, rows: np.ndarray, operating: np.ndarray, sizes: np.ndarray, side: int) -> None:
        matrix = program.matrix[rows]
        single = matrix[:, operating]
        coefficient = side * single.data
        limit = np.where(coefficient > 0, program.row_upper[rows], program.row_lower[rows])
        constant, slope = limit / coefficient, sparse.diags_array(-1 / coefficient) @ matrix[:, sizes]
        moves = (np.diff(slope.indptr) > 0) & np.isfinite(constant)

        self.fixed = side * (program.upper if side > 0 else program.lower)[operating]
        np.minimum.at(self.fixed, single.indices[~moves], constant[~moves])
        self._columns, self._constant, self._slope = single.indices[moves], constant[moves], slope[moves]
        self._repeats = np.bincount(self._columns, minlength=len(operating))[self._columns] > 1

    @property
    def may_be_negative(self) -> bool:
        return bool((self.fixed < 0).any() or (self._constant < 0).any() or (self._slope.data < 0).any())

    def at(self, sizes: np.ndarray) -> np.ndarray:
        bounds, moving = self.fixed.copy(), self._constant + self._slope @ sizes
        bounds[self._columns] = np.minimum(bounds[self._columns], moving)
        np.minimum.at(bounds, self._columns[self._repeats], moving[self._repeats])
        return bounds

    def slope(self, sizes: np.ndarray, bounds: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """How the cost moves with the sizes, through the bounds that hold. Bounds that tie share the dual."""
        holds = self._constant + self._slope @ sizes <= bounds[self._columns]
        ties = np.bincount(self._columns, holds, len(bounds)).clip(1)
        return (holds * (duals / ties)[self._columns]) @ self._slope
