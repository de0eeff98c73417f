"""Benders decomposition with Lagrangian relaxation of the coupling rows, stabilised by trust regions.

    min c x + Q(x),  Q(x) = min { q y : T x + W y ≥ h,  D y ≤ d }

x is the first stage, and y the second, with variables for each of thousands of snapshots. The few rows D y ≤ d span
them all. Each iteration solves the subproblem at one x and one vector of multipliers λ ≥ 0:

    L(x, λ) = min { q y + λ (D y − d) : T x + W y ≥ h } ≤ Q(x)

Its reduced costs give an optimality cut that is valid for any λ, so the master's minimum is a lower bound. The cheapest
convex combination of the solutions so far that keeps D y ≤ d is feasible, and so an upper bound; its duals are the next
multipliers. This is used because the subproblem starts from its last basis, which beats one large program tenfold.
"""

import logging
from dataclasses import replace

import numpy as np

from pypsa_mgplan.solvers.benders.master import Cut, Master
from pypsa_mgplan.solvers.benders.primal_recovery import ConvexCombination, cheapest_combination
from pypsa_mgplan.solvers.benders.subproblem import Subproblem, SubproblemSolution
from pypsa_mgplan.solvers.benders.warm_start import warm_start
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Solution, SolverOptions, relative_gap

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 1_000  # a year takes tens
_PENALTY_STEP = 30  # by which the penalty on soft rows rises, at most twice, before a program counts as infeasible
_NEAR_GAP = 2e-2  # below this, the master's minimum overshoots, and a cut halfway to it tells more
_RELAXED_GAP = 2e-3  # to which the continuous relaxation is solved, before integers are looked at
_UNBOUNDED = 1e5  # a linking variable this many times its usual size is taken to grow without limit
_DEAREST = 300  # what the largest second-stage cost is scaled to
_LEAST_PERIODS = 60  # for a warm start to pay
# The trust regions: of the linking variables in shares of their usual size, and of the multipliers in shares of the
# largest second-stage cost. Each grows while the best point runs into its edge, and shrinks otherwise.
_FIRST_RADIUS, _LEAST_RADIUS = 0.07, 0.015
_FIRST_DUAL_RADIUS, _LEAST_DUAL_RADIUS = 0.015, 0.002
_GROW, _SHRINK, _AT_EDGE = 1.4, 0.6, 0.7


class Benders:
    """Keeps its cuts between calls, for programs that differ only in the first stage's own rows and columns.

    `demand` has a value for each snapshot. Its largest is the usual size of a linking variable. A `period` is so many
    snapshots that belong together.
    """

    def __init__(self, matrix: Matrix, demand: np.ndarray, period: int) -> None:
        program, second_stage, stages = matrix.program, matrix.second_stage, matrix.stages
        coupling = matrix.row_mask(*stages.coupling)
        first_cost = np.abs(program.cost[~second_stage]).max(initial=0.0)
        dearest = max(np.abs(program.cost[second_stage]).max(initial=0.0), first_cost / len(demand)) or 1.0
        self._cost_unit, self._base, soft = dearest / _DEAREST, matrix.base, matrix.row_mask(*stages.soft)
        self.subproblem = subproblem = Subproblem(program, second_stage, coupling, soft, self._cost_unit)
        self._rows_of = {name: matrix.row_mask(name)[coupling] for name in stages.coupling}
        self._cuts: list[Cut] = []
        self._size, self._unbounded = np.abs(demand).max() / matrix.base or 1.0, False

        self._penalty = 2 * max(first_cost, 100 * dearest)
        self._highest_penalty = self._penalty * _PENALTY_STEP ** (2 if subproblem.linking.size else 1)
        self._largest = np.abs(subproblem.coupling.toarray()).max(axis=1).clip(1e-9)
        self._dual_scale = dearest / self._largest

        self._centre = np.full(len(subproblem.linking), self._size / 2)
        self._multipliers = np.zeros(len(subproblem.limits))
        if len(demand) > _LEAST_PERIODS * period and (subproblem.linking.size or coupling.any()):
            guess = warm_start(matrix, demand, period)
            if guess.values is not None and guess.duals is not None:
                self._centre, self._multipliers = guess.values[subproblem.linking], (-guess.duals[coupling]).clip(0)
        self._dual_radius = self._dual_scale * _FIRST_DUAL_RADIUS

    @staticmethod
    def applies_to(matrix: Matrix) -> bool:
        """A cut is the dual of a linear program, so the second stage can have no integer variable."""
        return not matrix.program.integer[matrix.second_stage].any()

    def solve(self, matrix: Matrix, options: SolverOptions) -> Solution:
        """An `infeasible` solution has the values that miss least, if the first stage's own rows can be met."""
        second_stage = matrix.second_stage
        if not np.array_equal(cost := matrix.program.cost[second_stage], self.subproblem.cost):
            self.subproblem.cost = cost
            self.forget_cuts()
        first_stage = matrix.program.part(matrix.program.touching(second_stage) == 0, ~second_stage)
        if (possible := replace(first_stage, cost=0 * first_stage.cost).solve(options)).values is None:
            return Solution(possible.status)
        linking = np.searchsorted(np.flatnonzero(~second_stage), self.subproblem.linking)
        master, self._unbounded = Master(first_stage, linking, self._cuts, cost_unit=self._cost_unit), False

        best, bound = self._search(master, options)
        while best and not best.feasible and self._penalty < self._highest_penalty:
            # Either the penalty is cheaper than a cure, or there is no cure.
            self._penalty *= _PENALTY_STEP
            best, bound = self._search(master, options)
        if best is None or not (best.feasible or options.seconds_left):
            return Solution("unbounded" if self._unbounded else "stopped", bound=bound)

        values, duals = np.zeros(len(second_stage)), np.zeros(len(matrix.program.row_upper))
        values[second_stage], values[~second_stage] = best.mean("second_stage"), best.mean("first_stage")
        duals[matrix.row_mask(*matrix.stages.coupling)] = -best.multipliers
        if not best.feasible:
            return Solution("infeasible", values)
        closed = relative_gap(best.cost, bound) <= options.gap
        return Solution("optimal" if closed else "stopped", values, best.cost, bound, duals)

    def set_limit(self, name: str, limit: float) -> None:
        self.subproblem.limits[self._rows_of[name]] = limit / self._base

    def pin(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Fix some columns of the second stage, whatever their bounds were."""
        self.subproblem.pin(columns, values / self._base)

    def forget_cuts(self) -> None:
        """Call this when the second stage may have become cheaper."""
        self._cuts.clear()

    def _search(self, master: Master, options: SolverOptions) -> tuple[ConvexCombination | None, float]:
        radius = self._size * _FIRST_RADIUS
        if not master.program.integer.any():
            return self._iterate(master, options, radius)
        # The cuts around the continuous optimum leave few integer points worth a look.
        relaxed, bound = self._iterate(master.relaxed(), replace(options, gap=max(options.gap, _RELAXED_GAP)), radius)
        best, tried = None, set()
        while relaxed is not None:
            lowest = master.minimise(options.share(0.25))
            bound = max(bound, lowest.bound)
            done = best is not None and (relative_gap(best.cost, bound) <= options.gap or not options.may_improve)
            if lowest.values is None or done or (integers := lowest.values[master.program.integer].tobytes()) in tried:
                break
            tried.add(integers)
            self._centre = master.linked(lowest.values)
            cutoff = best.cost - options.gap / 2 * abs(best.cost) if best else np.inf
            fixed = master.with_integers_fixed(lowest.values)
            combination, _ = self._iterate(fixed, options.share(0.5), radius / 4, cutoff)
            if combination and (best is None or combination.cost < best.cost):
                best = combination
        return best, bound

    def _iterate(
        self, master: Master, options: SolverOptions, radius: float, cutoff: float = np.inf
    ) -> tuple[ConvexCombination | None, float]:
        """Close the gap on a continuous master, or stop once its bound passes `cutoff`."""
        solutions: list[SubproblemSolution] = []
        best, bound = None, -np.inf
        point = np.asarray(replace(master, cuts=[]).project(self._centre))
        while len(solutions) < MAX_ITERATIONS and (solution := self._evaluate(master, point, options)) is not None:
            solutions.append(solution)
            bound = max(bound, master.minimise().bound)
            penalised = self._combine(solutions)
            served = [solution for solution in solutions if not solution.shortfall]
            combination = penalised if penalised.feasible or not served else self._combine(served)
            best = combination if combination.feasible else best
            logger.debug("iteration %d: cost %.0f, bound %.0f", len(self._cuts), penalised.cost, bound)
            if best and (relative_gap(best.cost, bound) <= options.gap or not options.may_improve):
                break
            if bound >= cutoff or relative_gap(penalised.cost, bound) <= 1e-8:
                return penalised, bound
            if np.abs(master.linked(point)).max(initial=0.0) > _UNBOUNDED * self._size and bound == -np.inf:
                self._unbounded = True
                return None, -np.inf

            incumbent = self._update_multipliers(solutions)
            centre = master.linked(incumbent.mean("first_stage"))
            if np.abs(centre - self._centre).max(initial=0.0) > _AT_EDGE * radius:
                radius *= _GROW
            elif not solution.shortfall:
                radius = max(radius * _SHRINK, self._size * _LEAST_RADIUS)
            self._centre = centre
            point = self._trust_region_step(master, radius, incumbent.cost, bound)
            if not solution.shortfall and options.gap < relative_gap(penalised.cost, bound) < _NEAR_GAP:
                point = (point + incumbent.mean("first_stage")) / 2
        return best, bound

    def _evaluate(self, master: Master, point: np.ndarray, options: SolverOptions) -> SubproblemSolution | None:
        if (solved := self.subproblem.solve(master.linked(point), self._multipliers, self._penalty, options)) is None:
            return None
        solution, cut = solved
        self._cuts.append(cut)
        cost = solution.cost + master.program.cost @ point + master.program.offset
        return replace(solution, first_stage=point, cost=cost)

    def _trust_region_step(self, master: Master, radius: float, cost: float, bound: float) -> np.ndarray:
        """The master's minimum around the best point; in a wider region if that promises too little."""
        wanted = min(0.05 * (cost - bound), 1e-4 * abs(cost)) if np.isfinite(bound) else -np.inf
        while True:
            step = master.minimise(centre=self._centre, radius=radius)
            if step.values is not None and (cost - step.cost >= wanted or radius > 1e3 * self._size):
                return step.values
            radius *= 2

    @property
    def _highest_multipliers(self) -> np.ndarray:
        """Missing a coupling row stays cheaper than missing a soft one."""
        return self._penalty / (20 * self._largest)

    def _combine(self, solutions: list[SubproblemSolution]) -> ConvexCombination:
        return cheapest_combination(solutions, self._penalty, 0 * self._multipliers, self._highest_multipliers)

    def _update_multipliers(self, solutions: list[SubproblemSolution]) -> ConvexCombination:
        """Take the duals of the best combination, within their trust region."""
        highest = np.minimum(self._multipliers + self._dual_radius, self._highest_multipliers)
        lowest = np.clip(self._multipliers - self._dual_radius, 0, highest)
        combination = cheapest_combination(solutions, self._penalty, lowest, highest)
        at_edge = np.abs(combination.multipliers - self._multipliers) > 0.99 * self._dual_radius
        radius = self._dual_radius * np.where(at_edge, _GROW, _SHRINK)
        self._dual_radius = np.maximum(radius, self._dual_scale * _LEAST_DUAL_RADIUS)
        self._multipliers = combination.multipliers
        return combination
