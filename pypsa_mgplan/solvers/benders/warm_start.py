"""A first centre and first multipliers for the Benders decomposition, from the program on a sample of its periods."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import EXACT, Solution

_STEPS = 720  # in the sample: a twelfth of an hourly year solves in a fraction of a second


def warm_start(matrix: Matrix, demand: np.ndarray, period: int) -> Solution:
    """Let each sampled period stand in for those up to the next one. That of the highest demand is among them.

    The values and duals are by column and row of the whole program. The cost is no bound.
    """
    number = np.arange(len(demand)) // period
    spread = np.linspace(0, number[-1], max(_STEPS // period, 12), endpoint=False).astype(int)
    sampled = np.union1d(spread, number[demand.argmax()] + np.arange(2))
    stand_in = np.arange(len(demand)) - (number - sampled[np.searchsorted(sampled, number, side="right") - 1]) * period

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
