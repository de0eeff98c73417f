"""The grid connections, generators and storage of a pandapower net, with the limits of its optimal power flow."""

from math import inf
from typing import Any

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.units import burns_fuel, named_like_grid, weather_of
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.pandapower.tables import Net, Row, limit, number, set_point, text

_HOURS_PER_DAY = 24


def add_sources(net: Net, assembly: Assembly, place: str) -> list[str]:
    """Add the grid and the units. Returns the units that hold the voltage of a part with no grid."""
    slack_gens = {index: row for index, row in net.rows("gen") if row["slack"]}
    grids = [("ext_grid", *row) for row in net.rows("ext_grid")]
    grids += [("gen", index, row) for index, row in slack_gens.items() if not _is_unit(net, index, row)]
    fed = _add_grids(net, grids, assembly)
    as_grid, slack_units = {(kind, index) for kind, index, _ in grids}, []
    for kind in ("sgen", "asymmetric_sgen", "gen"):
        for index, unit in net.rows(kind):
            if (kind, index) in as_grid:
                continue
            part = net.parts[unit["bus"]]
            if bool(unit.get("slack")) and net.in_service(unit) and part not in fed:
                fed.add(part)
                slack_units.append(_add_generator(net, kind, index, unit, assembly, "Slack"))
            elif (power := set_point(unit)).real < 0:
                name, drawn = net.name(kind, index), -complex(power.real, net.solved(kind, index).imag)
                assembly.add_load(name, net.bus(unit), drawn, net.in_service(unit))
                assembly.remark("Taken as a load, because its output is negative: {}.", name)
            else:
                _add_generator(net, kind, index, unit, assembly, "PV" if kind == "gen" else "PQ")
    if not fed:
        raise InputError(f"{place}: the bus of every ext_grid is out of service. Put one in service.")
    for index, unit in net.rows("storage"):
        _add_storage(net, index, unit, assembly)
    _report_unused_costs(net, assembly)
    return slack_units


def _is_unit(net: Net, index: int, slack: Row) -> bool:
    """A slack `gen` may stand for the grid. A fuel, a rating or a price shows that it is a machine."""
    names = pd.DataFrame({"carrier": [text(slack, "type")]}, [text(slack, "name")])
    priced = net.costs("poly_cost", "gen", index) or net.costs("pwl_cost", "gen", index)
    rated = limit(slack, "max_p_mw") or limit(slack, "sn_mva")
    return not named_like_grid(names) and bool(priced or rated or burns_fuel(text(slack, "type"), text(slack, "name")))


def _add_grids(net: Net, grids: list[tuple[str, int, Row]], assembly: Assembly) -> set[int]:
    """Returns the connected parts that they feed."""
    fed: set[int] = set()
    for kind, index, grid in sorted(grids, key=lambda source: not source[2]["in_service"]):
        part, on, terms = net.parts[grid["bus"]], net.in_service(grid), dict[str, float]()
        if on and part in fed:  # n.pf() takes one slack in each connected part, and holds any other at its set point
            terms = {"p_set": net.solved(kind, index).real, "q_set": net.solved(kind, index).imag}
            assembly.remark("A further source in one connected part, whose angle is not kept: {}.", f"{kind} {index}")
        if kind == "gen":
            assembly.remark(
                "Taken as a connection to the grid, because it is a slack: {}. If it is a unit, give it a max_p_mw "
                "and a name without 'grid'.",
                net.name(kind, index),
            )
        if (mw := limit(grid, "max_p_mw")) and mw > 0:
            terms |= {"p_nom": mw, "p_min_pu": limit(grid, "min_p_mw", -mw) / mw}
        elif mw is not None or limit(grid, "min_p_mw") is not None:
            assembly.remark(
                "A study's grid section limits the exchange, in place of the limits of {}.", f"{kind} {index}"
            )
        fed |= {part} if on else set()
        price = _price(net, kind, index, mw or 0.0, assembly)
        assembly.add_grid(net.bus(grid), float(grid["vm_pu"]), on, marginal_cost=price, **terms)
    return fed


def _add_generator(net: Net, kind: str, index: int, unit: Row, assembly: Assembly, control: str) -> str:
    name, carrier, power = net.name(kind, index), _carrier(unit), set_point(unit)
    row: dict[str, Any] = {"bus": net.bus(unit), "active": net.in_service(unit), "control": control}
    if kind == "gen":
        solved = net.solved(kind, index)
        power = solved if unit["slack"] else complex(power.real, solved.imag)
        if row["active"]:
            assembly.rows["Bus"][row["bus"]].setdefault("v_mag_pu_set", float(unit["vm_pu"]))
        if control == "PV":
            assembly.remark("Voltage control holds in n.pf(), but not in a study: {}.", name)
    most, least = limit(unit, "max_p_mw"), limit(unit, "min_p_mw", 0.0)
    mw = max(most or limit(unit, "sn_mva", 0.0), abs(number(unit, "p_mw")), power.real)
    row |= {"p_nom": mw, "marginal_cost": _price(net, kind, index, mw, assembly)}
    # A machine that holds the voltage and has a running cost does not follow the weather.
    firm = burns_fuel(carrier, name) or bool(unit.get("slack")) or (kind == "gen" and row["marginal_cost"] > 0)
    weather = weather_of(carrier, name)
    steered = firm or kind == "gen" or bool(number(unit, "controllable"))
    if not mw:
        assembly.remark("No rating is given, so it counts for 0 kW: {}.", name)
    else:
        # Nothing says that the rest of the rating is there at will.
        available = mw if steered or weather else power.real
        row["p_max_pu"] = float(np.clip(min(available, inf if most is None else most) / mw, 0, 1))
        if least > 0 and steered and not weather:
            row["p_min_pu"] = min(least / mw, row["p_max_pu"])
        elif least:
            assembly.remark("The min_p_mw is not used, so a plan may run these down to 0 and no further: {}.", name)
        row |= _reactive_limit(unit, name, mw, assembly) if steered else {}
    if control == "Slack":  # so that a study does not take it for the grid
        row |= {"kind": "renewable" if weather else "dispatchable", "grid_forming": 1.0}
        power = complex(np.nan, 0)
    return assembly.add_generator(name, carrier, power, firm, **row)


def _add_storage(net: Net, index: int, unit: Row, assembly: Assembly) -> None:
    """pandapower signs storage like a load: `max_p_mw` limits charging, and `min_p_mw` discharging."""
    name, power = net.name("storage", index), set_point(unit)
    limits = limit(unit, "max_p_mw"), limit(unit, "min_p_mw")
    widest = max(abs(mw or 0.0) for mw in limits)
    unstated = max(limit(unit, "sn_mva") or widest, abs(number(unit, "p_mw")), abs(power.real))
    charging = unstated if limits[0] is None else max(limits[0], 0.0)
    discharging = unstated if limits[1] is None else max(-limits[1], 0.0)
    mw, mwh = max(charging, discharging), number(unit, "max_e_mwh")
    unusable = min(number(unit, "min_e_mwh"), mwh)
    row: dict[str, Any] = {
        "bus": net.bus(unit),
        "active": net.in_service(unit),
        "p_nom": mw,
        "max_hours": (mwh - unusable) / mw if mw else 0.0,
        "min_soc": unusable / mwh if mwh else 0.0,
        "state_of_charge_initial": max(mwh * number(unit, "soc_percent") / 100 - unusable, 0.0),
        "standing_loss": number(unit, "self-discharge_percent_per_day") / 100 / _HOURS_PER_DAY,
    }
    if mw:
        row |= {"p_max_pu": discharging / mw, "p_min_pu": -charging / mw}
        # What it draws is what a generator would give.
        swapped = {"max_q_mvar": -number(unit, "min_q_mvar", np.nan), "min_q_mvar": -number(unit, "max_q_mvar", np.nan)}
        row |= _reactive_limit(swapped, name, mw, assembly) if number(unit, "controllable") else {}
    else:
        assembly.remark("No rating is given, so it counts for 0 kW: {}.", name)
    if not mwh:
        assembly.remark("No max_e_mwh is given, so it stores nothing: {}.", name)
    if efficiency := number(unit, "efficiency_percent"):
        if not 0 < efficiency <= 100:
            raise InputError(f"pandapower net: storage {index} has an efficiency_percent outside 0 to 100. Mend it.")
        share = efficiency if efficiency <= 1 else efficiency / 100  # SimBench gives a share
        row |= {"efficiency_store": share, "efficiency_dispatch": share}
        assembly.remark("The efficiency_percent applies to charging, and again to discharging: {}.", name)
    assembly.add_unit("StorageUnit", name, "battery", -power, **row)


def _reactive_limit(unit: Row, name: str, mw: float, assembly: Assembly) -> dict[str, float]:
    giving, absorbing = limit(unit, "max_q_mvar"), limit(unit, "min_q_mvar")
    if absorbing is not None and (giving is None or -absorbing < giving):
        assembly.remark("A unit has one reactive limit for both ways, so these may absorb more than stated: {}.", name)
    return {} if giving is None else {"kvar_per_kw": max(giving, 0.0) / mw}


def _carrier(unit: Row) -> str:
    stated = text(unit, "type").lower()
    if stated in ("", "wye", "delta", "sync", "async"):  # these tell the wiring, not the source
        return weather_of(text(unit, "name")) or "generator"
    # SimBench sums up the rooftop PV of a low-voltage grid as lv_RES.
    return "pv" if stated == "lv_res" else weather_of(stated) or stated


def _price(net: Net, kind: str, index: int, mw: float, assembly: Assembly) -> float:
    """Per MWh; of a curve, its mean up to the rating."""
    curved = "A cost curve is taken as its mean price: {}."
    for cost in net.costs("poly_cost", kind, index):
        if cost["cp2_eur_per_mw2"]:
            assembly.remark(curved, net.name(kind, index))
        if cost["cp0_eur"]:
            assembly.remark("The constant term of the cost is not counted: {}.", net.name(kind, index))
        return float(cost["cp1_eur_per_mw"] + cost["cp2_eur_per_mw2"] * mw)
    for cost in net.costs("pwl_cost", kind, index):
        if cost["power_type"] == "p":
            start, end, price = np.array(cost["points"], float).T
            assembly.remark(curved, net.name(kind, index))
            return float(np.average(price, weights=end - start))
    return 0.0


def _report_unused_costs(net: Net, assembly: Assembly) -> None:
    for table in ("poly_cost", "pwl_cost"):
        for _, cost in net.rows(table):
            if cost["et"] not in ("ext_grid", "gen", "sgen") or cost.get("power_type", "p") != "p":
                element = f"{cost['et']} {cost['element']}"
                assembly.remark(
                    "Only the active power of a generator has a price, so this cost is not used: {}.", element
                )
