"""The units that a plan builds, as an OpenDSS script."""

from collections.abc import Iterable
from math import hypot

import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import UNITS, attribute
from pypsa_mgplan.grid.units import unit_table, weather_of
from pypsa_mgplan.io.opendss.wiring import NEUTRAL, Wiring, harmless, terminal, wirings

_HEADER = [
    "! The units that the plan builds. Redirect this file after your circuit, then solve.",
    "! Generators and PV stand at their rated output, and storage is idle and half full.",
    "! To follow dispatch.csv, edit kW and then kvar. For a PVSystem, edit irradiance to kW / Pmpp in place of kW.",
]
# Outside 0.9 to 1.1 pu, OpenDSS would by default make a unit an impedance.
_CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=1.5"


def to_opendss(network: pypsa.Network) -> str:
    """The `planned` units as a script to redirect from the circuit that the network was read from."""
    n = network
    wiring, units = wirings(n), planned_units(n)
    lines = _HEADER + ([] if wiring else ["! The network did not come from OpenDSS, so every bus is taken as wye."])
    lines += _jumpers(n, set(units.bus).intersection(wiring))
    for name, (_, unit) in zip(element_names(n), units.iterrows(), strict=True):
        if wiring and unit.bus not in wiring:
            lines.append(
                f"! {name}, {1e3 * unit.p_nom:.8g} kW, is left out: the circuit has no live bus {harmless(unit.bus)}."
            )
            continue
        bus = unit.bus if wiring else harmless(unit.bus)
        connection = wiring.get(unit.bus, Wiring()).connection(bus, n.buses.v_nom[unit.bus])
        lines.append(f"New {element_kind(unit)}.{name} {connection} {_settings(n, unit)} {_CONSTANT_POWER}")
    return "\n".join(lines if len(units) else [*lines, "! The plan builds nothing."]) + "\n"


def element_names(n: pypsa.Network) -> list[str]:
    """What the script calls each of the `planned_units`. The circuit may hold the units of an earlier plan."""
    taken = {label.partition(".")[2] for label in n.meta.get("import", {}).get("units", {}).values()}
    return distinct((harmless(f"mgplan_{unit}").lower() for unit in planned_units(n)["name"]), taken)


def distinct(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """With underscores after each name that is taken or has come before, in any letter case."""
    seen, result = {name.lower() for name in taken}, []
    for name in names:
        while name.lower() in seen:
            name += "_"
        seen.add(name.lower())
        result.append(name)
    return result


def planned_units(n: pypsa.Network) -> pd.DataFrame:
    planned = {
        (component, name) for component in UNITS for name, new in attribute(n, component, "planned").items() if new
    }
    units = unit_table(n)
    chosen = [key in planned for key in zip(units.component, units["name"], strict=True)]
    return units[pd.Series(chosen, units.index, bool) & (units.p_nom > 0)]


def _jumpers(n: pypsa.Network, buses: set[str]) -> list[str]:
    """Where one of these buses stands for several that each carry other phases, bring all the phases to it."""
    lines, wiring = [], wirings(n)
    for part, bus in n.meta.get("import", {}).get("joined_buses", {}).items():
        if bus in buses:
            nodes = wiring[bus].nodes + (NEUTRAL,) * wiring[bus].neutral
            ends = f"bus1={terminal(part, nodes)} bus2={terminal(bus, nodes)}"
            lines.append(f"New Line.{harmless(f'mgplan_jumper_{part}')} phases={len(nodes)} {ends} switch=yes")
    return lines


def element_kind(unit: pd.Series) -> str:
    if unit.component == "StorageUnit":
        return "Storage"
    return "PVSystem" if unit.kind == "renewable" and weather_of(unit.technology) == "pv" else "Generator"


def _settings(n: pypsa.Network, unit: pd.Series) -> str:
    kw = 1e3 * unit.p_nom
    kvar = kw * unit.kvar_per_kw
    kva = f"kVA={hypot(kw, kvar):.8g}"
    if unit.component == "StorageUnit":
        least = attribute(n, "StorageUnit", "min_soc")[unit["name"]]
        charging = n.storage_units.efficiency_store[unit["name"]]
        return (
            f"kWrated={kw:.8g} {kva} kWhrated={kw * unit.max_hours / (1 - least):.8g} "
            f"%stored={50 * (1 + least):.6g} %reserve={100 * least:.6g} %EffCharge={100 * charging:.6g} "
            f"%EffDischarge={100 * unit.efficiency:.6g} %IdlingkW=0 state=idling"
        )
    if element_kind(unit) == "PVSystem":
        return f"Pmpp={kw:.8g} {kva} irradiance=1 pf=1 %cutin=0 %cutout=0"
    return f"kW={kw:.8g} pf=1 {kva} maxkvar={kvar:.8g} minkvar={0 - kvar:.8g}"
