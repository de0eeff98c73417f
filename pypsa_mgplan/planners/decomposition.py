"""The exact optimum over every step of a year, by cutting planes on the sizes.

Each round dispatches the year at some sizes and some prices on the annual limits. Its reduced costs give a
plane under the cost of any sizes, and the lowest point above all planes is a lower bound. A blend of the
rounds that keeps the annual limits is a feasible plan and an upper bound, and its duals are the next prices.
"""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.planners.blend import Blend, cheapest_blend
from pypsa_mgplan.planners.first_guess import first_guess
from pypsa_mgplan.planners.master import Master
from pypsa_mgplan.planners.program import Effort, Matrix, Solution, relative_gap
from pypsa_mgplan.planners.recourse import Recourse, Trial

logger = logging.getLogger(__name__)

ANNUAL_LIMITS = ("Exchange-limit", "Emission-limit", "Unserved-limit")
_SOFT = ("Bus-nodal_balance", "Network-limit")
_PENALTY_STEP = 30
_NEAR_GAP, _ROUGH_GAP = 2e-2, 2e-3
_MOST_ROUNDS = 1_000
# The box around the best sizes, in shares of the peak load, and its counterpart for prices, in shares of the
# dearest energy. Each grows while the best point runs into its edge, and shrinks otherwise.
_FIRST_RADIUS, _LEAST_RADIUS = 0.07, 0.015
_FIRST_PRICE_STEP, _LEAST_PRICE_STEP = 0.015, 0.002
_GROW, _SHRINK = 1.4, 0.6


class Decomposition:
    """Keeps its planes between calls, for programs that differ only in the design's own rows and columns."""

    def __init__(self, matrix: Matrix, load: np.ndarray, steps_per_day: int) -> None:
        program, operating, annual = matrix.program, operating_columns(matrix), matrix.row_mask(*ANNUAL_LIMITS)
        self.recourse = recourse = Recourse(program, operating, annual, matrix.row_mask(*_SOFT))
        self._rows_of = {name: matrix.row_mask(name)[annual] for name in ANNUAL_LIMITS}
        self._planes: list[np.ndarray] = []
        self._peak = load.max()

        dearest = np.abs(recourse.cost).max(initial=1.0)
        self._penalty = 2 * max(np.abs(program.cost[~operating]).max(initial=0.0), 100 * dearest)
        self._highest_penalty = self._penalty * _PENALTY_STEP ** (2 if recourse.sizes.size else 1)
        self._largest = np.abs(recourse.totals.toarray()).max(axis=1).clip(1e-9)
        self._price_scale = dearest / self._largest

        self._centre, self._prices = np.full(len(recourse.sizes), self._peak / 2), np.zeros(len(recourse.limits))
        if len(load) > 60 * steps_per_day and (recourse.sizes.size or annual.any()):
            guess = first_guess(matrix, load, steps_per_day)
            if guess.values is not None and guess.duals is not None:
                self._centre, self._prices = guess.values[recourse.sizes], (-guess.duals[annual]).clip(0)
        self._price_step = self._price_scale * _FIRST_PRICE_STEP

    def solve(self, matrix: Matrix, effort: Effort) -> Solution:
        """An `infeasible` solution has the values that miss least, if the design's own rows can be met."""
        operating = operating_columns(matrix)
        own = matrix.program.part(matrix.program.touching(operating) == 0, ~operating)
        if (possible := replace(own, cost=0 * own.cost).solve(effort)).values is None:
            return Solution(possible.status)
        master = Master(own, np.searchsorted(np.flatnonzero(~operating), self.recourse.sizes), self._planes)

        best, bound = self._search(master, effort)
        while best and not best.feasible and self._penalty < self._highest_penalty:
            # Either the penalty is cheaper than a cure, or there is no cure.
            self._penalty *= _PENALTY_STEP
            best, bound = self._search(master, effort)
        if best is None or not (best.feasible or effort.seconds_left):
            return Solution("unbounded" if effort.seconds_left else "stopped", bound=bound)

        values, duals = np.zeros(len(operating)), np.zeros(len(matrix.program.row_upper))
        values[operating], values[~operating] = best.mean("dispatch"), best.mean("design")
        duals[matrix.row_mask(*ANNUAL_LIMITS)] = -best.prices
        if not best.feasible:
            return Solution("infeasible", values)
        closed = relative_gap(best.cost, bound) <= effort.gap
        return Solution("optimal" if closed else "stopped", values, best.cost, min(bound, best.cost), duals)

    def set_limit(self, name: str, limit: float) -> None:
        self.recourse.limits[self._rows_of[name]] = limit

    def forget_planes(self) -> None:
        """Call this when the dispatch may have become cheaper."""
        self._planes.clear()

    def _search(self, master: Master, effort: Effort) -> tuple[Blend | None, float]:
        radius = self._peak * _FIRST_RADIUS
        if not master.program.integer.any():
            return self._refine(master, effort, radius)
        # The planes around the continuous optimum leave few whole-unit designs worth a look.
        relaxed, bound = self._refine(master.relaxed(), replace(effort, gap=max(effort.gap, _ROUGH_GAP)), radius)
        best, tried = None, set()
        while relaxed is not None:
            lowest = master.lowest(effort.share(0.25))
            bound = max(bound, lowest.bound)
            if lowest.values is None or (
                best and (relative_gap(best.cost, bound) <= effort.gap or not effort.may_improve)
            ):
                break
            if (whole_units := lowest.values[master.program.integer].tobytes()) in tried:
                break
            tried.add(whole_units)
            self._centre = lowest.values[master.sizes]
            cutoff = best.cost - effort.gap / 2 * abs(best.cost) if best else np.inf
            blend, _ = self._refine(master.with_whole_units(lowest.values), effort.share(0.5), radius / 4, cutoff)
            if blend and (best is None or blend.cost < best.cost):
                best = blend
        return best, bound

    def _refine(
        self, master: Master, effort: Effort, radius: float, cutoff: float = np.inf
    ) -> tuple[Blend | None, float]:
        """Close the gap on a continuous master, or stop once its bound passes `cutoff`."""
        trials: list[Trial] = []
        best, bound = None, -np.inf
        design = master.nearest(self._centre)
        while len(trials) < _MOST_ROUNDS and (trial := self._try(master, design, effort)) is not None:
            trials.append(trial)
            bound = max(bound, master.lowest().bound)
            penalised = self._blend(trials)
            served = [trial for trial in trials if not trial.shortfall]
            blend = penalised if penalised.feasible or not served else self._blend(served)
            best = blend if blend.feasible else best
            logger.debug("round %d: cost %.0f, bound %.0f", len(self._planes), penalised.cost, bound)
            if best and (relative_gap(best.cost, bound) <= effort.gap or not effort.may_improve):
                break
            if bound >= cutoff or relative_gap(penalised.cost, bound) <= 1e-8:
                return penalised, bound
            if np.abs(design[master.sizes]).max(initial=0.0) > 1e5 * self._peak:
                return None, -np.inf

            guide = self._move_prices(trials)
            centre = guide.mean("design")[master.sizes]
            if np.abs(centre - self._centre).max(initial=0.0) > 0.7 * radius:
                radius *= _GROW
            elif not trial.shortfall:
                radius = max(radius * _SHRINK, self._peak * _LEAST_RADIUS)
            self._centre = centre
            design = self._step(master, radius, guide.cost, bound)
            if not trial.shortfall and effort.gap < relative_gap(penalised.cost, bound) < _NEAR_GAP:
                # Near the optimum the lowest point overshoots, and the plane halfway to it tells more.
                design = (design + guide.mean("design")) / 2
        return best, bound

    def _try(self, master: Master, design: np.ndarray, effort: Effort) -> Trial | None:
        sizes = design[master.sizes]
        if (found := self.recourse.evaluate(sizes, self._prices, self._penalty, effort)) is None:
            return None
        trial, plane = found
        self._planes.append(plane)
        return replace(trial, design=design, cost=trial.cost + master.program.cost @ design + master.program.offset)

    def _step(self, master: Master, radius: float, cost: float, bound: float) -> np.ndarray:
        """The lowest point in a box around the best design; in a wider box if that promises too little."""
        wanted = min(0.05 * (cost - bound), 1e-4 * abs(cost)) if np.isfinite(bound) else -np.inf
        while True:
            step = master.lowest(centre=self._centre, radius=radius)
            if step.values is not None and (cost - step.cost >= wanted or radius > 1e3 * self._peak):
                return step.values
            radius *= 2

    @property
    def _highest_prices(self) -> np.ndarray:
        """Missing an annual limit stays cheaper than missing a step's."""
        return self._penalty / (20 * self._largest)

    def _blend(self, trials: list[Trial]) -> Blend:
        return cheapest_blend(trials, self._penalty, 0 * self._prices, self._highest_prices)

    def _move_prices(self, trials: list[Trial]) -> Blend:
        """Take the blend's prices, within a step that grows while they keep running into it."""
        dearest = np.minimum(self._prices + self._price_step, self._highest_prices)
        guide = cheapest_blend(trials, self._penalty, np.clip(self._prices - self._price_step, 0, dearest), dearest)
        at_edge = np.abs(guide.prices - self._prices) > 0.99 * self._price_step
        self._price_step = np.maximum(
            self._price_step * np.where(at_edge, _GROW, _SHRINK), self._price_scale * _LEAST_PRICE_STEP
        )
        self._prices = guide.prices
        return guide


def operating_columns(matrix: Matrix) -> np.ndarray:
    return matrix.column_mask("Grid-monthly_peak", "TypicalDay-", "Calendar-", dimension="snapshot")
