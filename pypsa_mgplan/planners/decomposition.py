"""The exact optimum over every step of a year, by cutting planes on the sizes.

Each round dispatches the year at some sizes and some prices on the annual limits. Its reduced costs give a
plane under the cost of any sizes, and the lowest point above all planes is a lower bound. A blend of the
rounds that keeps the annual limits is a feasible plan and an upper bound, and its duals are the next prices.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_mgplan.planners.program import Effort, Matrix, Program, Solution, relative_gap
from pypsa_mgplan.planners.recourse import SHORTFALL_TOLERANCE, Recourse, Trial

logger = logging.getLogger(__name__)

ANNUAL_LIMITS = ("Exchange-limit", "Emission-limit", "Unserved-limit")
_SOFT = ("Bus-nodal_balance", "Network-limit")
_PENALTY_STEP = 30
_EXACT = Effort(gap=0.0)


@dataclass(frozen=True)
class Blend:
    """A weighted mean of trials, with what it costs. Missed limits are charged at the penalty."""

    design: np.ndarray
    trials: list[Trial]
    weights: np.ndarray
    cost: float
    prices: np.ndarray
    feasible: bool

    @property
    def dispatch(self) -> np.ndarray:
        return np.sum([w * trial.dispatch for w, trial in zip(self.weights, self.trials, strict=True) if w], axis=0)


class Decomposition:
    """Keeps its planes between calls, for programs that differ only in rows and columns of the design."""

    def __init__(self, matrix: Matrix, scale_mw: float) -> None:
        program, operating = matrix.program, _operating(matrix)
        self.recourse = Recourse(program, operating, matrix.row_mask(*ANNUAL_LIMITS), matrix.row_mask(*_SOFT))
        self.prices = np.zeros(len(self.recourse.limits))
        self._limit_names = [name for name in ANNUAL_LIMITS if name in matrix]
        self._scale = scale_mw
        self._planes: list[np.ndarray] = []  # each: the slope by size, then the value at zero

        running = np.abs(self.recourse.cost[self.recourse.cost != 0])
        dearest = running.max(initial=1.0)
        self._penalty = 2 * max(np.abs(program.cost[~operating]).max(initial=0.0), 100 * dearest)
        self._highest_penalty = self._penalty * _PENALTY_STEP ** (2 if self.recourse.sizes.size else 1)
        self._largest = np.array([abs(row).max() for row in self.recourse.totals.toarray()]).clip(1e-9)
        self._price_scale = dearest / self._largest
        self._price_step = self._price_scale / 4

    def solve(self, matrix: Matrix, effort: Effort, start: np.ndarray | None = None) -> Solution:
        """`start` guesses the values of the columns that are sizes.

        An `infeasible` solution has the values that miss least, if the design's own rows can be met.
        """
        operating = _operating(matrix)
        self._master = matrix.program.part(matrix.program.touching(operating) == 0, ~operating)
        self._sizes = np.searchsorted(np.flatnonzero(~operating), self.recourse.sizes)
        if (possible := replace(self._master, cost=0 * self._master.cost).solve(effort)).values is None:
            return Solution(possible.status)

        centre = start[self.recourse.sizes] if start is not None else np.full(len(self._sizes), self._scale / 2)
        best, bound = self._search(effort, centre, self._scale * (0.5 if start is None else 0.1))
        while best and not best.feasible and self._penalty < self._highest_penalty:
            # Either the penalty is cheaper than a cure, or there is none.
            self._penalty *= _PENALTY_STEP
            best, bound = self._search(effort, best.design[self._sizes], self._scale / 10)
        if best is None or not (best.feasible or effort.seconds_left):
            return Solution("unbounded" if effort.seconds_left else "stopped", bound=bound)

        values, duals = np.zeros(len(operating)), np.zeros(len(matrix.program.row_upper))
        values[operating], values[~operating] = best.dispatch, best.design
        duals[matrix.row_mask(*ANNUAL_LIMITS)] = -best.prices
        if not best.feasible:
            return Solution("infeasible", values)
        closed = relative_gap(best.cost, bound) <= effort.gap
        return Solution("optimal" if closed else "stopped", values, best.cost, min(bound, best.cost), duals)

    def set_limit(self, name: str, limit: float) -> None:
        self.recourse.limits[self._limit_names.index(name)] = limit

    def forget_planes(self) -> None:
        """Call this when the dispatch may have become cheaper."""
        self._planes.clear()

    def _search(self, effort: Effort, centre: np.ndarray, radius: float) -> tuple[Blend | None, float]:
        master = self._master
        if not master.integer.any():
            return self._refine(master, effort, centre, radius)
        # The planes around the continuous optimum leave few whole-unit designs worth a look.
        relaxed, bound = self._refine(
            master.relaxed(), replace(effort, gap=max(effort.gap, 5e-3)), centre, radius, rough=True
        )
        best, tried = None, set()
        while relaxed is not None:
            lowest = self._above_planes(master).solve(effort.share(0.25))
            bound = max(bound, lowest.bound)
            if lowest.values is None or (best and relative_gap(best.cost, bound) <= effort.gap):
                break
            design = lowest.values[:-1]
            if (whole := design[master.integer].tobytes()) in tried:
                break
            tried.add(whole)
            fixed = replace(
                master.relaxed(),
                **{k: np.where(master.integer, design, getattr(master, k)) for k in ("lower", "upper")},
            )
            cutoff = best.cost - effort.gap / 2 * abs(best.cost) if best else np.inf
            blend, _ = self._refine(fixed, effort.share(0.5), design[self._sizes], self._scale / 20, cutoff)
            if blend and (best is None or blend.cost < best.cost):
                best = blend
                logger.debug("whole units: cost %.0f, bound %.0f", best.cost, bound)
        return best, bound

    def _refine(
        self,
        master: Program,
        effort: Effort,
        centre: np.ndarray,
        radius: float,
        cutoff: float = np.inf,
        rough: bool = False,
    ) -> tuple[Blend | None, float]:
        """Close the gap on a continuous master, or stop once its bound passes `cutoff`."""
        designs: list[np.ndarray] = []
        trials: list[Trial] = []
        best, bound = None, -np.inf
        design = self._nearest(master, centre)
        while (trial := self.recourse.evaluate(design[self._sizes], self.prices, self._penalty, effort)) is not None:
            sizes = design[self._sizes]
            self._planes.append(np.append(trial.slope, trial.value - trial.slope @ sizes))
            designs.append(design)
            trials.append(trial)

            bound = max(bound, self._above_planes(master).solve(_EXACT).bound)
            best, loosest = self._blend(designs, trials, strict=True), self._blend(designs, trials)
            logger.debug(
                "round %d: cost %.0f (%.0f), bound %.0f, radius %.3g, prices %s, sizes %s",
                len(self._planes),
                best.cost if best else np.inf,
                loosest.cost,
                bound,
                radius,
                self.prices,
                sizes.round(3),
            )
            if best and relative_gap(best.cost, bound) <= effort.gap:
                return best, bound
            if bound >= cutoff or relative_gap(loosest.cost, bound) <= (effort.gap if rough else 1e-9):
                return (best if best and best.cost <= loosest.cost + effort.gap * abs(loosest.cost) else loosest), bound
            if np.abs(sizes).max(initial=0.0) > 1e5 * self._scale:
                return None, -np.inf

            guide = self._blend(designs, trials, price_box=True)
            self._move_prices(guide.prices)
            moved = np.abs(guide.design[self._sizes] - centre).max(initial=0.0)
            if len(trials) > 1:
                radius = radius * 1.6 if moved > 0.7 * radius else max(radius * 0.8, self._scale * 2e-3)
            centre = guide.design[self._sizes]
            design = self._next(master, centre, radius, guide.cost, bound)
        return best, bound

    def _above_planes(self, master: Program) -> Program:
        """The master with one more column, the cost of operation, held above every plane."""
        planes = np.array(self._planes)
        rows = np.zeros((len(planes), len(master.cost) + 1))
        rows[:, self._sizes], rows[:, -1] = -planes[:, :-1], 1.0
        extended = master.with_columns(sparse.csr_array((len(master.row_upper), 1)), np.ones(1), -np.inf)
        # Rows in thousands keep the solver's absolute tolerances meaningful.
        scale = np.abs(rows).max(axis=1).clip(1e3) / 1e3
        return extended.with_rows(rows / scale[:, None], planes[:, -1] / scale, np.full(len(planes), np.inf))

    def _next(self, master: Program, centre: np.ndarray, radius: float, cost: float, bound: float) -> np.ndarray:
        """The lowest point in a box around the best design; a wider box if that promises too little."""
        model = self._above_planes(master)
        while True:
            lower, upper = model.lower.copy(), model.upper.copy()
            lower[self._sizes] = np.clip(centre - radius, model.lower[self._sizes], model.upper[self._sizes])
            upper[self._sizes] = np.clip(centre + radius, model.lower[self._sizes], model.upper[self._sizes])
            step = replace(model, lower=lower, upper=upper).solve(_EXACT)
            promising = (
                not np.isfinite(bound)
                or cost - step.cost >= 0.05 * (cost - bound)
                or cost - step.cost > 1e-4 * abs(cost)
            )
            if step.values is not None and (promising or radius > 1e3 * self._scale):
                return step.values[:-1]
            radius *= 2

    def _nearest(self, master: Program, sizes: np.ndarray) -> np.ndarray:
        """The design of the master that is closest to the `sizes`."""
        at_sizes = sparse.eye_array(len(master.cost), format="csr")[self._sizes]
        wanted = replace(master, cost=0 * master.cost).with_rows(at_sizes, sizes, sizes)
        slack, _ = wanted.slack(np.arange(len(wanted.row_upper)) >= len(master.row_upper))
        return np.asarray(wanted.with_columns(slack, np.ones(slack.shape[1])).solve(_EXACT).values)[: len(master.cost)]

    def _move_prices(self, prices: np.ndarray) -> None:
        at_edge = np.abs(prices - self.prices) > 0.99 * self._price_step
        self._price_step = np.maximum(self._price_step * np.where(at_edge, 1.5, 0.7), self._price_scale * 1e-3)
        self.prices = prices

    def _blend(
        self, designs: list[np.ndarray], trials: list[Trial], strict: bool = False, price_box: bool = False
    ) -> Any:
        """The cheapest mean of the trials. A `strict` one misses no limit, and is None if none can."""
        shortfall = np.array([trial.shortfall for trial in trials])
        shortfall[shortfall <= SHORTFALL_TOLERANCE] = 0.0
        cost = np.array(designs) @ self._master.cost + [trial.cost for trial in trials] + self._penalty * shortfall
        excess = np.array([trial.excess for trial in trials]).T
        # Missing an annual limit stays cheaper than missing a step's.
        limits, ceiling = len(excess), self._penalty / (20 * self._largest)
        dearest = np.minimum(self.prices + self._price_step, ceiling) if price_box else ceiling
        cheapest = np.clip(self.prices - self._price_step, 0, dearest) * price_box
        # Columns: the weights, then how far each limit is passed, then how far it is undercut.
        blend = Program(
            cost=np.concatenate([cost - cost.min(), dearest, -cheapest]),
            lower=np.zeros(len(trials) + 2 * limits),
            upper=np.concatenate(
                [
                    np.where(strict & (shortfall > 0), 0, np.inf),
                    np.full(limits, 0 if strict else np.inf),
                    np.full(limits, np.inf),
                ]
            ),
            integer=np.zeros(len(trials) + 2 * limits, bool),
            matrix=sparse.csr_array(
                np.block(
                    [[excess, -np.eye(limits), np.eye(limits)], [np.ones((1, len(trials))), np.zeros((1, 2 * limits))]]
                )
            ),
            row_lower=np.append(np.zeros(limits), 1.0),
            row_upper=np.append(np.zeros(limits), 1.0),
            offset=self._master.offset + cost.min(),
        ).solve(_EXACT)
        if blend.values is None or blend.duals is None:
            return None
        weights = blend.values[: len(trials)].clip(0)
        feasible = strict or (weights @ shortfall == 0 and (excess @ weights <= SHORTFALL_TOLERANCE).all())
        return Blend(
            weights @ np.array(designs),
            list(trials),
            weights,
            blend.cost,
            (-blend.duals[:limits]).clip(0),
            bool(feasible),
        )


def _operating(matrix: Matrix) -> np.ndarray:
    return matrix.column_mask("Grid-monthly_peak", "TypicalDay-", "Calendar-", dimension="snapshot")
