"""Where units stand. One asset dispatches a whole technology; its sites share out its size."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.islands.guarantee import FORMING_SHARE, Guarantee
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.constraints.ratings import ratings, require_at_least
from pypsa_mgplan.model.constraints.storage import define_reserve, energy_capacity
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.solvers.algebra import Expression, numbered, over, pick, product, selection

_LARGEST = 50  # at a capacity factor of 2 %, that gives the peak load all year


def define_sites(n: pypsa.Network, problem: Problem) -> None:
    """A size for each site, in whole units where its technology comes so: Wu 2019, (3) to (8) and (33).

    Counting units per technology and bus spares the solver the symmetry of a binary per unit and bus.
    """
    m, units = n.model, problem.units
    sites = units[units.extendable]
    whole = sites[sites.p_nom_mod > 0]
    if len(whole):
        count = m.add_variables(0, coords=[whole.index.rename("site")], name="Site-n_mod", integer=True)
        if problem.max_units_per_bus is not None:
            buses, at_bus = summing(whole.bus, "bus")
            m.add_constraints(product(at_bus, count, "site", buses) <= problem.max_units_per_bus, name="Site-per_bus")
    if len(whole) < len(sites):
        m.add_variables(0, coords=[sites.index.difference(whole.index).rename("site")], name="Site-p_nom")

    p_nom = unit_ratings(n, units)
    assets, in_asset = summing(units.asset.where(units.extendable), "asset")
    pooled = ratings(n, asset_table(units, assets), assets)
    m.add_constraints(product(in_asset, p_nom, "unit", assets) - pooled == 0, name="Site-total")
    if len(lumpy := sites[(sites.site_cost > 0) | (sites.site_min > sites.p_nom_mod)]):
        _define_installations(n, lumpy, p_nom, largest_site(problem, lumpy))
    if (sites.asset != sites.prototype).any():
        prototypes, of_prototype = summing(units.prototype.where(units.p_nom_max < np.inf), "prototype")
        most = over(units.groupby("prototype").p_nom_max.first()[prototypes], prototypes)
        if len(prototypes):
            m.add_constraints(product(of_prototype, p_nom, "unit", prototypes) <= most, name="Site-max_total")


def _define_installations(n: pypsa.Network, sites: pd.DataFrame, p_nom: Expression, most: pd.Series) -> None:
    """min_kw × built ≤ x ≤ M × built, and each site that is built costs its `capex_per_site`."""
    m, index = n.model, sites.index.rename("site")
    built = m.add_variables(0, 1, coords=[index], name="Site-built", integer=True)
    size = pick(p_nom, "unit", index, index)
    m.add_constraints(size - built * over(sites.site_min, index) >= 0, name="Site-built-lower")
    m.add_constraints(size - built * over(most, index) <= 0, name="Site-built-upper")
    m.objective += (built * over(sites.site_cost, index)).sum()


def largest_site(problem: Problem, sites: pd.DataFrame) -> pd.Series:
    """The big M of each site: its technology's own limit, or else far more than the load or the grid could take."""
    peak, grid = problem.total_load.max(), problem.network.generators.p_nom.get(IMPORT, 0.0)
    outlet = max(peak, grid if np.isfinite(grid) else 0.0)
    return sites.p_nom_max.where(sites.p_nom_max < np.inf, _LARGEST * np.maximum(outlet, sites.site_min))


def define_grid_forming(n: pypsa.Network, problem: Problem, mvar: float) -> None:
    """With no grid, the units at its bus hold the voltage, and give the reactive power that the feeder draws."""
    units = problem.units
    forming = unit_ratings(n, units) * over(
        units.grid_forming & (units.bus == problem.grid_bus), units.index.rename("unit")
    )
    reactive = forming * over(units.kvar_per_kw, units.index.rename("unit"))
    require_at_least(n, forming.sum(), FORMING_SHARE * problem.total_load.max(), "Site-forming-p")
    require_at_least(n, reactive.sum(), mvar, "Site-forming-q")


def define_kept_units(n: pypsa.Network, kept: dict[int, int]) -> None:
    """At least so many whole units at each of these sites."""
    sites = pd.Index(list(kept), name="site")
    count = n.model["Site-n_mod"].sel(site=sites)
    n.model.add_constraints(count >= over(list(kept.values()), sites), name="Site-kept")


def unit_ratings(n: pypsa.Network, units: pd.DataFrame) -> Expression:
    """The MW of each unit: a variable at a site, a number where it exists."""
    m, index = n.model, units.index.rename("unit")
    parts = []
    if "Site-n_mod" in m.variables:
        parts.append(pick(m["Site-n_mod"], "site", index, index) * over(units.p_nom_mod, index))
    if "Site-p_nom" in m.variables:
        parts.append(pick(m["Site-p_nom"], "site", index, index))
    if not parts:
        return ratings(n, asset_table(units, units.asset), index)
    return sum(parts[1:], parts[0]) + over(units.p_nom * ~units.extendable, index)


def define_firm_storage(n: pypsa.Network, problem: Problem, guarantee: Guarantee, offer: Expression) -> Expression:
    """Tie what storage gives in an island to its energy, where a fixed credit cannot.

    That is so where its energy is a decision, and under `ride_through`, where it must always hold that energy.
    Returns the P `offer` of all units, with a variable in place of the credit of those.
    """
    m, units = n.model, problem.units
    tied = (units.kind == "storage") & (guarantee.ride_through | (units.sized_apart & ~units.credit_stated))
    if not tied.any():
        return offer
    index, sites = offer.indexes["unit"], units.index[tied].rename("site")
    firm = m.add_variables(0, coords=[sites], name="Site-firm")
    m.add_constraints(firm - pick(offer, "unit", sites, sites) <= 0, name="Site-firm-power")

    names = n.storage_units.index.rename("name")
    in_asset = selection(names.get_indexer(units.asset[tied]), len(names)).T
    held = m.add_variables(0, coords=[names], name="StorageUnit-held")
    drained = firm * over(guarantee.duration_hours / units.efficiency[tied], sites)
    m.add_constraints(product(in_asset, drained, "site", names) - held == 0, name="Site-firm-energy")
    m.add_constraints(held - energy_capacity(n) <= 0, name="Site-firm-capacity")
    if guarantee.ride_through:
        define_reserve(n, held)
    return offer * over(~tied, index) + pick(firm, "site", index, index)


def summing(keys: pd.Series, name: str) -> tuple[pd.Index, np.ndarray]:
    """The distinct `keys`, and the matrix that sums rows by them. A row with no key is left out."""
    codes, distinct = pd.factorize(keys)
    return pd.Index(distinct, dtype=object, name=name), selection(codes, len(distinct)).T


def asset_table(units: pd.DataFrame, assets: pd.Index | pd.Series) -> pd.DataFrame:
    component = units.groupby("asset").component.first()
    return pd.DataFrame(
        {"component": component[assets].to_numpy(), "name": np.asarray(assets)}, numbered("row", len(assets))
    )
