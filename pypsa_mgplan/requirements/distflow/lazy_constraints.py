"""Voltage and thermal limits in connected operation, only at the steps where they may bind."""

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.model.commitment import running_share
from pypsa_mgplan.model.constraints.ratings import zero
from pypsa_mgplan.model.constraints.siting import summing, unit_ratings
from pypsa_mgplan.model.problem import Problem, shed_power, shedding, sheds_everywhere_alike
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, pick, product

# Of a usual price. Far too small to change a dispatch, it keeps reactive power at zero where no limit calls for it.
_REACTIVE_PRICE = 1e-4


def asset_output(n: pypsa.Network, assets: pd.Series | pd.Index, index: pd.Index) -> Expression:
    """The net MW of each of the `assets` at every step."""
    m = n.model
    output = pick(m["Generator-p"], "name", assets, index)
    if len(n.storage_units):
        output += pick(m["StorageUnit-p_dispatch"] - m["StorageUnit-p_store"], "name", assets, index)
    return output


def define_site_dispatch(n: pypsa.Network, units: pd.DataFrame, steps: np.ndarray) -> tuple[Expression, Expression]:
    """At the `steps`, share out each asset's power among its sites, and give these reactive power."""
    m, index, time = n.model, units.index.rename("unit"), n.snapshots[steps].rename("snapshot")
    p_nom = unit_ratings(n, units)
    p = m.add_variables(coords=[time, index], name="Site-p")
    assets, in_asset = summing(units.asset, "asset")
    pooled = asset_output(n, assets, assets).sel(snapshot=time)
    m.add_constraints(product(in_asset, p, "unit", assets) - pooled == 0, name="Site-p-total")
    lowest, highest = (
        over(
            pd.concat([series(n, c, limit) for c in units.component.unique()], axis=1).loc[time, units.asset],
            time,
            index,
        )
        for limit in ("p_min_pu", "p_max_pu")
    )
    m.add_constraints(p - p_nom * lowest >= 0, name="Site-p-lower")
    m.add_constraints(p - p_nom * highest <= 0, name="Site-p-upper")

    sites = units.index[units.kvar_per_kw > 0].rename("site")
    if sites.empty:
        return p.to_linexpr(), 0 * p
    q = m.add_variables(coords=[time, sites], name="Site-q")
    most = pick(p_nom, "unit", sites, sites) * over(units.kvar_per_kw[sites], sites)
    m.add_constraints(q + most >= 0, name="Site-q-lower")
    m.add_constraints(q - most <= 0, name="Site-q-upper")
    return p.to_linexpr(), pick(q, "site", index, index)


def define_site_energy(n: pypsa.Network, problem: Problem, p: Expression) -> None:
    """Over consecutive steps of `p`, a storage site gives no more energy than it holds.

    Otherwise the one site that a voltage needs could draw on the charge of all the others.
    """
    m, units, time = n.model, problem.units, p.indexes["snapshot"]
    shared = units[(units.kind == "storage") & units.asset.duplicated(keep=False) & ~units.sized_apart]
    if shared.empty:
        return
    sites = shared.index.rename("site")
    drawn = m.add_variables(0, coords=[time, sites], name="Site-drawn")
    before = pick(drawn, "snapshot", time - 1, time)
    given = pick(p, "unit", sites, sites) * over(problem.step_hours / shared.efficiency, sites)
    held = pick(unit_ratings(n, units), "unit", sites, sites) * over(shared.max_hours, sites)
    m.add_constraints(drawn - before - given >= 0, name="Site-drawn-balance")
    m.add_constraints(drawn - held <= 0, name="Site-drawn-upper")


def define_unit_dispatch(n: pypsa.Network, problem: Problem, units: pd.DataFrame) -> tuple[Expression, Expression]:
    """The P and Q at every step of units of fixed size that are assets of their own."""
    m, index, time = n.model, units.index.rename("unit"), n.snapshots.rename("snapshot")
    p, sites = asset_output(n, units.asset, index), units.index[units.kvar_per_kw > 0].rename("site")
    if sites.empty:
        return p, 0 * p
    most = over((units.kvar_per_kw * units.p_nom)[sites], time, sites)
    if problem.commitment is not None:  # a set with a minimum load gives kvar only while it runs
        running = running_share(n, problem.commitment)
        running = running.loc[:, n.generators.min_load[running.columns] > 0]
        most = most * over(running.reindex(columns=units.asset[sites], fill_value=1.0), time, sites)
    given, taken = (m.add_variables(0, most, name=f"Site-q_{way}") for way in ("given", "taken"))
    m.objective += _REACTIVE_PRICE * problem.base_price * (given + taken).sum()
    return p, pick(given - taken, "site", index, index)


def define_network_limits(
    n: pypsa.Network,
    problem: Problem,
    limits: NetworkLimits,
    buses: pd.Series,
    dispatch: tuple[Expression, Expression] | None,
    pairs: np.ndarray,
    name: str = "Network-limit",
) -> None:
    """One row for each (step, limit) of `pairs`, on the P and Q of units at `buses` and on shed load."""
    steps, index = pairs[:, 0], numbered(name, len(pairs))
    distinct, which = np.unique(pairs[:, 1], return_inverse=True)
    weights, bound = limits.rows(distinct, problem.baseline)
    headroom = (bound + problem.loads.summed(weights).at().real)[which, steps]

    def summed(terms: Expression, coeffs: np.ndarray) -> Expression:
        time, width = terms.indexes["snapshot"], coeffs.shape[1]
        columns = time.get_indexer(n.snapshots[steps])[:, None] * width + np.arange(width)
        values = np.where(np.abs(coeffs) > 1e-9, coeffs, 0.0).ravel()
        matrix = sparse.csr_array(
            (values, columns.ravel(), np.arange(len(pairs) + 1) * width), (len(pairs), len(time) * width)
        )
        return product(matrix, terms, ["snapshot", "unit"], index)

    # The zero term keeps a row that no unit can act on, so that it is found to be broken.
    used = zero(n.model) + over(0, index)
    if dispatch is not None:
        at_units = weights[:, problem.feeder.buses.get_indexer(buses)][which]
        used += summed(dispatch[0], at_units.real) + summed(dispatch[1], -at_units.imag)
    if len(shed := shedding(problem)):
        at_loads = weights[:, problem.feeder.buses.get_indexer(shed)][which] * shed_power(problem)[steps]
        if sheds_everywhere_alike(problem):
            relief = problem.loads.summed(weights * problem.inside).at() / problem.total_load.clip(1e-12)
            at_loads = relief[which, steps, None]
        used += summed(pick(n.model["Generator-p"], "name", shed.index, numbered("unit", len(shed))), at_loads.real)
    n.model.add_constraints(used <= over(headroom, index), name=name)
