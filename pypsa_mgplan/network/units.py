"""Generators and storage as one table of units, with what each can do in an island."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.network.attributes import UNITS, active, attribute

IMPORT, EXPORT, LOSSES, UNSERVED = "grid import", "grid export", "losses", "unserved"
UNIT_KINDS = ("dispatchable", "renewable", "storage")
DISPATCHABLE_KVAR_PER_KW = 0.75  # power factor 0.8

_GRID_WORDS = {"grid", "import", "imports", "export", "exports", "slack", "utility", "mains", "market", "pcc"}
_WEATHER_WORDS = {
    "pv": {"pv", "solar", "photovoltaic"},
    "wind": {"wind", "onwind", "offwind", "wt", "wp"},
}


def _words(*names: str) -> set[str]:
    return set(re.findall("[a-z]+", " ".join(names).lower()))


def named_like_grid(static: pd.DataFrame) -> list[str]:
    """The rows whose name or carrier says that they are the connection to the grid."""
    return [
        name
        for name, carrier in static.carrier.items()
        if (words := _words(name, carrier)) & _GRID_WORDS and "forming" not in words
    ]


def weather_of(carrier: str) -> str | None:
    """The profile, `pv` or `wind`, that a carrier's name calls for."""
    return next((profile for profile, words in _WEATHER_WORDS.items() if words & _words(carrier)), None)


def generator_kinds(n: pypsa.Network) -> pd.Series:
    """Each generator's `kind`, inferred where the network does not state it."""
    stated = attribute(n, "Generator", "kind")
    varying = n.generators_t.p_max_pu.columns[n.generators_t.p_max_pu.nunique() > 1]
    renewable = [name in varying or bool(weather_of(c)) for name, c in n.generators.carrier.items()]
    return stated.where(stated != "", np.where(renewable, "renewable", "dispatchable"))


def unit_table(n: pypsa.Network, duration_hours: float = 1.0, without: Iterable[str] = ()) -> pd.DataFrame:
    """One row per generator and storage unit in service, with every default resolved.

    `duration_hours` is the outage that storage is credited for; `without` names generators to leave out.
    """
    units = pd.concat([_units_of(n, component) for component in UNITS], ignore_index=True)
    left_out = (units.component == "Generator") & units["name"].isin(list(without))
    units = units[units.kind.isin(UNIT_KINDS) & ~left_out].reset_index(drop=True)

    dispatchable = units.kind == "dispatchable"
    lasting = (units.max_hours * units.efficiency / duration_hours).clip(upper=1.0)
    credit = lasting.where(units.kind == "storage", units.derating * dispatchable)
    return units.assign(
        credit_stated=units.island_credit.notna(),
        island_credit=units.island_credit.fillna(credit),
        kvar_per_kw=units.kvar_per_kw.fillna(DISPATCHABLE_KVAR_PER_KW * dispatchable),
        grid_forming=units.grid_forming.fillna(dispatchable.astype(float)).astype(bool),
    )


def _units_of(n: pypsa.Network, component: str) -> pd.DataFrame:
    static = active(n, component)
    stores = component == "StorageUnit"
    added = {name: attribute(n, component, name) for name in ("kvar_per_kw", "grid_forming", "island_credit")}
    table = pd.DataFrame(
        {
            "component": component,
            "name": static.index.astype(object),
            "technology": static.carrier.astype(object),
            "kind": "storage" if stores else generator_kinds(n).astype(object),
            "bus": static.bus.astype(object),
            "p_nom": static.p_nom.astype(float),
            "extendable": static.p_nom_extendable.astype(bool),
            "p_nom_mod": static.p_nom_mod.astype(float),
            "derating": static.p_max_pu.astype(float),
            "max_hours": static.max_hours.astype(float) if stores else 0.0,
            "efficiency": static.efficiency_dispatch.astype(float) if stores else 1.0,
            **added,
        },
        index=static.index,
    )
    return table.astype({"component": object, "kind": object, "max_hours": float, "efficiency": float})
