"""The generators, PV systems and storage of an OpenDSS circuit."""

from math import inf, sqrt
from typing import Any

from pypsa_mgplan.grid.units import DISPATCHABLE_KVAR_PER_KW, burns_fuel, weather_of
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.opendss.circuit import Element

UNIT_CLASSES = ("generator", "pvsystem", "storage")
_SPARE_KVA = 1.5  # per kW; no usual power factor explains more


def add_unit(element: Element, phases: str, assembly: Assembly) -> str | None:
    """Returns its name, unless it draws power and so is no unit."""
    power, place = -element.drawn, {"bus": element.bus, "active": element.on, "phases": phases}
    if any(element.words(name) for name in ("Yearly", "Daily", "Duty")):
        assembly.remark(
            "The shapes of units are not read; a study's profiles and dispatch drive them: {}.", element.label
        )
    if element.kind == "storage":
        return assembly.add_unit("StorageUnit", element.name, "battery", power, **_storage(element), **place)
    if element.kind == "pvsystem":
        return assembly.add_unit("Generator", element.name, "pv", power, **_pv(element), **place)
    if element.number("kW") < 0:
        assembly.add_load(f"{element.name} (generator)", element.bus, element.drawn, element.on, phases=phases)
        assembly.remark("Taken as a load, because its output is negative: {}.", element.label)
        return None
    if element.number("Model") == 3:
        assembly.remark("Voltage control is not modelled; the solved reactive power is kept: {}.", element.label)
    carrier, firm = weather_of(element.name) or "generator", _has_tank(element) or burns_fuel(element.name)
    return assembly.add_generator(element.name, carrier, power, firm, **_generator(element, firm, assembly), **place)


def _storage(element: Element) -> dict[str, Any]:
    mw = min(element.number("kWRated") * min(element.number("%kWRated") / 100, 1.0), element.number("kVA")) / 1e3
    mwh, reserve = element.number("kWhRated") / 1e3, element.number("%Reserve") / 100
    return {
        "p_nom": mw,
        "max_hours": mwh * (1 - reserve) / mw if mw else 0.0,
        "min_soc": reserve,
        "state_of_charge_initial": max(element.number("kWhStored") / 1e3 - mwh * reserve, 0.0),
        "efficiency_store": element.number("%EffCharge") / 100,
        "efficiency_dispatch": element.number("%EffDischarge") / 100,
    } | ({"grid_forming": 1.0} if element.words("ControlMode") == ["gfm"] else {})


def _pv(element: Element) -> dict[str, Any]:
    """The weather scales the panels, and the inverter clips what they give."""
    panels = element.number("Pmpp")
    ceiling = min(element.number("kVA") / panels, element.number("%Pmpp") / 100, 1.0) if panels else 1.0
    return {"p_nom": panels / 1e3, "p_max_pu": ceiling}


def _has_tank(element: Element) -> bool:
    return element.words("UseFuel") == ["yes"]


def _generator(element: Element, firm: bool, assembly: Assembly) -> dict[str, Any]:
    """Its kW is its output, and stands for its rating. One that is idle has only its kVA to go by."""
    kva = element.number("kVA") if element.stated & {"kva", "mva"} else inf
    kw = min(element.number("kW"), kva)
    if not kw and firm and kva < inf:
        kw = kva * abs(element.number("PF"))
        assembly.remark("Rated at their kVA times their power factor, because their kW is 0: {}.", element.label)
    elif _SPARE_KVA * kw < kva < inf:
        assembly.remark("Rated at their kW, although their kVA is much larger: {}.", element.label)
    row: dict[str, Any] = {"p_nom": kw / 1e3}
    if not (firm and kw):
        return row
    kvar = element.number("Maxkvar") if "maxkvar" in element.stated else DISPATCHABLE_KVAR_PER_KW * kw
    if element.stated & {"kva", "mva", "maxkvar"}:
        row["kvar_per_kw"] = max(min(kvar, sqrt(kva**2 - kw**2)), 0.0) / kw
    if "minkvar" in element.stated and -element.number("Minkvar") < kvar:
        assembly.remark(
            "A unit has one reactive limit for both ways, so these may absorb more than stated: {}.", element.label
        )
    if _has_tank(element):
        usable = max(element.number("%Fuel") - element.number("%Reserve"), 0.0) / 100
        row["fuel_hours"] = usable * element.number("FuelkWh") / kw
    return row
