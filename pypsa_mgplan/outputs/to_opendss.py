"""The units that a plan builds, as an OpenDSS script."""

import re
from math import hypot, sqrt

import pandas as pd
import pypsa

from pypsa_mgplan.network.attributes import UNITS, attribute
from pypsa_mgplan.network.units import unit_table, weather_of

_HEADER = [
    "! The units that the plan builds. Redirect this file after your circuit, then solve.",
    "! Generators and PV stand at their rated output, and storage is idle and full.",
]
_THREE_PHASES = "wye.1.2.3"


def to_opendss(network: pypsa.Network) -> str:
    """The `planned` units as a script to redirect from the circuit that the network was read from."""
    n = network
    wiring = {bus: key for key, buses in n.meta.get("import", {}).get("wiring", {}).items() for bus in buses}
    lines = _HEADER + ([] if wiring else ["! The network did not come from OpenDSS, so every bus is taken as wye."])
    taken: set[str] = set()
    for _, unit in planned_units(n).iterrows():
        name = _harmless(f"mgplan_{unit['name']}").lower()
        while name in taken:
            name += "_"
        taken.add(name)
        if wiring and unit.bus not in wiring:
            lines.append(
                f"! {name}, {1e3 * unit.p_nom:.8g} kW, is left out: the circuit has no bus {_harmless(unit.bus)}."
            )
            continue
        kind, settings = _element(n, unit)
        bus = re.sub(r'["\x00-\x1f]', "_", unit.bus) if wiring else _harmless(unit.bus)
        connection = _connection(bus, n.buses.v_nom[unit.bus], wiring.get(unit.bus, _THREE_PHASES))
        lines.append(f"New {kind}.{name} {connection} {settings}")
    return "\n".join(lines if taken else [*lines, "! The plan builds nothing."]) + "\n"


def planned_units(n: pypsa.Network) -> pd.DataFrame:
    planned = {
        (component, name) for component in UNITS for name, new in attribute(n, component, "planned").items() if new
    }
    units = unit_table(n)
    chosen = [key in planned for key in zip(units.component, units["name"], strict=True)]
    return units[pd.Series(chosen, units.index, bool) & (units.p_nom > 0)]


def _harmless(name: str) -> str:
    """Without anything that OpenDSS would take for a separator, a quote, a comment or a variable."""
    return re.sub(r"[^\w#$%&*+:;<>?^|~/\\-]|/(?=[/*])", "_", name)


def _connection(bus: str, kv: float, wiring: str) -> str:
    """OpenDSS wants the voltage across a single-phase unit, and the line voltage of any other."""
    system, *nodes = wiring.split(".")
    phases, conn = len([node for node in nodes if node != "4"]), "delta"
    if system == "wye" or phases == 1:
        conn, kv = "wye", kv / sqrt(3) if phases == 1 else kv
    else:
        nodes = nodes[:phases]
        if phases == 2:
            phases, kv = 1, 2 * kv / sqrt(3) if system == "split" else kv
    quote = "" if bus == _harmless(bus) else '"'
    return f"phases={phases} bus1={quote}{'.'.join([bus, *nodes])}{quote} conn={conn} kV={kv:.6g}"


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
