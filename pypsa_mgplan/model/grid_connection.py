"""The grid connection as two generators."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.config.schema import Grid, Study
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.determinants import Billing
from pypsa_mgplan.model.finance import capital_factor, escalation
from pypsa_mgplan.model.tariff import prices
from pypsa_mgplan.model.technologies import running_cost


def is_sized(grid: Grid) -> bool:
    return grid.capacity_kw is None and bool(grid.capex_per_kw or grid.reserve_per_kw_month)


def add_grid(
    n: pypsa.Network,
    study: Study,
    grid: Grid,
    bus: str,
    profiles: Profiles,
    up: np.ndarray | None,
    billing: Billing | None,
) -> None:
    """Two generators: one imports, and one exports by running backwards. A weak grid is `up` only at some steps."""
    buy, sell = (prices(getattr(grid, key), profiles, f"grid.{key}") for key in ("buy_per_kwh", "sell_per_kwh"))
    if billing is not None:
        buy, sell = billing.import_price, billing.export_price
    capital = grid.capex_per_kw * capital_factor(study, grid.lifetime)
    capital += 12 * grid.reserve_per_kw_month * escalation(study)
    size = np.inf if grid.capacity_kw is None else grid.capacity_kw / 1e3
    shared = {"bus": bus, "kind": "grid", "p_nom": 0.0 if is_sized(grid) else size, "p_nom_extendable": is_sized(grid)}
    import_cost = pd.Series(running_cost(study, buy, grid.co2_kg_per_kwh), n.snapshots)
    n.add(
        "Generator", IMPORT, carrier="grid", control="Slack", capital_cost=1e3 * capital, marginal_cost=import_cost,
        co2_kg_per_kwh=grid.co2_kg_per_kwh, **shared,
    )  # fmt: skip
    n.add(
        "Generator",
        EXPORT,
        carrier=EXPORT,
        p_min_pu=-1,
        p_max_pu=0,
        marginal_cost=pd.Series(1e3 * sell, n.snapshots),
        **shared,
    )
    if up is not None:
        n.generators_t.p_max_pu[IMPORT], n.generators_t.p_min_pu[EXPORT] = up, -up
