"""Among sitings of equal cost, the one closest to the load, or the one with the fewest installations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_mgplan.grid.reduction import distances, largest_loads
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.planners.network.readout import NOTHING
from pypsa_mgplan.planners.network.shortlist import shortlisted
from pypsa_mgplan.solvers.matrix import Matrix
from pypsa_mgplan.solvers.program import Program, SolverOptions

_OTHERS_OUTPUT = 0.2  # a guess at the mean output per MW of what follows no weather
# A siting is only a preference, so a few nodes are enough; unlike a time limit they give the same plan each run.
_NODES = 50
_SITING = ("Site-", "Islanding-")


def remoteness(problem: Problem, from_source: bool = False) -> np.ndarray:
    """For each unit, a score per MW: how far it is, in impedance, from the load that it would serve, or the source."""
    feeder, units = problem.feeder, problem.units
    buses = feeder.buses.get_indexer(units.bus)

    def scaled(distance: np.ndarray) -> np.ndarray:
        return distance[buses] / max(distance.max(), 1e-12)

    loaded = largest_loads(energy := problem.energy_by_bus)
    if from_source:
        score = scaled(distances(feeder, np.array(list(feeder.sources)), nearest=True))
    else:
        score = scaled(energy[loaded] @ distances(feeder, loaded))
    # What runs most gets the best sites.
    output = problem.network.generators_t.p_max_pu.mean()
    score *= units.prototype.map(output).astype(float).fillna(_OTHERS_OUTPUT).to_numpy()
    if problem.guarantee is not None and not from_source:
        to_critical = distances(feeder, np.flatnonzero(problem.guarantee.critical), nearest=True)
        score += problem.guarantee.firm_capacity_per_mw(units).any(axis=1) * (
            10 * scaled(to_critical) + (to_critical[buses] > 0)
        )
    # A regulator's output bus with no load is only a terminal of that device, so it comes last.
    terminal = np.isin(buses, feeder.bus1[feeder.regulator]) & (energy[buses] == 0)
    return np.where(terminal, score.max(initial=0.0) + 1, score)


class Limits(NamedTuple):
    """Upper limits on sums over the units' MW, which a siting may miss at a `penalty` for each MW."""

    per_mw: np.ndarray
    upper: np.ndarray
    penalty: float


def place(
    problem: Problem, matrix: Matrix, values: np.ndarray, score: np.ndarray, options: SolverOptions
) -> np.ndarray | None:
    """Site the units anew, keeping every total and the dispatch. None if these totals cannot be sited.

    `values` may lack the columns that were added last.
    """
    program, free, mw = matrix.program, matrix.column_mask(*_SITING), mw_by_unit(problem, matrix)
    values = np.append(values, np.zeros(len(free) - len(values)))
    if not free.any():
        return None
    if (site_costs := program.cost * free).any():
        site_costs /= site_costs.max()
        program = _with_upper_limits(program, site_costs[None], site_costs[None] @ values)
    siting, start = replace(program, cost=score @ mw, offset=0.0).given(~free, values), None
    if "Network-limit" in matrix and siting.integer.any():
        start, spread = values[free], siting.relaxed().solve(options).values
        if spread is None:
            return None
        siting = shortlisted(siting, matrix.column_mask("Site-n_mod")[free], spread + start)
    placed = siting.solve(replace(options, gap=0.02 if start is None else 0.2), start, mip_max_nodes=_NODES)
    return _with_sites(matrix, values, free, placed.values)


def place_on_few_sites(
    problem: Problem,
    matrix: Matrix,
    values: np.ndarray,
    score: np.ndarray,
    per_site: float,
    limits: Limits | None,
    options: SolverOptions,
) -> np.ndarray | None:
    """Like `place`, but each installation counts `per_site` in money, which outweighs any distance.

    Dispatchable units may grow at their cost, where that saves a site or gives the kvar that `limits` need.
    """
    program, units, mw = matrix.program, problem.units, mw_by_unit(problem, matrix)
    values = np.append(values, np.zeros(len(program.cost) - len(values)))
    growing = units.extendable & (units.kind == "dispatchable")
    free = matrix.column_mask(*_SITING)
    for name in ("Generator-p_nom", "Generator-n_mod"):
        if name in matrix:
            columns = matrix.columns(name).to_pandas()
            free[columns[columns.index.isin(units.asset[growing])]] = True

    total = pd.Series(mw @ values, units.index).groupby(units.technology).transform("sum")
    most = (total + growing * (total if limits is None else problem.total_load.max())).to_numpy(float)
    sites = np.flatnonzero(units.extendable & (most > NOTHING * problem.base_mw))
    nearness = per_site / 2 / max(score.max() * total.groupby(units.technology).first().sum(), 1e-12)
    program = replace(program, cost=program.cost + nearness * score @ mw, offset=0.0).given(~free, values)
    program, mw, width = replace(program, offset=-matrix.program.cost[free] @ values[free]), mw[:, free], free.sum()
    if limits is not None and len(limits.upper):
        program = _with_upper_limits(program, limits.per_mw @ mw / matrix.base, limits.upper / matrix.base)
        slack = program.slack(np.arange(len(program.row_upper)) >= len(program.row_upper) - len(limits.upper))
        program = program.with_columns(slack, np.full(len(limits.upper), limits.penalty * matrix.base))

    # x ≤ M × used, with a binary for each site.
    shares = sparse.diags_array(1 / most[sites]) @ mw[sites]
    shares.resize(len(sites), first := len(program.cost))
    program = program.with_columns(
        sparse.csr_array((len(program.row_upper), len(sites))), np.full(len(sites), per_site)
    )
    used = np.arange(len(program.cost)) >= first
    program = replace(program, integer=program.integer | used, upper=np.where(used, 1.0, program.upper))
    program = _with_upper_limits(program, sparse.hstack([shares, -sparse.eye_array(len(sites))]), np.zeros(len(sites)))
    placed = replace(program, integer_tolerance=1e-9).solve(replace(options, gap=1e-3), mip_max_nodes=_NODES).values
    return _with_sites(matrix, values, free, None if placed is None else placed[:width])


def mw_by_unit(problem: Problem, matrix: Matrix) -> sparse.csr_array:
    """From the program's columns."""
    units, mw = problem.units, sparse.lil_array((len(problem.units), len(matrix.program.cost)))
    for name, size in (("Site-n_mod", units.p_nom_mod.to_numpy()), ("Site-p_nom", np.full(len(units), matrix.base))):
        if name in matrix:
            rows = units.index.get_indexer((columns := matrix.columns(name)).indexes["site"])
            mw[rows, columns.to_numpy()] = size[rows]
    return mw.tocsr()


def _with_upper_limits(program: Program, rows: sparse.sparray | np.ndarray, upper: np.ndarray) -> Program:
    return program.with_rows(rows, np.full(len(upper), -np.inf), upper)


def _with_sites(matrix: Matrix, values: np.ndarray, free: np.ndarray, placed: np.ndarray | None) -> np.ndarray | None:
    if placed is None:
        return None
    values[free] = placed
    # An island row that no site can help is no part of the siting, so it is tested here.
    return values if matrix.program.holds(values, matrix.row_mask("Islanding-")) else None
