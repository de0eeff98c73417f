"""Siting made quick, by offering the solver fewer sites."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.reduction import shortlist
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Program, Solution, SolverOptions, relative_gap

_MOST_SITES, _FIRST_SHORTLIST = 150, 12  # of a technology
_PEAKS_OF_ROOM = 4  # under max_units_per_bus, a shortlist has room for this many times the peak load


def with_few_sites(problem: Problem, widened: int = 0) -> Problem:
    """Shortlist each technology that has very many sites. Each time it is `widened`, it is four times as long."""
    units, feeder = problem.units, problem.feeder
    critical = np.zeros(len(feeder.buses), bool) if problem.guarantee is None else problem.guarantee.critical
    kept, lists = pd.Series(True, units.index), dict[tuple[bytes, int], np.ndarray]()
    for _, sites in units[units.extendable].groupby("technology", sort=False):
        count, unit_mw = _FIRST_SHORTLIST * 4**widened, sites.p_nom_mod.iloc[0]
        if problem.max_units_per_bus and unit_mw:
            count += int(_PEAKS_OF_ROOM * problem.total_load.max() / (unit_mw * problem.max_units_per_bus))
        if len(sites) > max(_MOST_SITES, count):
            buses = feeder.buses.get_indexer(sites.bus)
            if (key := (buses.tobytes(), count)) not in lists:
                lists[key] = shortlist(feeder, buses, problem.energy_by_bus, critical, count)
            kept[sites.index] = np.isin(buses, lists[key])
    return problem if kept.all() else replace(problem, units=units[kept])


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
    return matrix.with_program(upper=upper, row_upper=row_upper)


def solve_sites_last(matrix: Matrix, options: SolverOptions) -> Solution:
    """Fractions of units give a bound and a shortlist. Only if that misses the gap are all sites tried."""
    program, sites = matrix.program, matrix.column_mask("Site-n_mod")
    spread = replace(program, integer=program.integer & ~sites).solve(options.share(0.3), mip_lp_solver="ipm")
    if spread.values is None:
        return spread
    few = shortlisted(program, sites, spread.values).solve(options.share(0.3))
    if relative_gap(few.cost, spread.bound) <= options.gap:
        return replace(few, status="optimal", bound=spread.bound)
    every = program.solve(options, start=few.values, mip_lp_solver="ipm")
    best = every if every.cost <= few.cost else replace(few, status=every.status)
    return replace(best, bound=max(every.bound, spread.bound))


def shortlisted(program: Program, sites: np.ndarray, taken: np.ndarray) -> Program:
    """Close the columns among `sites` that are zero in `taken`.

    With network rows, HiGHS is slow to site whole units. A solution in which sites may hold fractions of them
    is quick, and takes the few sites worth trying.
    """
    return replace(program, upper=np.where(sites & (taken < 1e-6), 0.0, program.upper))
