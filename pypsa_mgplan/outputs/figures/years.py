"""The energy of each year of a horizon."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pypsa_mgplan.network.units import EXPORT, IMPORT, LOSSES, UNSERVED
from pypsa_mgplan.outputs.figures.chart import Chart, centred, stacked
from pypsa_mgplan.outputs.figures.dispatch import SHED

_LABELS = {"grid": IMPORT, UNSERVED: SHED}  # by carrier, as the dispatch charts name them


def years_chart(horizon: dict[str, Any] | None, colours: Mapping[str, str]) -> Chart | None:
    """A bar for each year that was run, if there are several."""
    if horizon is None or len(years := horizon["years"]) < 2:
        return None
    load = pd.Series([year["demand_kwh"] for year in years])
    energy = pd.DataFrame([year["energy_kwh"] for year in years]).rename(columns=_LABELS)
    energy = energy.T.groupby(level=0).sum().T
    energy = energy.where(energy > 1e-6 * load.max(), 0.0)
    # Units first, then the grid, as in the dispatch charts.
    order = sorted(colours, key=lambda name: name in (IMPORT, SHED))
    energy = energy[[name for name in order if name in energy]]
    unit, kwh = ("GWh", 1e6) if load.max() > 1e7 else ("MWh", 1e3)
    taken = energy * energy.columns.isin([EXPORT, LOSSES])
    layers, scale = stacked((energy - taken) / kwh, -taken / kwh, colours, load / kwh, gap=0.3)
    return Chart("Energy by year", unit, layers, centred([str(year["year"]) for year in years]), scale.ticks())
