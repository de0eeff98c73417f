"""The AC check of greenfield microgrids at their peak."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.feeder import Feeder

_TOLERANCE = 1e-6


class PeakFlow(NamedTuple):
    """NaN throughout if the power flow did not converge."""

    drop: pd.Series  # by bus: the share below nominal voltage
    loading: pd.Series  # by line
    microgrids: pd.DataFrame  # drop, loading, losses_kw, and the supply_kw of the bus that holds the voltage


def peak_flow(n: pypsa.Network, held: pd.Series, load_share: float = 1.0) -> PeakFlow:
    """Each microgrid's bus in `held` is at nominal voltage, and supplies what the units elsewhere do not."""
    feeder, lines = Feeder.of(n), n.lines
    feeder = replace(feeder, sources=dict.fromkeys(feeder.buses.get_indexer(held).tolist(), 1.0))
    injection = np.zeros(len(feeder.buses), complex)
    for table, share in ((n.loads, -load_share), (n.generators, 1.0), (n.storage_units, 1.0)):
        table = table if share < 0 else table[~table.bus.isin(held)]
        injection += share * (feeder.placing(table.bus) @ (table.p_set + 1j * table.q_set).to_numpy(complex))
    flow = ac_flow(feeder, injection[None])

    is_line, microgrid = feeder.components == "Line", n.buses.microgrid
    drop, loading = pd.Series(1 - flow.voltage[0], feeder.buses), pd.Series(flow.loading[0, is_line], lines.index)
    lost, of_line = pd.Series((flow.p0 + flow.p1)[0, is_line], lines.index), lines.bus0.map(microgrid)
    table = pd.DataFrame(
        {
            "drop": drop.abs().groupby(microgrid.to_numpy()).max(),
            "loading": loading.groupby(of_line).max().reindex(held.index, fill_value=0.0),
            "losses_kw": 1e3 * lost.groupby(of_line).sum().reindex(held.index, fill_value=0.0),
            "supply_kw": pd.Series(1e3 * flow.supply[0].real, held.index),
        },
        held.index,
    )
    return PeakFlow(drop, loading, table)


def failing(flow: PeakFlow, max_drop: float) -> pd.Series:
    table = flow.microgrids
    return ~((table["drop"] <= max_drop + _TOLERANCE) & (table.loading <= 1 + _TOLERANCE))


def check_peak_flow(flow: PeakFlow, max_drop: float, state: str) -> Verdict:
    table, failed = flow.microgrids, failing(flow, max_drop)
    if table["drop"].isna().any():
        return verdict(False, f"The AC power flow did not converge {state}.", failed=list(table.index))
    finding = (
        f"At the peak, {state}, the voltage is up to {100 * table['drop'].max():.2f} % off nominal "
        f"('{flow.drop.abs().idxmax()}'), against {100 * max_drop:g} %. The highest cable loading is "
        f"{100 * table.loading.max():.0f} % ({table.loading.idxmax()}). Losses are {table.losses_kw.sum():,.1f} kW."
    )
    return verdict(
        not failed.any(),
        finding + f" It fails in {listing(table.index[failed])}." * bool(failed.any()),
        max_drop_percent=100 * table["drop"].max(),
        max_loading=table.loading.max(),
        losses_kw=table.losses_kw.sum(),
        failed=list(table.index[failed]),
    )


def check_supply(n: pypsa.Network, flow: PeakFlow, held: pd.Series) -> Verdict:
    """Every source of an island stays within its rating, losses included."""
    units = n.generators[n.generators.planned]
    needed = (1e3 * units.p_set.groupby(units.bus).sum()).rename_axis(None)
    needed.loc[held.to_numpy()] = flow.microgrids.supply_kw.to_numpy()
    used = (needed / (1e3 * units.p_nom.groupby(units.bus).sum()))[n.buses.microgrid != ""]
    if used.isna().any():
        return verdict(False, "The sources' output is unknown, as the AC power flow did not converge.")
    return verdict(
        used.max() <= 1 + _TOLERANCE,
        f"With losses, the most loaded source runs at {100 * used.max():.0f} % of its rating ('{used.idxmax()}').",
        max_loading=used.max(),
    )
