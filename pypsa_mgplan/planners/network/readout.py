"""From the solver's values to a design and a schedule."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.problem import Design, Problem, Schedule
from pypsa_mgplan.planners.network.one_way import one_way
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Solution, SolverOptions

NOTHING = 1e-7  # of the peak load: the solver's tolerance


def read_design(n: pypsa.Network, problem: Problem, matrix: Matrix, values: np.ndarray) -> Design:
    units = problem.units.copy()
    if "Site-n_mod" in matrix:
        count = matrix.read("Site-n_mod", values).round()
        units.loc[count.index, "p_nom"] = count * units.p_nom_mod[count.index]
    if "Site-p_nom" in matrix:
        p_nom = matrix.read("Site-p_nom", values)
        units.loc[p_nom.index, "p_nom"] = p_nom
    if "Site-built" in matrix:
        built = matrix.read("Site-built", values).round()
        units.loc[built.index, "p_nom"] *= built
    units = units[~units.extendable | (units.p_nom > NOTHING * problem.base_mw)].copy()

    if (apart := units.sized_apart).any():
        energy = units.asset[apart].map(matrix.read("StorageUnit-e_nom", values))
        units.loc[apart, "max_hours"] = energy / units[apart].groupby("asset").p_nom.transform("sum")
    if "Site-firm" in matrix and problem.guarantee is not None:
        firm = matrix.read("Site-firm", values).reindex(units.index).dropna().clip(lower=0)
        hours, tied = problem.guarantee.duration_hours, units.loc[firm.index]
        if problem.guarantee.ride_through:
            units.loc[firm.index, "reserve"] = firm * hours / tied.efficiency
            units.loc[firm.index, "island_credit"] = (firm / tied.p_nom).fillna(0.0)
        else:
            units.loc[firm.index, "island_credit"] = problem.guarantee.storage_credit(tied.max_hours, tied.efficiency)

    return Design(units, read_grid_size(n, matrix, values))


def read_grid_size(n: pypsa.Network, matrix: Matrix, values: np.ndarray) -> float:
    if n.generators.p_nom_extendable.get(IMPORT, False):
        return max(0.0, float(matrix.read("Generator-p_nom", values)[IMPORT]))
    return float(n.generators.p_nom.get(IMPORT, 0.0))


def read_schedule(n: pypsa.Network, problem: Problem, design: Design, matrix: Matrix, values: np.ndarray) -> Schedule:
    def frame(name: str) -> pd.DataFrame:
        return matrix.read(name, values) if name in matrix else pd.DataFrame(index=n.snapshots)

    q = (frame("Site-q_given") - frame("Site-q_taken")).rename(columns=design.units["name"])
    storage = {
        name: frame(f"StorageUnit-{name}").clip(lower=0) for name in ("p_dispatch", "p_store", "state_of_charge")
    }
    status = None if problem.commitment is None else problem.commitment.status
    return one_way(n, problem, Schedule(p=frame("Generator-p"), q=q, status=status, **storage))


def exchange_price(matrix: Matrix, solution: Solution) -> float:
    """What one more MWh of exchange would save, with whole units held as they are."""
    if "Exchange-limit" not in matrix or solution.values is None:
        return 0.0
    duals, program, row = solution.duals, matrix.program, matrix.row_mask("Exchange-limit")
    if duals is None:
        row = row[program.touching(~program.integer) > 0]
        duals = program.given(program.integer, solution.values).solve(SolverOptions()).duals
    return 0.0 if duals is None else max(-float(duals[row].sum()), 0.0) / matrix.base
