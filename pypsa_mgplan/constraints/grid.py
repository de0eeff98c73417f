"""The grid connection's size and demand charges, and the other limits on a year's totals."""

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.constraints.algebra import numbered, over, product, selection
from pypsa_mgplan.constraints.requirement import ratings, require_at_least
from pypsa_mgplan.network.problem import BillingMonth
from pypsa_mgplan.network.units import EXPORT, IMPORT, UNIT_KINDS


def define_connection_size(n: pypsa.Network) -> None:
    """One transformer carries both directions: Chen 2019, (33)."""
    p_nom = n.model["Generator-p_nom"]
    n.model.add_constraints(
        p_nom.sel(name=IMPORT, drop=True) - p_nom.sel(name=EXPORT, drop=True) == 0, name="Grid-size"
    )


def define_demand_charges(n: pypsa.Network, months: tuple[BillingMonth, ...]) -> None:
    """Each month pays for its highest import."""
    m, index = n.model, numbered("month", len(months))
    peak = m.add_variables(0, coords=[index], name="Grid-monthly_peak")
    steps = np.concatenate([month.steps for month in months])
    month_of = np.repeat(index, [len(month.steps) for month in months])
    billed = numbered("billed_step", len(steps))
    imported = product(
        selection(steps, len(n.snapshots)), m["Generator-p"].sel(name=IMPORT, drop=True), "snapshot", billed
    )
    m.add_constraints(
        imported - product(selection(month_of, len(index)), peak, "month", billed) <= 0, name="Grid-monthly_peak"
    )
    m.objective += (peak * over([month.price for month in months], index)).sum()


def define_firm_capacity(n: pypsa.Network, least: float) -> None:
    """Dispatchable units, storage and the connection together reach `least` MW: Chen 2019, (36)."""
    firm = n.generators.index[(n.generators.kind == "dispatchable") | (n.generators.index == IMPORT)]
    rows = [("Generator", name) for name in firm] + [("StorageUnit", name) for name in n.storage_units.index]
    assets = pd.DataFrame(rows, columns=["component", "name"])
    require_at_least(n, ratings(n, assets, numbered("unit", len(assets))).sum(), least, "Capacity-firm")


def define_installed_capacity(n: pypsa.Network, least: float) -> None:
    """Generators of every kind together reach `least` MW: Wang 2014, (24)."""
    assets = pd.DataFrame({"component": "Generator", "name": n.generators.index[n.generators.kind.isin(UNIT_KINDS)]})
    require_at_least(n, ratings(n, assets, numbered("unit", len(assets))).sum(), least, "Capacity-installed")


def define_annual_limit(n: pypsa.Network, weights: np.ndarray, per_mwh: pd.Series, most: float, name: str) -> None:
    """Σ_t `weights`_y,t Σ_g `per_mwh`_g p_g,t ≤ `most`, in each year y."""
    if len(names := per_mwh.index[per_mwh != 0].rename("name")):
        matrix = sparse.kron(sparse.csr_array(weights), per_mwh[names].to_numpy()[None])
        total = product(
            matrix, n.model["Generator-p"].sel(name=names), ["snapshot", "name"], numbered("year", len(weights))
        )
        n.model.add_constraints(total <= most, name=name)
