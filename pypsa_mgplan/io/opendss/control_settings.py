"""The RegControls and CapControls of an OpenDSS circuit, as columns of its transformers and shunts.

A control measures one phase, in volts and amperes behind its instrument transformers. Its balanced equivalent measures
what that phase would show if all were loaded alike.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.opendss.branches import Member, shunt_power, tapped_kv
from pypsa_mgplan.io.opendss.circuit import PHASES, Circuit, Element
from pypsa_mgplan.io.opendss.levels import ROOT3, Level

_SIGNALS = {"voltage": "voltage", "kvar": "reactive_power", "current": "current", "powerfactor": "power_factor"}
_STATIC_GAIN = 0.7  # OpenDSS moves a tap this share of the way to the centre of its band
_POWER_FACTORS = {"OnSetting": 0.95, "OffSetting": -0.95}  # what OpenDSS takes where none is given
# Settings that the balanced model has no place for, with the value at which each has no effect.
_NEUTRAL = {"Reversible": "no", "Cogen": "no", "VLimit": "0", "LDC_Z": "0", "VBus": "", "pctMinkvar": "50"}
_FIXED = "These controls are not modelled, so what they act on stays as OpenDSS solved it: {}."
_IN_PART = "These controls are modelled without the setting in brackets: {}."


class Places(NamedTuple):
    """Where the circuit's buses and elements are in the network."""

    levels: dict[str, Level]
    joined: dict[str, str]
    members: dict[str, list[Member]]
    shunts: dict[str, str]


class _TapControl(NamedTuple):
    """One unit's control."""

    member: Member
    bus: str
    v_set: float
    band: float
    compensation: complex  # per unit on 1 MVA
    boosts: list[float]  # the unit's lowest and highest boost, over its solved one
    steps: float
    delay: float


def add_controls(circuit: Circuit, places: Places, assembly: Assembly) -> None:
    elements = {element.label: element for element in circuit.elements}
    banks: dict[str, dict[str, _TapControl]] = defaultdict(dict)
    single_phase = []
    for control in circuit.controls:
        if control.kind not in ("regcontrol", "capcontrol"):
            assembly.remark(_FIXED, control.label)
        elif not control.on or control.properties.get("MaxTapChange") == "0":
            assembly.remark("These controls are turned off in the circuit, and so they are here: {}.", control.label)
        elif control.kind == "regcontrol":
            transformer = _target(control, elements)
            tap_control = _tap_control(control, transformer, circuit, places, assembly)
            if banks[tap_control.member.branch].setdefault(transformer.label, tap_control) is not tap_control:
                assembly.remark(_FIXED, control.label)
        else:
            capacitor = elements[f"capacitor.{control.properties['Capacitor'].lower()}"]
            measured = elements.get(control.properties["Element"].lower())
            if (row := _switch_capacitor(control, capacitor, measured, places, assembly)) is None:
                assembly.remark(_FIXED, control.label)
            elif capacitor.phase_count == 1:
                single_phase.append(row)
    for name, bank in banks.items():
        _regulate(name, list(bank.values()), assembly)
    _gang(single_phase)


def _target(control: Element, elements: dict[str, Element]) -> Element:
    name = control.properties["Transformer"].lower()
    return elements.get(f"transformer.{name}") or elements[f"autotrans.{name}"]


def _name_the_unmodelled(control: Element, assembly: Assembly) -> None:
    for name, neutral in _NEUTRAL.items():
        if control.properties.get(name, neutral).lower() != neutral:
            assembly.remark(_IN_PART, f"{control.label} ({name})")


def _tap_control(
    control: Element, transformer: Element, circuit: Circuit, places: Places, assembly: Assembly
) -> _TapControl:
    _name_the_unmodelled(control, assembly)
    winding, tapped = (int(control.number(name)) - 1 for name in ("Winding", "TapWinding"))
    tapped_bus, terminal = transformer.terminals[tapped].bus, transformer.terminals[winding]
    member = next(member for member in places.members[transformer.label] if tapped_bus in member.ends)
    delta = transformer.words("Conns")[winding] == "delta"
    line_to_line = delta if transformer.phase_count > 1 else len(terminal.phases) == 2
    remote = control.properties["Bus"].lower().partition(".")[0]
    bus = places.joined.get(remote, remote) or terminal.bus
    if bus not in places.levels:
        raise InputError(f"{control.label} regulates bus '{remote}', which does not exist. Mend its Bus.")
    level = places.levels[bus]
    near, far = level.phasors(terminal.nodes[:2]) if line_to_line else (1, 0)
    volts = _volts(level) * abs(near - far) / control.number("RemotePTRatio" if remote else "PTRatio")

    # OpenDSS compensates only a control that measures at its own winding.
    compensation = 0j if remote else complex(control.number("R"), control.number("X")) / volts
    if compensation and bus not in member.ends:
        assembly.remark(_IN_PART, f"{control.label} (R, X)")
        compensation = 0j
    amperes = 1e6 / _volts(level) / max(len(circuit.buses[bus].kv.keys() & set(PHASES)), 1)  # in each phase, per MVA
    # Between two lines, the voltage is 30 degrees off the phase whose current is measured.
    compensation *= amperes / control.number("CTPrim") * np.exp(1j * np.angle(near / (near - far)))

    taps = np.tile(transformer.numbers("Taps"), (3, 1))
    taps[1:, tapped] = control.number("MinTap"), control.number("MaxTap")
    kv = np.array([tapped_kv(transformer, row) for row in taps])
    ratio = kv[:, tapped] / kv[:, 0 if tapped else 1]
    ends = ratio[1:] / ratio[0]
    boosts = sorted(ends if tapped_bus == member.ends[1] else 1 / ends)
    v_set, band = control.number("VReg") / volts, control.number("Band") / volts
    return _TapControl(
        member, bus, v_set, band, compensation, boosts, control.number("NumTaps"), control.number("Delay")
    )


def _regulate(name: str, bank: list[_TapControl], assembly: Assembly) -> None:
    """Give a transformer the mean of its units' controls. Phases without one keep their boost."""
    row, parts = assembly.rows["Transformer"][name], np.array([unit.member.part for unit in bank])

    def mean(field: str) -> Any:
        return np.average([getattr(unit, field) for unit in bank], weights=parts)

    tap_max, tap_min = row["tap_ratio"] / (1 + parts @ (np.array([unit.boosts for unit in bank]) - 1))
    compensation = mean("compensation") * row["s_nom"]
    row |= {
        "control_bus": bank[0].bus,
        "v_set": mean("v_set"),
        "v_band": mean("band"),
        "r_compensation": compensation.real,
        "x_compensation": compensation.imag,
        "tap_min": tap_min,
        "tap_max": tap_max,
        "tap_step": (tap_max - tap_min) / max(mean("steps"), 1),
        "tap_gain": _STATIC_GAIN,
        "delay_s": min(unit.delay for unit in bank),
    }
    if parts.sum() < 0.99:
        assembly.remark(
            "Regulated on some phases only, so it holds their mean, with that share of its range: {}.", name
        )


def _switch_capacitor(
    control: Element, capacitor: Element, measured: Element | None, places: Places, assembly: Assembly
) -> dict[str, Any] | None:
    """The shunt's row with its control, or None if that cannot be modelled."""
    signal = _SIGNALS.get(control.words("Type")[0])
    if signal is None or measured is None or capacitor.label not in places.shunts:
        return None
    terminal = measured.terminals[int(control.number("Terminal")) - 1]
    member = next((member for member in places.members.get(measured.label, ()) if terminal.bus in member.ends), None)
    row = assembly.rows["ShuntImpedance"][places.shunts[capacitor.label]]
    if (signal != "voltage" and member is None) or "switched_by" in row or capacitor.words("Enabled") != ["yes"]:
        return None
    _name_the_unmodelled(control, assembly)

    line_to_line = capacitor.words("Conn") == ["delta"] and control.properties["PTPhase"].isdigit()
    volts = _volts(places.levels[terminal.bus]) * (ROOT3 if line_to_line else 1) / control.number("PTRatio")
    for column, name in (("switch_on", "OnSetting"), ("switch_off", "OffSetting")):
        setting = control.number(name)
        if member is None or signal == "voltage":
            row[column] = setting / volts
        elif signal == "reactive_power":
            row[column] = setting / 1e3 / member.share
        elif signal == "current":  # a branch of one phase has a third of its amperes on each of three
            row[column] = setting * control.number("CTRatio") / 1e3 * measured.phase_count / member.share / 3
        else:
            row[column] = setting if abs(setting) <= 1 else _POWER_FACTORS[name]
    if signal != "voltage" and control.words("VoltOverride") == ["yes"]:
        row |= {"v_override_min": control.number("VMin") / volts, "v_override_max": control.number("VMax") / volts}

    b_max = -shunt_power(capacitor, places.levels[capacitor.bus], whole=True).imag / assembly.v_nom(capacitor.bus) ** 2
    steps = int(capacitor.number("NumSteps"))
    if steps > 1 and np.ptp(capacitor.numbers("Cuf")) > 1e-6:
        assembly.remark("Switched in equal steps, although its own differ: {}.", capacitor.label)
    row |= {
        "switched_by": signal,
        "control_bus": terminal.bus,
        "control_branch": member.branch if member else "",
        "b_max": b_max,
        "steps": steps,
        "delay_s": control.number("Delay"),
        "delay_off_s": control.number("DelayOff"),
    }
    # One that its control has opened is still in service.
    row |= {} if capacitor.on else {"g": 0.0, "b": 0.0, "active": True}
    return row


def _gang(rows: list[dict[str, Any]]) -> None:
    """Give the single-phase capacitors of a bank one delay. Else the first to act would satisfy the others."""
    banks = defaultdict(list)
    for row in rows:
        banks[row["bus"], row["control_bus"], row["control_branch"]].append(row)
    for bank in banks.values():
        delays = {name: min(row[name] for row in bank) for name in ("delay_s", "delay_off_s")}
        for row in bank:
            row |= delays


def _volts(level: Level) -> float:
    """One per unit, from line to neutral."""
    return 1e3 * level.kv / ROOT3
