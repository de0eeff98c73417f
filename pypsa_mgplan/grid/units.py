"""Generators and storage as one table of units, with what each can do in an island."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import UNITS, active, attribute, least, series

IMPORT, EXPORT, LOSSES, UNSERVED = "grid import", "grid export", "losses", "unserved"
DUMP = "dump load"  # takes what sets at their minimum load give beyond any use
OUTSIDE_UNIT = "unit outside"  # the carrier of a load that stands for a unit outside the boundary
UNIT_KINDS = ("dispatchable", "renewable", "storage")
DISPATCHABLE_KVAR_PER_KW = 0.75  # power factor 0.8
SET_ROUNDING = 1e-4  # of a set: a rating or an output that is over a whole number of sets by less is rounding

# What a generator is, by the first of these with a word in its carrier, or else in its name.
_WORDS = {
    "pv": {"pv", "solar", "photovoltaic"},
    "wind": {"wind", "onwind", "offwind", "wt", "wp"},
    "fuel": {"diesel", "gas", "oil", "coal", "biomass", "biogas", "chp", "ocgt", "ccgt", "genset", "dg", "fuel"}
    | {"engine", "petrol", "gasoline", "propane", "lpg", "microturbine"},
    "shed": {"shedding", "shed", "unserved", "voll"},
    "other": {"hydro", "battery", "forming"},
    "grid": {"grid", "import", "imports", "export", "exports", "slack", "utility", "mains", "market", "pcc"},
}


def _label(*names: str) -> str | None:
    words = [set(re.findall("[a-z]+", name.lower())) for name in names]
    return next((label for in_name in words for label, known in _WORDS.items() if in_name & known), None)


def labels(static: pd.DataFrame) -> pd.Series:
    """What each row's carrier or name says that it is: a key of `_WORDS`, or None."""
    # PyPSA's own load shedding has the carrier "load".
    by_row = [
        "shed" if carrier.lower() == "load" else _label(carrier, name) for name, carrier in static.carrier.items()
    ]
    return pd.Series(by_row, static.index, object)


def named_like_grid(static: pd.DataFrame) -> list[str]:
    return list(static.index[labels(static) == "grid"])


def weather_of(*names: str) -> str | None:
    """The profile, `pv` or `wind`, that a carrier or a name calls for."""
    return label if (label := _label(*names)) in ("pv", "wind") else None


def burns_fuel(*names: str) -> bool:
    """Whether a carrier or a name says so. Of an imported generator, nothing else shows that it is firm."""
    return _label(*names) == "fuel"


def generator_kinds(n: pypsa.Network) -> pd.Series:
    """Each generator's `kind`, inferred where the network does not state it."""
    stated, label = attribute(n, "Generator", "kind"), labels(n.generators)
    varying = label.index.isin(n.generators_t.p_max_pu.columns[n.generators_t.p_max_pu.nunique() > 1])
    renewable = label.isin(["pv", "wind"]) | (varying & (label != "fuel"))
    return stated.where(stated != "", np.select([label == "shed", renewable], [UNSERVED, "renewable"], "dispatchable"))


def outside_units(n: pypsa.Network) -> pd.Series:
    """By the load that stands for it, the name of each unit outside the boundary."""
    loads = n.loads.index[n.loads.carrier == OUTSIDE_UNIT]
    return pd.Series([name.removeprefix(f"{OUTSIDE_UNIT} ") for name in loads], loads, object)


def usual_output(n: pypsa.Network, names: pd.Index) -> pd.DataFrame:
    """The MW of these generators without a plan: renewables give all that they can, and others what they must."""
    generators = n.generators.loc[names]
    lower, upper = (series(n, "Generator", name)[names] for name in ("p_min_pu", "p_max_pu"))
    forced = lower.clip(lower=0) + upper.clip(upper=0)
    return (forced + (upper - forced) * (generators.kind == "renewable")) * generators.p_nom


def split_into_sets(p_nom: np.ndarray, set_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of sets, and the MW of each. With no `set_mw`, the whole rating is one set."""
    whole = np.ceil(p_nom / np.where(set_mw > 0, set_mw, np.inf) - SET_ROUNDING)
    count = np.maximum(whole, p_nom > 0).astype(int)
    return count, p_nom / count.clip(1)


def single_units(units: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """By row of a `unit_table`: the number of its units, which run and fail one by one, and the MW of each."""
    return split_into_sets(units.p_nom.to_numpy(float), units.set_mw.to_numpy(float))


def may_fail(units: pd.DataFrame) -> pd.Series:
    """By row of a `unit_table`: whether its units can fail in an outage."""
    return (units.availability < 1) | (units.failure_to_start > 0) | np.isfinite(units.mttf_hours.astype(float))


def unit_table(n: pypsa.Network, duration_hours: float = 1.0, without: Iterable[str] = ()) -> pd.DataFrame:
    """One row per generator and storage unit in service, with every default resolved.

    `duration_hours` is the outage that storage is credited for; `without` names generators to leave out.
    """
    units = pd.concat([_units_of(n, component) for component in UNITS], ignore_index=True)
    left_out = (units.component == "Generator") & units["name"].isin(list(without))
    units = units[units.kind.isin(UNIT_KINDS) & ~left_out].reset_index(drop=True)

    dispatchable = (units.kind == "dispatchable") & (units.derating > 0)
    scale = units.pop("scale")  # MW per unit of its rating
    lasting = (scale * units.max_hours * units.efficiency / duration_hours).clip(upper=units.derating)
    credit = lasting.where(units.kind == "storage", units.derating * dispatchable)
    return units.assign(
        min_load=units.min_load.where(units.kind == "dispatchable", 0.0),
        credit_stated=units.island_credit.notna(),
        island_credit=units.island_credit.fillna(credit),
        kvar_per_kw=units.kvar_per_kw.fillna(DISPATCHABLE_KVAR_PER_KW * dispatchable * scale),
        grid_forming=units.grid_forming.fillna(dispatchable.astype(float)).astype(bool),
    )


def _units_of(n: pypsa.Network, component: str) -> pd.DataFrame:
    static = active(n, component)
    stores = component == "StorageUnit"
    added = {name: attribute(n, component, name) for name in ("kvar_per_kw", "grid_forming", "island_credit")}
    added |= {name: attribute(n, component, name) for name in ("availability", "failure_to_start", "mttf_hours")}
    set_mw = attribute(n, component, "set_mw")[static.index]
    # PyPSA's maintenance may fall at any time.
    available = least(n, component, "p_max_pu") * (1 - static.get("maintainable", 0) * static.get("maintenance_pu", 0))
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
            "set_mw": set_mw.where((set_mw > 0) & ~static.p_nom_extendable.astype(bool), static.p_nom_mod),
            "min_load": 0.0 if stores else attribute(n, component, "min_load"),
            "charge_ratio": -series(n, component, "p_min_pu").max().clip(upper=0) if stores else 0.0,
            "derating": (available * static.sign).clip(lower=0),
            "scale": static.sign.abs().astype(float),
            "max_hours": static.max_hours.astype(float) if stores else 0.0,
            "efficiency": least(n, component, "efficiency_dispatch").astype(float) if stores else 1.0,
            "phases": attribute(n, component, "phases").astype(object),
            **added,
        },
        index=static.index,
    )
    return table.astype({"component": object, "kind": object, "max_hours": float, "efficiency": float})
