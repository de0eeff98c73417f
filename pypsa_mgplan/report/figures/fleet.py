"""The units of a planned network, and the colour and symbol of each technology."""

from collections import Counter
from typing import Any, NamedTuple

import pandas as pd
import pypsa

from pypsa_mgplan.grid.units import unit_table, weather_of


class Style(NamedTuple):
    colour: str
    symbol: str


# By family: its symbol, and a shade for each technology in it. Dispatch is stacked in this order.
_FAMILIES = {
    "wind": ("W", ("#3d8fd1", "#1f5f99", "#7db7e3")),
    "pv": ("PV", ("#e0a100", "#b07c00", "#edc45a")),
    "renewable": ("R", ("#6a9f3a", "#456f20", "#9cc473")),
    "dispatchable": ("G", ("#9c5b3c", "#653823", "#c48b6e", "#80504f")),
    "storage": ("S", ("#1d9a83", "#116355", "#67c2b1")),
}


def fleet(n: pypsa.Network) -> pd.DataFrame:
    """One row per unit: its `component`, `name`, `technology`, `family`, `bus`, `kw` and whether it is `planned`."""
    units = unit_table(n).query("p_nom > 0")
    rows = [
        (
            unit.component,
            unit.name,
            unit.technology or unit.kind,
            (unit.kind == "renewable" and weather_of(unit.technology)) or unit.kind,
            unit.bus,
            1e3 * unit.p_nom,
            bool(n.c[unit.component].static.planned[unit.name]),
        )
        for unit in units.itertuples()
    ]
    rows.sort(key=lambda row: list(_FAMILIES).index(row[3]))
    columns = ["component", "name", "technology", "family", "bus", "kw", "planned"]
    return pd.DataFrame(rows, columns=columns).astype({"kw": float, "planned": bool})


def built(assets: pd.DataFrame) -> list[dict[str, Any]]:
    """The new units by technology, with the kW at each of their `sites`."""
    return [
        {
            "technology": technology,
            "kw": rows.kw.sum(),
            "kwh": rows.kwh.sum(),
            "sites": rows.groupby("bus", sort=False).kw.sum().to_dict(),
        }
        for technology, rows in assets.groupby("technology", sort=False)
    ]


def existing(units: pd.DataFrame) -> dict[str, float]:
    """The kW of each technology in a `fleet` that is there already."""
    return units[~units.planned].groupby("technology", sort=False).kw.sum().to_dict()


def source_styles(sources: pd.DataFrame) -> dict[str, Style]:
    """The style of each technology in a table with `technology` and `kind`."""
    kinds = sources.groupby("technology", sort=False).kind.first()
    families = [(kind == "renewable" and weather_of(str(name))) or kind for name, kind in kinds.items()]
    return styles(pd.DataFrame({"technology": kinds.index, "family": families}))


def styles(units: pd.DataFrame) -> dict[str, Style]:
    """The style of each technology in a `fleet`."""
    taken: Counter[str] = Counter()
    chosen = {}
    for technology, family in units.groupby("technology", sort=False).family.first().items():
        symbol, shades = _FAMILIES[family]
        chosen[technology] = Style(shades[taken[family] % len(shades)], symbol)
        taken[family] += 1
    return chosen
