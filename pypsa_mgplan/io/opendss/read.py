"""An OpenDSS circuit as its balanced equivalent."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.adjustments import allow_for_load_relief, static_voltages
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.opendss.branches import add_branches, conductor, shunt_power
from pypsa_mgplan.io.opendss.circuit import CONDUCTORS, PHASES, TRANSFORMERS, Circuit, Element, solved_circuit
from pypsa_mgplan.io.opendss.control_settings import Places, add_controls
from pypsa_mgplan.io.opendss.levels import Level, is_series, join_parted_phases, voltage_levels
from pypsa_mgplan.io.opendss.load_shapes import add_load_shapes
from pypsa_mgplan.io.opendss.phases import PrimaryPhases
from pypsa_mgplan.io.opendss.units import UNIT_CLASSES, add_unit

_KNOWN = ("vsource", "load", *UNIT_CLASSES, *CONDUCTORS, *TRANSFORMERS)
_STIFF = 2e-3  # per-unit drop inside a source, below which its bus is the slack
_TOLERATED = 0.008  # per-unit error, above which we allow for loads that vary with voltage
_VISIBLE = 5e-4  # per-unit unbalance that is worth a note
_LIVE = 0.5  # per unit; a dead conductor floats above 0 beside live ones


def read_opendss(master: Path) -> pypsa.Network:
    circuit, assembly = solved_circuit(master), Assembly()
    if not circuit.converged:
        raise InputError(f"{master}: OpenDSS finds no solution, so taps and voltages are unknown. Mend it there first.")
    assembly.notes += circuit.notes
    joined = join_parted_phases(circuit, assembly)
    levels, phases = voltage_levels(circuit, assembly), PrimaryPhases(circuit)
    for name, bus in circuit.buses.items():
        place = dict(zip("xy", bus.xy or (), strict=False))
        assembly.add("Bus", name, v_nom=levels[name].kv, phases=phases.of_bus(name), **circuit.voltage_limits, **place)
    voltages, extremes = _solution(circuit, levels)

    _add_sources(circuit, levels, voltages, assembly)
    members = add_branches(circuit, levels, assembly)
    loads = {_add_load(load, phases.of_element(load), assembly): load for load in circuit.of_kind("load")}
    fixed = add_load_shapes(circuit, loads, assembly)
    units, shunts = {}, {}
    for element in circuit.elements:
        if element.kind in UNIT_CLASSES:
            if (unit := add_unit(element, phases.of_element(element), assembly)) is not None:
                units[unit] = element.label
        elif element.kind in CONDUCTORS and not is_series(element):
            if element.kind != "line" and any(end.phases for end in element.terminals if end.bus == element.bus):
                drawn = shunt_power(element, levels[element.bus])
                shunts[element.label] = assembly.add_shunt(element.name, element.bus, drawn, element.on)
            else:
                assembly.remark("Left out, because it carries no phase from one bus to another: {}.", element.label)
        elif element.kind not in _KNOWN:
            _add_other(element, phases.of_element(element), master, assembly)
    add_controls(circuit, Places(levels, joined, members, shunts), assembly)
    if unrated := sum(not line.amperes for line in circuit.of_kind("line")):
        assembly.notes.append(f"Lines without a NormAmps of their own are unrated: {unrated:,} of them.")
    if usual := sum(line.amperes == 400 for line in circuit.of_kind("line")):
        assembly.notes.append(
            f"Lines rated at 400 A: {usual:,} of them. The circuit states that figure somewhere, but it is also "
            "OpenDSS's default, so check the NormAmps of any that is overloaded."
        )

    n = assembly.network(circuit.name)
    three_phase = voltages[[set(PHASES) <= circuit.buses[bus].kv.keys() for bus in voltages.index]]
    compared = three_phase if len(three_phase) else voltages
    if (static_voltages(n) - compared).abs().max() > _TOLERATED:
        solved = pd.Series({name: load.drawn for name, load in loads.items()})
        assembly.notes += allow_for_load_relief(n, solved.combine_first(n.loads.p_set + 1j * n.loads.q_set))
    record = n.meta["import"] = assembly.record(n, "OpenDSS", compared)
    _record_unbalance(record, extremes, three_phase, static_voltages(n))
    record["wiring"] = _wiring(circuit, levels)
    record |= {"master": str(master.resolve()), "joined_buses": joined, "units": units, "fixed_loads": fixed}
    branches = {label: first.branch for label, (first, *_) in members.items()}
    record["branches"] = {label: name for label, name in branches.items() if label.partition(".")[2] != name}
    return n


def _record_unbalance(record: dict[str, Any], extremes: pd.DataFrame, three_phase: pd.Series, ours: pd.Series) -> None:
    """How far a phase lies from its bus's positive sequence or, on a lateral that has none, from our voltage."""
    apart = extremes.sub(three_phase.combine_first(ours), axis=0).abs().max(axis=1).fillna(0.0)
    lateral = apart.drop(three_phase.index)
    record["max_unbalance_pu"] = float(apart.max())
    record["max_lateral_error_pu"] = float(np.max(lateral.to_numpy(), initial=0.0))
    note = f"The balanced equivalent hides unbalance: a phase at bus '{apart.idxmax()}' is {apart.max():.3f} pu off"
    if _VISIBLE <= lateral.max() < apart.max():
        note += f", and on a lateral, at bus '{lateral.idxmax()}', {lateral.max():.3f} pu"
    if apart.max() >= _VISIBLE:
        record["notes"].insert(1, f"{note}.")


def _solution(circuit: Circuit, levels: dict[str, Level]) -> tuple[pd.Series, pd.DataFrame]:
    """For each live bus, its balanced voltage, and those of its lowest and highest phase."""
    voltages, extremes = {}, {}
    for name, bus in circuit.buses.items():
        magnitudes = levels[name].magnitudes(bus)
        if len(magnitudes) and magnitudes.min() > _LIVE:
            voltages[name] = levels[name].positive_sequence(bus) if len(magnitudes) == 3 else magnitudes.mean()
            extremes[name] = (magnitudes.min(), magnitudes.max())
    return pd.Series(voltages, dtype=float), pd.DataFrame(list(extremes.values()), list(extremes))


def _add_sources(circuit: Circuit, levels: dict[str, Level], voltages: pd.Series, assembly: Assembly) -> None:
    by_bus = defaultdict(list)
    for source in circuit.of_kind("vsource"):
        if source.on and source.bus in voltages and not source.terminals[1].phases:
            by_bus[source.bus].append(source)
        elif source.on:
            raise InputError(f"{source.label} is in series, or its bus is dead. Connect it from a bus to ground.")
        else:
            assembly.remark("Left out, because it is disabled: {}.", source.label)
    if not by_bus:
        raise InputError(f"Circuit '{circuit.name}' has no source in service. Enable its Vsource.")
    for bus, sources in by_bus.items():
        voltage = float(voltages[bus])
        z = 1 / sum(1 / conductor(source, levels[bus]).z for source in sources)
        drop = z * -sum(source.drawn for source in sources).conjugate() / voltage
        if abs(drop) < _STIFF:
            assembly.add_grid(bus, voltage)
            continue
        assembly.rows["Bus"][bus]["v_mag_pu_set"] = voltage
        behind = assembly.add("Bus", f"behind {bus}", v_nom=levels[bus].kv, phases=assembly.phases(bus))
        assembly.add_grid(behind, abs(voltage + drop))
        assembly.add_line(sources[0].label, behind, bus, z * levels[bus].kv ** 2, switchable=False)
        assembly.remark("The grid's own impedance matters, so it feeds in at an added bus: {}.", behind)


def _add_load(load: Element, phases: str, assembly: Assembly) -> str:
    if load.number("Model") != 1:
        assembly.remark("Voltage-dependent loads are taken at their nominal power: {}.", load.name)
    if load.on and abs(load.drawn) < _LIVE**2 * abs(load.nominal):
        assembly.remark("OpenDSS gives these loads little or no power; check their phases and kV: {}.", load.name)
    return assembly.add_load(load.name, load.bus, load.nominal, load.on, phases=phases)


def _add_other(element: Element, phases: str, master: Path, assembly: Assembly) -> None:
    if not element.on:
        assembly.remark("Left out, because it is disabled: {}.", element.label)
    elif element.kind == "fault" or len({terminal.bus for terminal in element.terminals}) > 1:
        raise InputError(f"{master}: {element.label} cannot be represented. Disable it, or remove it.")
    else:
        assembly.add_load(element.label, element.bus, element.drawn, phases=phases)
        assembly.remark("No model exists for {}, so a load stands in at the solved power.", element.label)


def _wiring(circuit: Circuit, levels: dict[str, Level]) -> dict[str, list[str]]:
    """The buses under keys such as 'wye.1.3', for connecting new units to the circuit."""
    wiring = defaultdict(list)
    for name, bus in circuit.buses.items():
        least = _LIVE / 2 * max(map(abs, bus.kv.values()), default=0.0)
        nodes = [str(node) for node in PHASES if node in bus.kv and abs(bus.kv[node]) >= least]
        if levels[name].wiring == "delta":  # one corner may be grounded
            nodes = [str(node) for node in PHASES if node in bus.kv]
        if nodes:
            nodes += ["4"] if 4 in bus.kv else []
            wiring[".".join([levels[name].wiring, *nodes])].append(name)
    return dict(wiring)
