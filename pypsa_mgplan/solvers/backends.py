"""A program handed through linopy to a solver other than HiGHS."""

import locale
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import linopy
import numpy as np

from pypsa_mgplan.errors import NoPlanError
from pypsa_mgplan.solvers.algebra import expression, numbered
from pypsa_mgplan.solvers.program import Program, Solution, SolverOptions, Status, cost_unit


class Dialect(NamedTuple):
    """What linopy leaves to each solver: the names of its options, and where it keeps its bound."""

    gap: str
    seconds: str
    options: dict[str, object]
    bound: Callable[[linopy.Model], float]


# The tolerance is tightened to that of HiGHS, which the checks expect.
DIALECTS = {
    "scip": Dialect(
        "limits/gap",
        "limits/time",
        {"display/verblevel": 0, "numerics/feastol": 1e-7},
        lambda m: m.solver_model.getDualbound(),
    ),
    "gurobi": Dialect(
        "MIPGap", "TimeLimit", {"OutputFlag": 0, "FeasibilityTol": 1e-7}, lambda m: m.solver_model.ObjBound
    ),
}
_ENDLESS = 1e20  # what solvers take for infinity


def solve_through_linopy(program: Program, options: SolverOptions) -> Solution:
    """As `Program.solve`, on `options.solver`. It gives no duals, which SCIP's presolve spoils."""
    if not options.seconds_left:
        return Solution("stopped")
    # linopy drops a row without any variable, whether it is met or not.
    if not program.holds(np.zeros(len(program.cost)), np.diff(program.matrix.indptr) == 0):
        return Solution("infeasible")
    unit = cost_unit(program.cost)
    dialect, (m, labels) = DIALECTS[options.solver], _model_of(program.in_units_of(unit))
    limits = {dialect.gap: options.gap, dialect.seconds: min(options.seconds_left, _ENDLESS)}
    try:
        with _plain_numbers():
            _, condition = m.solve(options.solver, progress=False, **dialect.options, **limits)
    except Exception as error:  # each solver raises its own, for a licence or for a solution that it lacks
        if not options.seconds_left:
            return Solution("stopped")
        raise NoPlanError(f"{options.solver} failed, so no plan was found: {error}") from error

    if condition == "infeasible_or_unbounded" and program.cost.any():
        feasible = solve_through_linopy(replace(program, cost=np.zeros_like(program.cost)), options)
        return Solution("unbounded" if feasible.values is not None else feasible.status)
    if condition in ("infeasible", "infeasible_or_unbounded", "unbounded"):
        return Solution("unbounded" if condition == "unbounded" else "infeasible")
    if condition not in ("optimal", "time_limit"):
        raise NoPlanError(f"{options.solver} failed ({condition}), so no plan was found. Try solver.name: highs.")

    status: Status = "optimal" if condition == "optimal" else "stopped"
    values = np.concatenate([variable.solution.to_numpy().ravel() for _, variable in m.variables.items()])[labels]
    if not np.isfinite(values).all():
        return Solution("stopped")
    cost = float(program.cost @ values + program.offset)
    if not program.integer.any():
        # Stopped early, a linear program's values need not be feasible.
        return Solution(status, values, cost, cost) if status == "optimal" else Solution(status)
    bound = dialect.bound(m)
    values = np.where(program.integer, values.round(), values)
    return Solution(status, values, cost, unit * bound if abs(bound) < _ENDLESS else -np.inf)


def _model_of(program: Program) -> tuple[linopy.Model, np.ndarray]:
    """The model, and the label of each of the program's columns in it."""
    m, labels = linopy.Model(), np.zeros(len(program.cost), int)
    for name, chosen in (("real", ~program.integer), ("whole", program.integer)):
        if chosen.any():
            index = numbered(name, int(chosen.sum()))
            variable = m.add_variables(
                program.lower[chosen], program.upper[chosen], [index], name, integer=name == "whole"
            )
            labels[chosen] = variable.labels.to_numpy()
    # linopy takes no constant in an objective, and the gap is relative to the whole cost.
    one = m.add_variables(1, 1, name="one")
    terms = np.append(program.cost, program.offset), np.append(labels, one.labels.item())
    m.add_objective(expression(m, terms[0][None], terms[1][None], np.zeros(1), [numbered("objective", 1)]).sum())
    _add_rows(m, program, labels)
    return m, labels


def _add_rows(m: linopy.Model, program: Program, labels: np.ndarray) -> None:
    """In groups of like length, since linopy pads each row to the longest of its group."""
    matrix, equal = program.matrix, program.row_lower == program.row_upper
    length = np.diff(matrix.indptr)
    group = np.frexp(length)[1]
    for sign, limit, of_sign in (
        ("=", program.row_lower, equal),
        (">=", program.row_lower, ~equal),
        ("<=", program.row_upper, ~equal),
    ):
        wanted = of_sign & np.isfinite(limit) & (length > 0)
        for size in np.unique(group[wanted]):
            rows = np.flatnonzero(wanted & (group == size))
            place = np.arange(length[rows].max())
            held = place < length[rows, None]
            entry = np.where(held, matrix.indptr[rows, None] + place, 0)
            terms = np.where(held, matrix.data[entry], 0.0), np.where(held, labels[matrix.indices[entry]], -1)
            m.add_constraints(expression(m, *terms, -limit[rows], [numbered("row", len(rows))]), sign, 0)


@contextmanager
def _plain_numbers() -> Iterator[None]:
    """pyscipopt fails to restore a locale such as C.UTF-8, which other libraries switch to as they load."""
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)
