"""Why no plan exists: let one family of constraints give way at a time, and say which had to, and by how much."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_mgplan.grid.islands.formations import Island
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.islanding.diagnosis import congested_island, short_island
from pypsa_mgplan.requirements.size_limits import size_limits
from pypsa_mgplan.solvers.infeasibility import Violation, least_violation
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Solution, SolverOptions

_CONFLICT = "The requirements conflict with each other or with the limits on sizes. Relax them one at a time."


def why_no_plan(
    problem: Problem,
    matrix: Matrix,
    solution: Solution,
    islands: Sequence[Island],
    congested: Sequence[Island],
    pairs: np.ndarray,
    options: SolverOptions,
) -> str:
    """`solution.values`, if there are any, miss the limits on operation least."""
    program, options = matrix.program, replace(options, gap=0.01)
    on_design = program.touching(matrix.second_stage) == 0
    critical_demand = (
        [f"Islanding-{quantity.name}" for quantity in problem.guarantee.quantities] if problem.guarantee else []
    )
    capacity, islanding = matrix.row_mask(*critical_demand, exact=True), matrix.row_mask("Islanding-")
    counted = matrix.row_mask("Islanding-counted")
    floors, forming = _of_requirements(problem, matrix) & on_design, matrix.row_mask("Site-forming")

    if _least_violation(matrix, on_design & ~islanding & ~floors, forming, options):
        return (
            f"With no grid, the grid-forming units at bus '{problem.grid_bus}' cannot be large enough to hold the "
            f"voltage and give the reactive power. Set another grid.bus, or {size_limits(problem)}."
        )
    if values := _least_violation(matrix, on_design & ~islanding, floors, options):
        return _most_missed(problem, matrix, values)
    if values := _least_violation(matrix, on_design & (capacity | counted | ~islanding), capacity, options):
        return short_island(
            problem, islands, [values.missed[matrix.row_mask(name, exact=True)] for name in critical_demand]
        )
    ratings, drops = matrix.row_mask("Islanding-rating"), matrix.row_mask("Islanding-voltage_drop")
    if congested and (values := _least_violation(matrix, on_design, ratings | drops, options)):
        return congested_island(problem, congested, values.missed[drops], values.missed[ratings])
    return _operation(problem, matrix, solution, pairs, options)


def _operation(problem: Problem, matrix: Matrix, solution: Solution, pairs: np.ndarray, options: SolverOptions) -> str:
    program, everything = matrix.program, np.ones(len(matrix.program.row_upper), bool)
    balance, network, annual = (
        matrix.row_mask("Bus-nodal_balance"),
        matrix.row_mask("Network-limit"),
        _of_requirements(problem, matrix),
    )
    miss = Violation.of(program, solution.values).times(matrix.row_unit) if solution.values is not None else None
    for rows, soft in ((~network & ~annual, balance), (~annual, network), (everything, annual)):
        miss = miss or _least_violation(matrix, rows, soft, options)
    if miss is None:
        return _CONFLICT

    if (missed := miss.missed[balance]).max() > 0:
        step = int(missed.argmax())
        amount, more = f"{1e3 * missed[step]:,.1f} kW at {problem.when(step)}", np.count_nonzero(missed > 0) - 1
        if miss.surplus[balance][step] > 0:
            return f"Generation that must run exceeds what can be used by {amount}. Allow export or storage."
        return (
            f"At best, supply falls short by {amount}, and at {more:,} more steps. "
            f"Price shedding with unserved_per_kwh, raise grid.capacity_kw, or {size_limits(problem)}."
        )
    if network.any() and (missed := miss.missed[network]).max() > 0 and problem.limits is not None:
        step, limit = pairs[missed.argmax()]
        return (
            f"No siting keeps {problem.limits.describe(limit)} at {problem.when(step)}; "
            f"about {1e3 * missed.max():,.0f} kW of relief is missing. "
            "If the feeder is out of limits today, set existing_violations to tolerate. "
            f"Otherwise widen voltage_limits, raise the rating, or {size_limits(problem)}."
        )
    return _most_missed(problem, matrix, miss)


def _of_requirements(problem: Problem, matrix: Matrix) -> np.ndarray:
    return matrix.row_mask(*(requirement.constraint for requirement in problem.requirements))


def _most_missed(problem: Problem, matrix: Matrix, violation: Violation) -> str:
    missed = [violation.missed[matrix.row_mask(requirement.constraint)] for requirement in problem.requirements]
    if not any(rows.any() for rows in missed):
        return _CONFLICT
    worst = int(np.argmax([rows.sum() for rows in missed]))
    return f"{problem.requirements[worst].explain(missed[worst], problem)}, or {size_limits(problem)}."


def _least_violation(matrix: Matrix, rows: np.ndarray, soft: np.ndarray, options: SolverOptions) -> Violation | None:
    violation = least_violation(matrix.program, rows, soft, options)
    return None if violation is None else violation.times(matrix.row_unit)
