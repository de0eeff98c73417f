"""The master problem of the cutting planes: the design's own rows, and planes under the cost of operation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.planners.program import EXACT, Effort, Program, Solution


@dataclass(frozen=True, eq=False)
class Master:
    """`sizes` are the columns that operation depends on. A plane is its slope by size, then its value at zero."""

    program: Program
    sizes: np.ndarray
    planes: list[np.ndarray]

    def relaxed(self) -> "Master":
        return replace(self, program=self.program.relaxed())

    def with_whole_units(self, design: np.ndarray) -> "Master":
        """With every integer fixed as in `design`."""
        program = self.program
        lower, upper = (np.where(program.integer, design, bound) for bound in (program.lower, program.upper))
        return replace(self, program=replace(program.relaxed(), lower=lower, upper=upper))

    def lowest(self, effort: Effort = EXACT, centre: np.ndarray | None = None, radius: float = np.inf) -> Solution:
        """The cheapest design by the planes, with its sizes within `radius` of `centre`."""
        program = self.program
        if centre is not None:
            lower, upper = program.lower.copy(), program.upper.copy()
            own = lower[self.sizes], upper[self.sizes]
            lower[self.sizes], upper[self.sizes] = np.clip(centre - radius, *own), np.clip(centre + radius, *own)
            program = replace(program, lower=lower, upper=upper)

        planes = np.array(self.planes)
        rows = np.zeros((len(planes), len(program.cost) + 1))
        rows[:, self.sizes], rows[:, -1] = -planes[:, :-1], 1.0
        # Steep planes are scaled down, so that the solver's absolute tolerances mean the same for all.
        scale = np.abs(rows).max(axis=1).clip(1e3) / 1e3
        solution = (
            program.with_columns(sparse.csr_array((len(program.row_upper), 1)), np.ones(1), -np.inf)
            .with_rows(rows / scale[:, None], planes[:, -1] / scale, np.full(len(planes), np.inf))
            .solve(effort)
        )
        return solution if solution.values is None else replace(solution, values=solution.values[:-1])

    def nearest(self, sizes: np.ndarray) -> np.ndarray:
        """The design whose sizes are closest to these."""
        program, width = self.program, len(self.program.cost)
        at_sizes = sparse.eye_array(width, format="csr")[self.sizes]
        wanted = replace(program, cost=np.zeros(width)).with_rows(at_sizes, sizes, sizes)
        slack = wanted.slack(np.arange(len(wanted.row_upper)) >= len(program.row_upper))
        return np.asarray(wanted.with_columns(slack, np.ones(slack.shape[1])).solve(EXACT).values)[:width]
