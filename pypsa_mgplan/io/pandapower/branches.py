"""The lines, switches and transformers of a pandapower net."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.assembly import Assembly, require_extra
from pypsa_mgplan.io.pandapower.tables import Net, Row, number

_UNRATED_KA = 99.0  # the test cases say 99999, or 99.999
_UNRATED_MVA = 9000.0  # and MATPOWER's say 9900
_SWITCH_X_PER_R = 0.5  # as in runpp
_SIDES = ("hv", "mv", "lv")

OpenEnds = dict[tuple[str, int], set[int]]


class Pi(NamedTuple):
    """A branch as `runpp` sees it, per unit on 1 MVA. So every kind of tap changer is pandapower's own."""

    z: complex
    y0: complex
    y1: complex
    tap: float
    shift: float
    symmetric: bool


def add_branches(net: Net, assembly: Assembly) -> None:
    open_ends: OpenEnds = defaultdict(set)
    for index, switch in net.rows("switch"):
        if switch["et"] == "b":
            _add_coupler(net, index, switch, assembly)
        elif not switch["closed"]:
            open_ends[switch["et"], switch["element"]].add(switch["bus"])
        elif number(switch, "in_ka"):
            assembly.remark("The rating of a switch in a branch is not used: {}.", net.name("switch", index))
    for index, line in net.rows("line"):
        _add_line(net, index, line, open_ends["l", index], assembly)
    _add_transformers(net, open_ends, assembly)
    _drop_needless_shifts(assembly)


def _mva(ka: float, kv: float) -> float:
    mva = float(np.sqrt(3) * ka * kv)
    return mva if ka < _UNRATED_KA and mva < _UNRATED_MVA else 0.0


def _permitted(branch: Row) -> float:
    """The share of its rating that it may carry. To pandapower, 0 is no limit."""
    return (number(branch, "max_loading_percent") or 100.0) / 100


def _add_coupler(net: Net, index: int, switch: Row, assembly: Assembly) -> None:
    if switch["element"] not in net.bus_names:
        raise InputError(f"pandapower net: switch {index} leads to bus {switch['element']}, which does not exist.")
    ends = net.bus(switch), net.bus(switch, "element")
    ohms = number(switch, "z_ohm") * np.exp(1j * np.arctan(_SWITCH_X_PER_R))
    on = bool(switch["closed"]) and net.in_service(switch, "bus", "element")
    s_nom = _mva(number(switch, "in_ka"), assembly.v_nom(ends[0]))
    assembly.add_line(net.name("switch", index), *ends, ohms, s_nom=s_nom, active=on)


def _add_line(net: Net, index: int, line: Row, opened: set[int], assembly: Assembly) -> None:
    km, parallel = line["length_km"], number(line, "parallel", 1)
    ohms = complex(line["r_ohm_per_km"], line["x_ohm_per_km"]) * km / parallel
    per_km = complex(number(line, "g_us_per_km") * 1e-6, 2 * np.pi * net.tables.f_hz * line["c_nf_per_km"] * 1e-9)
    siemens = per_km * km * parallel
    ends = net.bus(line, "from_bus"), net.bus(line, "to_bus")
    live = [end for end in ("from_bus", "to_bus") if net.in_service(line, end) and line[end] not in opened]
    kv, name = assembly.v_nom(ends[0]), net.name("line", index)
    s_nom = _mva(number(line, "max_i_ka"), kv) * number(line, "df", 1) * parallel
    assembly.add_line(
        name, *ends, ohms, siemens, s_nom=s_nom, s_max_pu=_permitted(line), length=km, active=len(live) == 2
    )
    if len(live) == 1:
        _add_idling(name, net.bus(line, live[0]), ohms / kv**2, siemens * kv**2, 1.0, assembly)


def _add_idling(name: str, bus: str, z: complex, y: complex, tap: float, assembly: Assembly) -> None:
    """A branch that is open at one end still draws its charging or magnetising current at the other."""
    if y:
        assembly.add_shunt(f"{name} idling", bus, (y / 2 + 1 / (z + 2 / y)).conjugate() / tap**2)
        assembly.remark("Open at one end only, so a shunt at the other draws its idling current: {}.", name)


def _pi_sections(net: Net, kind: str) -> list[Pi]:
    if net.tables[kind].empty:
        return []
    at: Any = require_extra("pandapower.pypower.idx_brch", "pandapower")
    case = net.tables["_ppc"]
    rows, base = case["branch"][slice(*net.tables["_pd2ppc_lookups"]["branch"][kind])].real, case["baseMVA"]
    return [
        Pi(
            complex(row[at.BR_R], row[at.BR_X]) / base,
            complex(row[at.BR_G], row[at.BR_B]) * base / 2,
            complex(row[at.BR_G] + row[at.BR_G_ASYM], row[at.BR_B] + row[at.BR_B_ASYM]) * base / 2,
            row[at.TAP] or 1.0,
            row[at.SHIFT],
            not (row[at.BR_R_ASYM] or row[at.BR_X_ASYM]),
        )
        for row in rows
    ]


def _add_transformers(net: Net, open_ends: OpenEnds, assembly: Assembly) -> None:
    def add(name: str, ends: tuple[str, str], live: list[bool], pi: Pi, s_nom: float, **more: Any) -> str:
        if not np.isfinite([pi.z, pi.y0, pi.tap, s_nom]).all():
            raise InputError(f"pandapower net: '{name}' has no finite impedance. Give it all its ratings.")
        settings = {"tap_ratio": pi.tap, "phase_shift": pi.shift, "active": all(live), **more}
        added = assembly.add_transformer(name, *ends, pi.z, 2 * pi.y0, s_nom, **settings)
        if all(live) and abs(pi.y1 - pi.y0) > 1e-9:
            assembly.add_shunt(f"{name} far end", ends[1], (pi.y1 - pi.y0).conjugate())
        if sum(live) == 1:
            _add_idling(name, ends[live[1]], pi.z, 2 * pi.y0, pi.tap if live[0] else 1.0, assembly)
        return added

    def is_live(row: Row, column: str, opened: set[int]) -> bool:
        return net.in_service(row, column) and row[column] not in opened

    for (index, row), pi in zip(net.rows("trafo"), _pi_sections(net, "trafo"), strict=True):
        ends = net.bus(row, "hv_bus"), net.bus(row, "lv_bus")
        live = [is_live(row, column, open_ends["t", index]) for column in ("hv_bus", "lv_bus")]
        regulator = row["vn_hv_kv"] == row["vn_lv_kv"] and bool(number(row, "tap_step_percent") or pi.tap != 1)
        s_nom, s_max_pu = row["sn_mva"] * number(row, "parallel", 1), number(row, "df", 1) * _permitted(row)
        name = net.name("trafo", index)
        net.added["trafo", index] = add(name, ends, live, pi, s_nom, s_max_pu=s_max_pu, regulator=regulator)

    legs = _pi_sections(net, "trafo3w")
    for position, (index, row) in enumerate(net.rows("trafo3w")):
        name = net.name("trafo3w", index)
        star = assembly.add("Bus", f"{name} star", v_nom=assembly.v_nom(net.bus(row, "hv_bus")))
        for side, pi in zip(_SIDES, legs[position :: len(legs) // 3], strict=True):
            bus, on = net.bus(row, f"{side}_bus"), is_live(row, f"{side}_bus", open_ends["t3", index])
            ends = (bus, star) if side == "hv" else (star, bus)
            s_nom = row[f"sn_{side}_mva"]
            leg = add(f"{name} {side}", ends, [on, on], pi, s_nom, s_max_pu=_permitted(row), regulator=False)
            net.added[f"trafo3w {side}", index] = leg

    for (index, row), pi in zip(net.rows("impedance"), _pi_sections(net, "impedance"), strict=True):
        name, on = net.name("impedance", index), net.in_service(row, "from_bus", "to_bus")
        if on and not pi.symmetric:
            raise InputError(f"pandapower net: impedance {index} differs by direction. Give it equal ft and tf values.")
        ends = net.bus(row, "from_bus"), net.bus(row, "to_bus")
        # Its sn_mva is a base and no rating, and its buses may differ in voltage.
        add(name, ends, [on, on], pi, row["sn_mva"], s_max_pu=np.inf, regulator=False)


def _drop_needless_shifts(assembly: Assembly) -> None:
    """Keep only the phase shift that is left over around a loop. The rest turns angles alone, and upsets n.pf()."""
    leader = {bus: bus for bus in assembly.rows["Bus"]}
    angle = dict.fromkeys(leader, 0.0)
    members = {bus: [bus] for bus in leader}
    for branch in [*assembly.rows["Line"].values(), *assembly.rows["Transformer"].values()]:
        bus0, bus1 = branch["bus0"], branch["bus1"]
        left = branch.get("phase_shift", 0.0) - angle[bus0] + angle[bus1]
        if leader[bus0] != leader[bus1] and branch["active"]:
            small, large = sorted((leader[bus0], leader[bus1]), key=lambda bus: len(members[bus]))
            turn = left if small == leader[bus0] else -left
            for bus in members[small]:
                leader[bus], angle[bus] = large, angle[bus] + turn
            members[large] += members.pop(small)
            left = 0.0
        if "phase_shift" in branch:
            branch["phase_shift"] = (left + 180) % 360 - 180 if branch["active"] else 0.0
