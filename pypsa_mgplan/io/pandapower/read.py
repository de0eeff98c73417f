"""A pandapower net, checked against its own power flow."""

import copy
import json
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.assembly import Assembly, require_extra
from pypsa_mgplan.io.json_text import require_bounded_json
from pypsa_mgplan.io.limits import BUSES
from pypsa_mgplan.io.pandapower.branches import add_branches
from pypsa_mgplan.io.pandapower.controls import add_controls
from pypsa_mgplan.io.pandapower.coverage import REFUSED_TABLES, STAND_INS, report_unused
from pypsa_mgplan.io.pandapower.damage import require_sound_tables
from pypsa_mgplan.io.pandapower.profiles import add_load_shapes
from pypsa_mgplan.io.pandapower.tables import Net, number, set_point, text
from pypsa_mgplan.io.pandapower.units import add_sources
from pypsa_mgplan.io.pypsa import quiet
from pypsa_mgplan.io.text import read_text

_NO_VOLTAGE_LIMIT = 2.0  # per unit; what pandapower fills in for a bus without one


def read_pandapower(path: Path) -> pypsa.Network:
    cure = "Save the net with pandapower.to_json()."
    content = read_text(path)
    require_bounded_json(content, path)
    try:
        parsed = json.loads(content)
    except ValueError as error:
        raise InputError(f"{path}: this is not JSON ({error}). {cure}") from None
    if not isinstance(parsed, dict) or (parsed.get("_class") != "pandapowerNet" and "bus" not in parsed):
        raise InputError(f"{path}: this is not a pandapower net. {cure}")
    pandapower = require_extra("pandapower", "pandapower")
    with quiet("pandapower"):
        try:
            net = pandapower.from_json_string(content, convert=True)
        except Exception as error:  # the loader raises whatever a damaged table makes pandas raise
            raise InputError(f"{path}: pandapower cannot load it ({error}). {cure}") from error
    require_sound_tables(net, str(path))
    BUSES.require(len(net.bus), path)
    return from_pandapower(net, str(path))


def from_pandapower(source: Any, place: str = "pandapower net") -> pypsa.Network:
    _refuse_unsupported(source, place)
    assembly = Assembly()
    net = Net(_solved(source, place), _bus_names(source.bus))
    for index, bus in net.rows("bus"):
        net.bus_names[index] = assembly.add("Bus", net.bus_names[index], v_nom=float(bus["vn_kv"]), **_point(bus))
        if not bus["in_service"]:
            assembly.remark("Out of service, with all that is connected to it: bus {}.", net.bus_names[index])
    add_branches(net, assembly)
    _add_voltage_limits(net, assembly)
    _add_demand(net, assembly)
    slack_units = add_sources(net, assembly, place)
    add_controls(net, assembly)
    add_load_shapes(net, assembly, place)
    report_unused(net, assembly)

    n = assembly.network(text(source, "name"))
    voltages = net.tables.res_bus.vm_pu.dropna().rename(net.bus_names) if net.tables.converged else pd.Series()
    n.meta["import"] = assembly.record(n, "pandapower", voltages) | {"slack_units": slack_units}
    return n


def _refuse_unsupported(net: Any, place: str) -> None:
    if not isinstance(net.get("bus"), pd.DataFrame) or net.bus.empty:
        raise InputError(f"{place}: it has no buses. Give it some, and save it with pandapower.to_json().")
    for kind in REFUSED_TABLES:
        if kind in net and len(used := net[kind].index[net[kind].in_service.astype(bool)]):
            raise InputError(f"{place}: {kind} {listing(used)} cannot be represented. Take it out of service.")
    for kind, table in net.items():
        if (isinstance(table, pd.DataFrame) and "in_service" in table) or kind == "switch":
            for column in {"bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"}.intersection(table.columns):
                if len(astray := table.index[~table[column].isin(net.bus.index)]):
                    raise InputError(f"{place}: the {column} of {kind} {listing(astray)} does not exist. Mend it.")
    needed = {"bus": ["vn_kv"], "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"]}
    for kind, columns in (needed | {kind: ["p_mw", "q_mvar", "scaling"] for kind in ("load", "sgen")}).items():
        cells = net[kind].reindex(columns=columns)
        for column in columns:
            if len(blank := net[kind].index[pd.to_numeric(cells[column], errors="coerce").isna()]):
                raise InputError(f"{place}: {kind} {listing(blank)} has no {column}. Give it a number.")
    if not net.ext_grid.in_service.any() and not (net.gen.slack & net.gen.in_service).any():
        raise InputError(f"{place}: no ext_grid is in service. Add one at the bus where the grid feeds in.")


def _solved(source: Any, place: str) -> Any:
    """A copy with the results of `runpp`, if it converges."""
    pandapower = require_extra("pandapower", "pandapower")
    net = copy.deepcopy(source)
    net.converged = False
    with quiet("pandapower"):
        try:
            with suppress(pandapower.LoadflowNotConverged):
                pandapower.runpp(net, numba=False, max_iteration=30, calculate_voltage_angles=True)
        except Exception as error:  # a wrong table makes pandapower raise almost anything
            raise InputError(f"{place}: runpp fails ({error}). Mend the net; pandapower.diagnostic helps.") from error
    return net


def _bus_names(buses: pd.DataFrame) -> dict[int, str]:
    """The user's name where it is given; with the index added where it repeats; else the index."""
    names = {index: text(bus, "name") for index, bus in buses.to_dict("index").items()}
    uses = Counter(names.values())
    own = {index: name for index, name in names.items() if name and uses[name] == 1}
    taken = set(own.values())
    return {
        index: own.get(index) or (f"{name or 'bus'} ({index})" if name or str(index) in taken else str(index))
        for index, name in names.items()
    }


def _point(bus: dict[str, Any]) -> dict[str, float]:
    with suppress(ValueError, TypeError, KeyError):
        x, y, *_ = (json.loads(geo) if isinstance(geo := bus["geo"], str) else geo)["coordinates"]
        if np.isfinite([x, y]).all():
            return {"x": float(x), "y": float(y)}
    return {}


def _add_voltage_limits(net: Net, assembly: Assembly) -> None:
    generators = [(gen["bus"], gen) for _, gen in net.rows("gen") if net.in_service(gen)]
    for index, element in [*net.rows("bus"), *generators]:
        bus = assembly.rows["Bus"][net.bus_names[index]]
        bus["v_mag_pu_min"] = max(bus.get("v_mag_pu_min", 0.0), number(element, "min_vm_pu"))
        if 0 < (highest := number(element, "max_vm_pu")) < _NO_VOLTAGE_LIMIT:
            bus["v_mag_pu_max"] = min(bus.get("v_mag_pu_max", np.inf), highest)


def _add_demand(net: Net, assembly: Assembly) -> None:
    for kind in ("load", "asymmetric_load", "motor"):
        for index, load in net.rows(kind):
            name = assembly.add_load(net.name(kind, index), net.bus(load), set_point(load), net.in_service(load))
            net.added[kind, index] = name
            if any(number(load, column) for column in load if column.startswith("const_")):
                assembly.remark("Voltage-dependent loads are taken at their nominal power: {}.", name)
            if kind == "asymmetric_load":
                assembly.remark("Spread evenly over the three phases: {}.", name)
    for index, shunt in net.rows("shunt"):
        v_nom = assembly.v_nom(bus := net.bus(shunt))
        drawn = complex(shunt["p_mw"], shunt["q_mvar"]) * shunt["step"] * (v_nom / number(shunt, "vn_kv", v_nom)) ** 2
        if number(shunt, "step_dependency_table") and (solved := net.solved("shunt", index)):
            drawn = solved / net.tables.res_shunt.vm_pu[index] ** 2
        net.added["shunt", index] = assembly.add_shunt(net.name("shunt", index), bus, drawn, net.in_service(shunt))
    for kind, ends in STAND_INS.items():
        for index, element in net.rows(kind):
            for bus, p, q in ends:
                drawn, on = net.solved(kind, index, p, q), net.in_service(element, bus)
                assembly.add_load(net.name(kind, index), net.bus(element, bus), drawn, on)
            assembly.remark("No model exists for {}, so a load stands in at the solved power.", f"{kind} {index}")
