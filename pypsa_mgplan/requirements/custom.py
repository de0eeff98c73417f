"""The user's own `extra_functionality` in the planner.

The planner's models pool, split and fix the user's assets, so the function cannot be called on them. It is called on
the study's network with a model that has only PyPSA's variables. Its rows are then rewritten in the variables of
whichever model is being solved, and are evaluated on the finished plan for the audit.
"""

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import UNITS
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.requirements.base import ExtraFunctionality, StudyRequirement
from pypsa_mgplan.solvers.algebra import expression, numbered, over, product
from pypsa_mgplan.solvers.infeasibility import least_violation
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import EXACT

CUSTOM = "Custom-"
_DISPATCH = {"Generator": ("p",), "StorageUnit": ("p_dispatch", "p_store", "state_of_charge")}
_SHARED = [f"{component}-{name}" for component in UNITS for name in ("p_nom", *_DISPATCH[component])]
_COST, _OWN = "Objective-cost", f"{CUSTOM}variable"
_CURE = "Use it in your own n.optimize()."


class Custom(StudyRequirement):
    key = check = "extra_functionality"
    constraint = CUSTOM

    def __init__(self, function: ExtraFunctionality, problem: Problem) -> None:
        self.function = function
        self._matrices: list[tuple[pypsa.Network, Matrix]] = []
        self.has_integers = bool(self._matrix(problem).program.integer.any())

    @classmethod
    def add_to(cls, problem: Problem, study: Study, inputs: Inputs) -> Problem:
        if inputs.extra_functionality is None:
            return problem
        custom = cls(inputs.extra_functionality, problem)
        # These dispatch a design by a decomposition, or stack several years.
        refused = {
            "power_flow: distflow, the default on a feeder": study.power_flow == "distflow",
            "design": study.design is not None,
            "islanding.ride_through": study.islanding is not None and study.islanding.ride_through,
        }
        if study.horizon is not None:
            raise InputError("extra_functionality does not combine with horizon. Remove one of the two.")
        for name in (name for name, is_used in refused.items() if is_used and custom.has_integers):
            raise InputError(f"extra_functionality has integer variables, which do not combine with {name}. {_CURE}")
        if custom.has_integers and study.typical_days != "all":
            inputs.notes.append("extra_functionality has integer variables, so every step is planned, as one program.")
        return replace(problem, requirements=(*problem.requirements, custom))

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        self.function(n, snapshots)

    def define(self, n: pypsa.Network, problem: Problem) -> None:
        matrix, m = self._matrix(problem), n.model
        program, added = matrix.program, ~matrix.column_mask(*_SHARED, _COST)
        rows, labels, fixed = [], [], np.zeros(len(added))
        for name, columns, assets in _places(matrix, n, problem):
            if name.endswith("p_nom"):
                static = n.c[name.partition("-")[0]].static.loc[assets]
                np.add.at(fixed, columns, static.p_nom.where(~static.p_nom_extendable, 0.0))
                columns, assets = columns[static.p_nom_extendable], assets[static.p_nom_extendable]
            if len(assets):
                rows.append(columns.ravel())
                labels.append(m[name].labels.sel(name=assets).transpose(..., "name").to_numpy().ravel())
        for integer in (False, True):
            if len(columns := np.flatnonzero(added & (program.integer == integer))):
                index = numbered(f"custom_{'integer' if integer else 'continuous'}", len(columns))
                bounds = over(program.lower[columns], index), over(program.upper[columns], index)
                rows.append(columns)
                labels.append(m.add_variables(*bounds, name=f"{_OWN}-{index.name}", integer=integer).labels.to_numpy())

        column, label = np.concatenate(rows), np.concatenate(labels)
        substitution = sparse.csr_array(
            (np.ones(len(label)), (column, np.arange(len(label)))), (len(added), len(label))
        )
        variables = expression(m, np.ones((len(label), 1)), label[:, None], 0.0 * label, [numbered("term", len(label))])
        for number, name in enumerate(matrix.constraint_names):
            chosen = matrix.row_mask(name, exact=True)
            # As upper limits whose largest coefficient is 1, so that a penalty on missing them means something.
            signed = sparse.vstack([program.matrix[chosen], -program.matrix[chosen]], format="csr")
            upper = np.append(program.row_upper[chosen], -program.row_lower[chosen]) - signed @ fixed
            largest = abs(signed := signed @ substitution).max(axis=1).toarray().ravel()
            if len(kept := np.flatnonzero(np.isfinite(upper) & (largest > 0))):
                index, scale = numbered(f"custom_{number}", len(kept)), 1 / largest[kept]
                total = product(sparse.diags_array(scale) @ signed[kept], variables, "term", index)
                m.add_constraints(total <= over(scale * upper[kept], index), name=f"{CUSTOM}{name}")

    def missed(self, problem: Problem, n: pypsa.Network) -> pd.Series:
        """By constraint: how far a planned network misses it at worst, over the size of that row's terms."""
        matrix = self._matrix(problem)
        program, shared = matrix.program, matrix.column_mask(*_SHARED, _COST)
        values = np.zeros(len(shared))
        for name, columns, assets in _places(matrix, n, problem):
            component, _, attribute = name.partition("-")
            table = n.c[component].static if attribute == "p_nom" else n.c[component].dynamic
            np.add.at(values, columns, table[attribute][assets].to_numpy(float))
        # Each row over the size of its terms, in the function's own variables alone.
        least = abs(program.matrix).max(axis=1).toarray().ravel() * problem.base_mw
        size, used = np.maximum(abs(program.matrix) @ np.abs(values), least).clip(1e-12), program.matrix @ values
        rows = sparse.diags_array(1 / size) @ program.matrix @ sparse.diags_array(1.0 * ~shared)
        lower, upper = ((limit - used) / size for limit in (program.row_lower, program.row_upper))
        every = np.ones(len(used), bool)
        violation = least_violation(
            replace(program, matrix=rows, row_lower=lower, row_upper=upper), every, every, EXACT
        )
        missed = 0 * size if violation is None else violation.missed
        names = matrix.constraint_names
        return pd.Series([missed[matrix.row_mask(name, exact=True)].max(initial=0.0) for name in names], names)

    def _matrix(self, problem: Problem) -> Matrix:
        for network, matrix in self._matrices:
            if network is problem.network:
                return matrix
        self._matrices = [*self._matrices[-2:], (problem.network, _rows_of(self.function, problem))]
        return self._matrices[-1][1]


def _rows_of(function: ExtraFunctionality, problem: Problem) -> Matrix:
    n, m = problem.network.copy(), linopy.Model()
    sites = problem.units[problem.units.extendable].groupby("prototype").bus
    for component in UNITS:
        static = n.c[component].static
        # A technology that may be built at several buses is one asset, and stands at none of them.
        static["bus"] = sites.first().where(sites.size() == 1, "").reindex(static.index).fillna(static.bus)
        if len(extendable := static.index[static.p_nom_extendable]):
            m.add_variables(coords=[extendable.rename("name")], name=f"{component}-p_nom")
        for name in _DISPATCH[component] if len(static) else ():
            m.add_variables(
                coords=[n.snapshots.rename("snapshot"), static.index.rename("name")], name=f"{component}-{name}"
            )
    m.add_objective(1 * (cost := m.add_variables(name=_COST)))
    m.add_constraints(cost == 0, name=_COST)
    n._model = m
    try:
        function(n, n.snapshots)
    except KeyError as error:
        raise InputError(
            f"extra_functionality asks for {error}, which the planner's model does not have. It has the variables "
            f"{', '.join(name for name in _SHARED if name in m.variables)}, for "
            f"{listing([*n.generators.index, *n.storage_units.index])}. Use those, or your own n.optimize()."
        ) from error

    for name in set(_SHARED).intersection(m.variables):
        for side, sign in (("lower", ">="), ("upper", "<=")):
            if (bounded := np.isfinite(bound := getattr(m[name], side))).any():
                m.add_constraints(1 * m[name], sign, bound.where(bounded, 0), name=f"{name}-{side}", mask=bounded)
    matrix = Matrix(m)
    if (
        m.objective.is_quadratic
        or m.objective.sense != "min"
        or (matrix.program.cost != matrix.column_mask(_COST)).any()
    ):
        raise InputError(f"extra_functionality changes the objective, and mg.plan takes only constraints. {_CURE}")
    if len(m.variables.sos) or len(m.variables.semi_continuous) or len(m.constraints.indicator):
        raise InputError(f"extra_functionality has SOS, indicator or semi-continuous terms. {_CURE}")
    return matrix


def _places(matrix: Matrix, n: pypsa.Network, problem: Problem) -> list[tuple[str, np.ndarray, pd.Index]]:
    """For each of PyPSA's variables: the assets of `n` that make it up, and for each the columns that it adds to."""
    units, places = problem.units, []
    prototype_of = dict(zip([*units["name"], *units.asset], [*units.prototype] * 2, strict=True))
    for name in filter(matrix.__contains__, _SHARED):
        columns, assets = matrix.columns(name), n.c[name.partition("-")[0]].static.index
        prototypes = pd.Index([prototype_of.get(asset, asset) for asset in assets])
        known = prototypes.isin(columns.indexes["name"])
        places.append((name, columns.sel(name=list(prototypes[known])).to_numpy(), assets[known]))
    return places
