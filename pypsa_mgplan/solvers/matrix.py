"""A linopy model as a program, with the places of its named variables and constraints."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from pypsa_mgplan.solvers.program import Program


class Stages(NamedTuple):
    """How a decomposition takes a model apart. Each entry holds the starts of names."""

    second_stage: tuple[str, ...] = ()  # variables of the subproblem, beside all that have a snapshot
    coupling: tuple[str, ...] = ()  # upper limits that span the snapshots
    soft: tuple[str, ...] = ()  # rows that a poor first stage may force the subproblem to miss


ONE_STAGE = Stages()


class PerUnit(NamedTuple):
    """Continuous variables and all rows are counted in this `base`, except those whose names start as listed."""

    base: float = 1.0
    dimensionless: tuple[str, ...] = ()


AS_BUILT = PerUnit()


class Matrix:
    """The `program` is per unit, so that its tolerances are shares of the base. Its costs stay in money."""

    def __init__(
        self,
        m: linopy.Model,
        offset: float = 0.0,
        stages: Stages = ONE_STAGE,
        per_unit: PerUnit = AS_BUILT,
        integer_tolerance: float = Program.integer_tolerance,
    ) -> None:
        arrays, self.stages, self.base = m.matrices, stages, per_unit.base
        self._variables = {name: variable.labels for name, variable in m.variables.items()}
        self._constraints = {name: constraint.labels for name, constraint in m.constraints.items()}
        self._column_labels, self._row_labels = arrays.vlabels, arrays.clabels

        integer = arrays.vtypes != "C"
        self.column_unit = columns = np.where(integer | self.column_mask(*per_unit.dimensionless), 1.0, self.base)
        self.row_unit = rows = np.where(self.row_mask(*per_unit.dimensionless), 1.0, self.base)
        matrix, limit = sparse.csr_array(arrays.A, dtype=float), arrays.b / rows
        matrix.data = matrix.data * columns[matrix.indices] / rows.repeat(np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        self.program = Program(
            arrays.c * columns, arrays.lb / columns, arrays.ub / columns, integer, matrix,
            np.where(arrays.sense == "<", -np.inf, limit), np.where(arrays.sense == ">", np.inf, limit), offset,
            integer_tolerance,
        )  # fmt: skip

    def __contains__(self, name: str) -> bool:
        return name in self._variables or name in self._constraints

    def with_program(self, **changes: Any) -> Matrix:
        """The same rows and columns, with other costs, bounds or integers."""
        changed = copy(self)
        changed.program = replace(self.program, **changes)
        return changed

    @property
    def constraint_names(self) -> list[str]:
        return list(self._constraints)

    @property
    def second_stage(self) -> np.ndarray:
        """Marks the columns of the subproblem."""
        return self.column_mask(*self.stages.second_stage, dimension="snapshot")

    def columns(self, name: str) -> xr.DataArray:
        """The column of each entry of a variable."""
        labels = self._variables[name]
        return labels.copy(data=np.searchsorted(self._column_labels, labels.to_numpy()))

    def read(self, name: str, values: np.ndarray) -> Any:
        """A variable's values in the model's own units, as a pandas object."""
        columns = self.columns(name)
        return columns.copy(data=values[(at := columns.to_numpy())] * self.column_unit[at]).to_pandas()

    def row_steps(self) -> np.ndarray:
        """For each row: its step, or -1 if it has none."""
        step = np.full(self._row_labels.max() + 2, -1)
        for labels in self._constraints.values():
            if "snapshot" in labels.dims:
                rows = labels.transpose(..., "snapshot").to_numpy()
                step[rows.clip(-1, len(step) - 1)] = labels.indexes["snapshot"]
        return step[self._row_labels]

    def same_at_step(self, stand_in: np.ndarray) -> np.ndarray:
        """For each column: that of the same variable at step `stand_in[step]`."""
        target = np.arange(len(self._column_labels))
        for name, labels in self._variables.items():
            if labels.sizes.get("snapshot") == len(stand_in):
                columns = self.columns(name).transpose("snapshot", ...).to_numpy()
                target[columns] = columns[stand_in]
        return target

    def column_mask(self, *prefixes: str, dimension: str | None = None) -> np.ndarray:
        """The columns of the variables whose names start with a prefix, or that have the dimension."""
        chosen = [v for name, v in self._variables.items() if name.startswith(prefixes) or dimension in v.dims]
        return _among(self._column_labels, chosen)

    def row_mask(self, *names: str, exact: bool = False) -> np.ndarray:
        """The rows of the constraints whose names start with one of these, or are `exact`ly one."""
        chosen = [c for name, c in self._constraints.items() if (name in names if exact else name.startswith(names))]
        return _among(self._row_labels, chosen)


def _among(labels: np.ndarray, arrays: list[xr.DataArray]) -> np.ndarray:
    return np.isin(labels, np.concatenate([[-1], *(array.to_numpy().ravel() for array in arrays)]))
