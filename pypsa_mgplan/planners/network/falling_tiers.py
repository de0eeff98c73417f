"""A long series under falling tiers, whose integer program would not end in time.

Fixing the tier that each month reaches gives a linear program that never understates the bill, and whose solution
chooses the next tiers: the convex-concave procedure. It starts from the tiers of the continuous relaxation, whose
optimum is the bound, from those of the load, and from the first tiers, which value a saving most.
"""

from dataclasses import replace

import numpy as np

from pypsa_mgplan.model.constraints.tariff import REACHED, tiers_reached
from pypsa_mgplan.model.costs import net_import
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.solvers.benders.decomposition import Benders
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Solution, SolverOptions, relative_gap

_ROUGH_GAP = 1e-3  # is enough for a bound that is not tight, and to tell the starts apart


def with_tiers_relaxed(matrix: Matrix) -> Matrix:
    if REACHED not in matrix:
        return matrix
    return matrix.with_program(integer=matrix.program.integer & ~matrix.column_mask(REACHED))


def solve_by_tiers(problem: Problem, matrix: Matrix, options: SolverOptions) -> Solution:
    billing, relaxed = problem.billing, with_tiers_relaxed(matrix)
    assert billing is not None
    benders = Benders(relaxed, problem.total_load, problem.steps_per_day)
    rough = replace(options, gap=max(options.gap, _ROUGH_GAP))
    if (lowest := benders.solve(relaxed, rough)).values is None or lowest.status == "infeasible":
        return lowest
    columns, tried = matrix.columns(REACHED).to_numpy(), set[bytes]()

    def reached_by(values: np.ndarray) -> np.ndarray:
        return tiers_reached(problem, billing, net_import(matrix.read("Generator-p", values)))

    def descend(reached: np.ndarray, options: SolverOptions, best: Solution) -> Solution:
        while reached.tobytes() not in tried and (best.values is None or options.may_improve):
            tried.add(reached.tobytes())
            benders.pin(columns, reached * matrix.base)
            benders.forget_cuts()
            if (solution := benders.solve(relaxed, options)).values is None or solution.status == "infeasible":
                break
            best, reached = min(best, solution, key=lambda found: found.cost), reached_by(solution.values)
        return best

    best = Solution("stopped")
    for start in reached_by(lowest.values), tiers_reached(problem, billing, problem.total_load), np.zeros(len(columns)):
        if relative_gap(best.cost, lowest.bound) > options.gap:
            best = descend(start, rough, best)
    if best.values is not None:
        tried.clear()
        best = descend(reached_by(best.values), options, best)
    best = replace(best, bound=lowest.bound)
    if (
        problem.network.storage_units.empty
        and relative_gap(best.cost, best.bound) > options.gap
        and options.may_improve
    ):
        # Without storage the steps hardly depend on each other, so the integer program is within reach.
        exact = matrix.program.solve(options, start=best.values)
        best = replace(min(best, exact, key=lambda found: found.cost), bound=max(best.bound, exact.bound))
    return replace(best, status="optimal" if relative_gap(best.cost, best.bound) <= options.gap else "stopped")
