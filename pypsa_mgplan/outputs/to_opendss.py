"""The units that a plan builds, as an OpenDSS script."""

from math import hypot

import pandas as pd
import pypsa

from pypsa_mgplan.network.attributes import UNITS, attribute
from pypsa_mgplan.network.units import unit_table, weather_of
from pypsa_mgplan.readers.opendss_wiring import Wiring, connectable, harmless

_HEADER = [
    "! The units that the plan builds. Redirect this file after your circuit, then solve.",
    "! Generators and PV stand at their rated output, and storage is idle and full.",
]


def to_opendss(network: pypsa.Network) -> str:
    """The `planned` units as a script to redirect from the circuit that the network was read from."""
    n = network
    wiring, units = connectable(n), planned_units(n)
    lines = _HEADER + ([] if wiring else ["! The network did not come from OpenDSS, so every bus is taken as wye."])
    for name, (_, unit) in zip(element_names(units), units.iterrows(), strict=True):
        if wiring and unit.bus not in wiring:
            lines.append(
                f"! {name}, {1e3 * unit.p_nom:.8g} kW, is left out: the circuit has no single bus {harmless(unit.bus)}."
            )
            continue
        kind, settings = _element(n, unit)
        bus = unit.bus if wiring else harmless(unit.bus)
        connection = wiring.get(unit.bus, Wiring()).connection(bus, n.buses.v_nom[unit.bus])
        lines.append(f"New {kind}.{name} {connection} {settings}")
    return "\n".join(lines if len(units) else [*lines, "! The plan builds nothing."]) + "\n"


def element_names(units: pd.DataFrame) -> list[str]:
    """What the script calls each of the planned units."""
    names: dict[str, None] = {}
    for unit in units["name"]:
        name = harmless(f"mgplan_{unit}").lower()
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


def planned_units(n: pypsa.Network) -> pd.DataFrame:
    planned = {
        (component, name) for component in UNITS for name, new in attribute(n, component, "planned").items() if new
    }
    units = unit_table(n)
    chosen = [key in planned for key in zip(units.component, units["name"], strict=True)]
    return units[pd.Series(chosen, units.index, bool) & (units.p_nom > 0)]


def _element(n: pypsa.Network, unit: pd.Series) -> tuple[str, str]:
    kw = 1e3 * unit.p_nom
    kvar = kw * unit.kvar_per_kw
    kva = f"kVA={hypot(kw, kvar):.8g}"
    if unit.component == "StorageUnit":
        least = attribute(n, "StorageUnit", "min_soc")[unit["name"]]
        charging = n.storage_units.efficiency_store[unit["name"]]
        return "Storage", (
            f"kWrated={kw:.8g} {kva} kWhrated={kw * unit.max_hours / (1 - least):.8g} %stored=100 "
            f"%reserve={100 * least:.6g} %EffCharge={100 * charging:.6g} %EffDischarge={100 * unit.efficiency:.6g} "
            "%IdlingkW=0 state=idling"
        )
    if unit.kind == "renewable" and weather_of(unit.technology) == "pv":
        return "PVSystem", f"Pmpp={kw:.8g} {kva} irradiance=1 pf=1"
    return "Generator", f"kW={kw:.8g} pf=1 {kva} maxkvar={kvar:.8g} minkvar={0 - kvar:.8g} model=1"
