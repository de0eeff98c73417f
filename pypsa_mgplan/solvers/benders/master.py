"""The master problem of a Benders decomposition.

    min c x + Σ_k θ_k,  with x in its own rows, and y the linking variables among x
    θ_k ≥ a + g y       an optimality cut of subproblem k
    0 ≥ a + g y         a feasibility cut

Plain Benders jumps between far corners. Two stabilisations keep it near the best point: a trust region, in `minimise`,
and the level method, in `project`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from pypsa_mgplan.solvers.program import EXACT, Program, Solution, SolverOptions

_STEEPEST = 1e3  # a steeper cut is scaled down, so that the solver's absolute tolerances mean the same for all
_NEGLIGIBLE = 1e-9  # HiGHS drops smaller coefficients itself, with a warning


class Cut(NamedTuple):
    constant: float
    gradient: np.ndarray  # by linking variable
    subproblem: int | None = 0  # None for a feasibility cut


@dataclass(frozen=True, eq=False)
class Master:
    """The linking variables are the columns `linking`, each times its `unit`. θ is counted in `cost_unit`."""

    program: Program
    linking: np.ndarray
    cuts: list[Cut]
    unit: np.ndarray | float = 1.0
    subproblems: int = 1
    cost_unit: float = 1.0

    def relaxed(self) -> Self:
        return replace(self, program=self.program.relaxed())

    def with_integers_fixed(self, values: np.ndarray) -> Self:
        program = self.program
        lower, upper = (np.where(program.integer, values, bound) for bound in (program.lower, program.upper))
        return replace(self, program=replace(program.relaxed(), lower=lower, upper=upper))

    def linked(self, values: np.ndarray) -> np.ndarray:
        return self.unit * values[self.linking]

    def minimise(
        self,
        options: SolverOptions = EXACT,
        centre: np.ndarray | None = None,
        radius: float = np.inf,
        **settings: object,
    ) -> Solution:
        """The cheapest point by the cuts, within the trust region. Without one, its `bound` is a lower bound."""
        program = self._with_cuts()
        if centre is not None:
            lower, upper = program.lower.copy(), program.upper.copy()
            limits = lower[self.linking], upper[self.linking]
            lower[self.linking] = np.clip((centre - radius) / self.unit, *limits)
            upper[self.linking] = np.clip((centre + radius) / self.unit, *limits)
            program = replace(program, lower=lower, upper=upper)
        solution = program.solve(options, None, **settings)
        values = None if solution.values is None else solution.values[: len(self.program.cost)]
        return Solution(solution.status, values, self.cost_unit * solution.cost, self.cost_unit * solution.bound)

    def project(
        self, centre: np.ndarray, level: float = np.inf, options: SolverOptions = EXACT, **settings: object
    ) -> np.ndarray | None:
        """The point nearest to `centre`, in the sum of distances, whose cost by the cuts is at most `level`."""
        program = self._with_cuts()
        if np.isfinite(level):
            most = np.array([level / self.cost_unit - program.offset])
            program = program.with_rows(program.cost[None], np.array([-np.inf]), most)
        picking = sparse.eye_array(len(program.cost), format="csr")[self.linking]
        rows = sparse.diags_array(self.unit * np.ones(len(centre))) @ picking
        program = replace(program, cost=0 * program.cost, offset=0.0).with_rows(rows, centre, centre)
        distance = program.slack(np.arange(len(program.row_upper)) >= len(program.row_upper) - len(centre))
        values = program.with_columns(distance, np.ones(distance.shape[1])).solve(options, None, **settings).values
        return None if values is None else values[: len(self.program.cost)]

    def _with_cuts(self) -> Program:
        program, width = self.program.in_units_of(self.cost_unit), len(self.program.cost)
        costs_to_go = sparse.csr_array((len(program.row_upper), self.subproblems))
        rows, upper = np.zeros((len(self.cuts), width + self.subproblems)), np.zeros(len(self.cuts))
        for number, (constant, gradient, subproblem) in enumerate(self.cuts):
            steepness = np.abs(gradient).max(initial=0.0)
            scale = (
                (steepness or abs(constant) or 1.0)
                if subproblem is None
                else max(steepness / _STEEPEST, self.cost_unit)
            )
            rows[number, self.linking], upper[number] = gradient * self.unit / scale, -constant / scale
            if subproblem is not None:
                rows[number, width + subproblem] = -self.cost_unit / scale
        rows[np.abs(rows) <= _NEGLIGIBLE] = 0.0
        return program.with_columns(costs_to_go, np.ones(self.subproblems), -np.inf).with_rows(
            rows, np.full(len(upper), -np.inf), upper
        )
