"""Elastic programming: which rows of an infeasible program have to give way, and by how much.

Some rows get a slack, and the sum of the slacks is minimised. Unlike an irreducible subsystem, that gives an amount.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from pypsa_mgplan.solvers.program import Program, SolverOptions

MISSED = 1e-6  # ten times the solver's own tolerance


class Violation(NamedTuple):
    """By row: how far it is from its limits, and how far above the upper one."""

    missed: np.ndarray
    surplus: np.ndarray

    def times(self, row_unit: np.ndarray) -> Self:
        """In the model's own units, and without what lies within the solver's tolerance."""
        return type(self)(*(np.where(amount > MISSED, amount * row_unit, 0.0) for amount in self))

    @classmethod
    def of(cls, program: Program, values: np.ndarray) -> Self:
        activity = program.matrix @ values[: len(program.cost)]
        surplus = (activity - program.row_upper).clip(0)
        return cls((program.row_lower - activity).clip(0) + surplus, surplus)


def least_violation(program: Program, rows: np.ndarray, soft: np.ndarray, options: SolverOptions) -> Violation | None:
    """Among `rows`, miss the `soft` ones as little as can be. None if they need not be missed, or that is no cure."""
    if not soft.any():
        return None
    part = replace(program, cost=0 * program.cost, offset=0.0).part(rows, slice(None))
    slack = part.slack(soft[rows])
    solution = part.with_columns(slack, np.ones(slack.shape[1])).solve(options)
    return Violation.of(program, solution.values) if solution.values is not None and solution.cost > MISSED else None
