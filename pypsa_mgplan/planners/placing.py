"""Siting: ways to make it quick, and among sitings of equal cost the one closest to the load."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_mgplan.network.problem import Problem
from pypsa_mgplan.planners.program import Effort, Matrix, Solution, relative_gap

_MOST_LOADS = 300
_OTHERS_OUTPUT = 0.2  # a guess at the mean output per MW of what follows no weather


def remoteness(problem: Problem) -> np.ndarray:
    """For each unit, a score per MW: how far it is, in impedance, from the load that it would serve."""
    feeder, units = problem.feeder, problem.units
    lengths = np.abs(feeder.impedance[feeder.closed]) + 1e-9
    graph = sparse.csr_array(
        (lengths, (feeder.bus0[feeder.closed], feeder.bus1[feeder.closed])), (len(feeder.buses),) * 2
    )
    buses = feeder.buses.get_indexer(units.bus)

    def scaled(distance: np.ndarray) -> np.ndarray:
        return distance[buses] / max(distance.max(), 1e-12)

    energy = problem.load.real.clip(0) @ problem.weights
    loaded = np.argsort(-energy, kind="stable")[:_MOST_LOADS]
    score = scaled(energy[loaded] @ dijkstra(graph, directed=False, indices=loaded))
    # What runs most gets the best sites.
    output = problem.network.generators_t.p_max_pu.mean()
    score *= units.prototype.map(output).astype(float).fillna(_OTHERS_OUTPUT).to_numpy()
    if problem.guarantee is not None:
        to_critical = dijkstra(graph, directed=False, indices=np.flatnonzero(problem.guarantee.critical), min_only=True)
        score += problem.guarantee.offers_per_mw(units).any(axis=1) * (
            10 * scaled(to_critical) + (to_critical[buses] > 0)
        )
    return score


def with_buses_merged(problem: Problem, matrix: Matrix) -> Matrix:
    """Let one bus stand for all that no row tells apart, with room for the units of them all.

    The optimum is the same, and `place` shares the units out again.
    """
    if "Site-n_mod" not in matrix:
        return matrix
    program, columns, per_bus = matrix.program, matrix.columns("Site-n_mod"), matrix.row_mask("Site-per_bus")
    # Columns with equal entries get equal sums of these, and others do not.
    marks = np.random.default_rng(0).random(len(per_bus)) * ~per_bus
    by_site = pd.Series((marks @ program.matrix)[columns])
    bus, _ = pd.factorize(problem.units.bus[columns.indexes["site"]])
    alike, _ = pd.factorize(by_site.groupby(bus).agg(tuple))
    first = np.unique(alike, return_index=True)[1]

    upper, row_upper = program.upper.copy(), program.row_upper.copy()
    upper[columns.to_numpy()[~np.isin(bus, first)]] = 0
    if per_bus.any():
        row_upper[per_bus] *= np.bincount(alike)[alike]
    merged = copy(matrix)
    merged.program = replace(program, upper=upper, row_upper=row_upper)
    return merged


def solve_sites_last(matrix: Matrix, effort: Effort) -> Solution:
    """With network rows, HiGHS is slow to site whole units, so first let sites hold fractions of them.

    That gives a bound and shows the few sites worth trying. Only if those miss the gap are all tried.
    """
    program, sites = matrix.program, matrix.column_mask("Site-n_mod")
    spread = replace(program, integer=program.integer & ~sites).solve(effort.share(0.3), mip_lp_solver="ipm")
    if spread.values is None:
        return spread
    few = replace(program, upper=np.where(sites & (spread.values < 1e-6), 0.0, program.upper)).solve(effort.share(0.3))
    if relative_gap(few.cost, spread.bound) <= effort.gap:
        return replace(few, status="optimal", bound=spread.bound)
    every = program.solve(effort, start=few.values, mip_lp_solver="ipm")
    best = every if every.cost <= few.cost else replace(few, status=every.status)
    return replace(best, bound=max(every.bound, spread.bound))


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
        # Network rows make this slow, so it tries only the present sites and those that fractions of units take.
        start, spread = values[free], siting.relaxed().solve(effort).values
        if spread is None:
            return None
        siting = replace(siting, upper=np.where(siting.integer & (spread + start < 1e-6), 0.0, siting.upper))
    # The score is only a preference, so a few nodes are enough; unlike a time limit they give the same plan each run.
    placed = siting.solve(replace(effort, gap=0.02 if start is None else 0.2), start, mip_max_nodes=50)
    if placed.values is None:
        return None
    values[free] = placed.values
    # An island row that no site can help is no part of the siting, so it is tested here.
    return values if program.holds(values, matrix.row_mask("Islanding-")) else None
