"""Among sitings of equal cost, the one closest to the load."""

from dataclasses import replace

import numpy as np

from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.network.reduction import distances, largest_loads
from pypsa_mgplan.planners.program import Effort, Matrix
from pypsa_mgplan.planners.shortlist import shortlisted

_OTHERS_OUTPUT = 0.2  # a guess at the mean output per MW of what follows no weather


def remoteness(problem: Problem) -> np.ndarray:
    """For each unit, a score per MW: how far it is, in impedance, from the load that it would serve."""
    feeder, units = problem.feeder, problem.units
    buses = feeder.buses.get_indexer(units.bus)

    def scaled(distance: np.ndarray) -> np.ndarray:
        return distance[buses] / max(distance.max(), 1e-12)

    loaded = largest_loads(energy := problem.energy_by_bus)
    score = scaled(energy[loaded] @ distances(feeder, loaded))
    # What runs most gets the best sites.
    output = problem.network.generators_t.p_max_pu.mean()
    score *= units.prototype.map(output).astype(float).fillna(_OTHERS_OUTPUT).to_numpy()
    if problem.guarantee is not None:
        to_critical = distances(feeder, np.flatnonzero(problem.guarantee.critical), nearest=True)
        score += problem.guarantee.offers_per_mw(units).any(axis=1) * (
            10 * scaled(to_critical) + (to_critical[buses] > 0)
        )
    # A regulator's output bus with no load is only a terminal of that device, so it comes last.
    terminal = np.isin(buses, feeder.bus1[feeder.regulator]) & (energy[buses] == 0)
    return np.where(terminal, score.max(initial=0.0) + 1, score)


def place(problem: Problem, matrix: Matrix, values: np.ndarray, score: np.ndarray, effort: Effort) -> np.ndarray | None:
    """Site the units anew, keeping every total and the dispatch. None if these totals cannot be sited.

    `values` may lack the columns that were added last.
    """
    program, units = matrix.program, problem.units
    free = matrix.column_mask("Site-", "Islanding-")
    values = np.append(values, np.zeros(len(free) - len(values)))
    if not free.any():
        return None
    cost = np.zeros(len(free))
    for name, mw in (("Site-n_mod", units.p_nom_mod.to_numpy()), ("Site-p_nom", np.ones(len(units)))):
        if name in matrix:
            columns = matrix.columns(name)
            cost[columns] = (score * mw)[units.index.get_indexer(columns.indexes["site"])]
    siting = replace(program, cost=cost, offset=0.0).given(~free, values)
    start = None
    if "Network-limit" in matrix and siting.integer.any():
        start, spread = values[free], siting.relaxed().solve(effort).values
        if spread is None:
            return None
        siting = shortlisted(siting, siting.integer, spread + start)
    # The score is only a preference, so a few nodes are enough; unlike a time limit they give the same plan each run.
    placed = siting.solve(replace(effort, gap=0.02 if start is None else 0.2), start, mip_max_nodes=50)
    if placed.values is None:
        return None
    values[free] = placed.values
    # An island row that no site can help is no part of the siting, so it is tested here.
    return values if program.holds(values, matrix.row_mask("Islanding-")) else None
