"""A first guess at sizes and prices, from the program on a sample of its days."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.planners.program import EXACT, Matrix, Solution

_STEPS = 720


def first_guess(matrix: Matrix, load: np.ndarray, steps_per_day: int) -> Solution:
    """Let each sampled day stand in for those up to the next one. The day of peak load is among them.

    The values and duals are by column and row of the whole program. The cost is no bound.
    """
    day = np.arange(len(load)) // steps_per_day
    spread = np.linspace(0, day[-1], max(_STEPS // steps_per_day, 12), endpoint=False).astype(int)
    sampled = np.union1d(spread, day[load.argmax()] + np.arange(2))
    stand_in = np.arange(len(load)) - (day - sampled[np.searchsorted(sampled, day, side="right") - 1]) * steps_per_day

    program = matrix.program.relaxed()
    kept, merged_into = np.unique(matrix.same_at_step(stand_in), return_inverse=True)
    merging = sparse.csr_array((np.ones(len(merged_into)), (np.arange(len(merged_into)), merged_into)))
    row_step = matrix.row_steps()
    rows = (row_step < 0) | (stand_in[row_step] == row_step)
    sample = replace(program.part(rows, kept), cost=program.cost @ merging, matrix=program.matrix[rows] @ merging)

    solution = sample.solve(EXACT)
    if solution.values is None or solution.duals is None:
        return Solution(solution.status)
    duals = np.zeros(len(rows))
    duals[rows] = solution.duals
    return Solution(solution.status, solution.values[merged_into], duals=duals)
