"""A solved OpenDSS circuit as plain data."""

import json
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import BUSES
from pypsa_mgplan.io.opendss.coverage import METERS
from pypsa_mgplan.io.opendss.script import Script, compiled
from pypsa_mgplan.io.opendss.unused import unused_settings

PHASES = (1, 2, 3)
TRANSFORMERS = ("transformer", "autotrans")
CONDUCTORS = ("line", "reactor", "capacitor")
_CONTROLS = ("control", "controller", "dispatcher", "relay", "recloser", "fuse")
_WINDINGS = ("kVs", "kVAs", "Taps", "%Rs", "XSCArray", "%NoLoadLoss", "%IMag", "Conns", "NormHkVA")
_SHAPES = ("Yearly", "Daily", "Duty")
_PROPERTIES = {
    "transformer": _WINDINGS,
    "autotrans": _WINDINGS,
    "vsource": ("BasekV",),
    "load": ("Model", "Status", "Yearly", "Duty", "Growth"),
    "capacitor": ("Enabled", "Conn", "NumSteps", "Cuf"),
    "regcontrol": (
        "Transformer", "Winding", "TapWinding", "VReg", "Band", "PTRatio", "RemotePTRatio", "CTPrim", "R", "X", "Bus",
        "Delay", "MaxTapChange", "Reversible", "Cogen", "VLimit", "LDC_Z",
    ),
    "capcontrol": (
        "Capacitor", "Element", "Terminal", "Type", "PTRatio", "CTRatio", "PTPhase", "OnSetting", "OffSetting",
        "VoltOverride", "VMin", "VMax", "Delay", "DelayOff", "VBus", "pctMinkvar",
    ),
    "generator": (
        "kW", "kVA", "PF", "Maxkvar", "Minkvar", "Model", "UseFuel", "FuelkWh", "%Fuel", "%Reserve", *_SHAPES,
    ),
    "pvsystem": ("Pmpp", "%Pmpp", "kVA", *_SHAPES),
    "storage": (
        "kWRated", "%kWRated", "kVA", "kWhRated", "kWhStored", "%Reserve", "%EffCharge", "%EffDischarge", "ControlMode",
        *_SHAPES,
    ),
}  # fmt: skip
_DERIVED_RATINGS = ("generator", "reactor", "capacitor")  # OpenDSS makes up those that the circuit does not state
_USUAL_NORMHKVA = 1.1  # times the nameplate; OpenDSS's default
_VOLTAGE_LIMITS = {"v_mag_pu_min": ("normvminpu", 0.95), "v_mag_pu_max": ("normvmaxpu", 1.05)}  # with the defaults
_CONTROLS_OFF = -1  # OpenDSS's ControlMode
_PATIENCE = 200  # iterations, of the power flow and of the controls


@dataclass
class Bus:
    kv_base: float = 0.0  # line to line
    kv: dict[int, complex] = field(default_factory=dict)  # solved, by node
    xy: tuple[float, float] | None = None


class Terminal(NamedTuple):
    bus: str
    nodes: tuple[int, ...]

    @property
    def phases(self) -> set[int]:
        return set(self.nodes).intersection(PHASES)


@dataclass
class Element:
    kind: str
    name: str
    phase_count: int
    terminals: list[Terminal]
    closed: list[bool]  # by phase
    drawn: complex  # MVA, as solved
    properties: dict[str, str]
    amperes: float  # 0 if unrated
    admittance: np.ndarray | None = None  # siemens between all conductors, when closed
    whole_admittance: np.ndarray | None = None  # of a capacitor in steps, with all of them on
    nominal: complex = 0j  # MVA of a load
    kvar_per_kw: float = 0.0  # of a load that is given a power factor
    stated: frozenset[str] = frozenset()  # the properties that the circuit sets, for a class with derived ratings

    @property
    def label(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def on(self) -> bool:
        return any(self.closed)

    @property
    def bus(self) -> str:
        return self.terminals[0].bus

    @property
    def permitted_loading(self) -> float:
        """Of a transformer: its NormHkVA over its nameplate, unless that is OpenDSS's default."""
        share = self.number("NormHkVA") / self.numbers("kVAs")[0]
        return 1.0 if np.isclose(share, _USUAL_NORMHKVA) or not share > 0 else float(share)

    def words(self, name: str) -> list[str]:
        return re.findall(r"[^\s,\[\]()]+", self.properties[name].lower())

    def numbers(self, name: str) -> np.ndarray:
        return np.array(self.words(name), float)

    def number(self, name: str) -> float:
        return float(self.properties[name])


class LoadShape(NamedTuple):
    name: str
    p: np.ndarray
    q: np.ndarray | None
    actual: bool  # kW and kvar, and not multipliers
    interval: float  # hours; 0 if each point has its own of `hours`
    hours: np.ndarray
    held: bool  # from one of those to the next, and not interpolated


@dataclass
class Circuit:
    name: str
    buses: dict[str, Bus]
    elements: list[Element]
    controls: list[Element]
    converged: bool
    notes: list[str]
    shapes: dict[str, LoadShape]  # those that loads follow, and that can be read
    load_multiplier: float
    voltage_limits: dict[str, float]  # as columns of a bus, where they are not OpenDSS's defaults

    @cached_property
    def regulated(self) -> set[str]:
        """The transformers under a RegControl."""
        return {control.properties["Transformer"].lower() for control in self.controls if control.kind == "regcontrol"}

    def of_kind(self, *kinds: str) -> list[Element]:
        return [element for element in self.elements if element.kind in kinds]


def solved_circuit(master: Path) -> Circuit:
    with compiled(master) as script:
        dss = script.dss
        if not dss.Basic.NumCircuits():
            raise InputError(f"{master}: it defines no circuit. Name the master file, which holds 'New Circuit'.")
        dss.Text.Command("get cktmodel")
        if dss.Text.Result().lower().startswith("pos"):
            raise InputError(f"{master}: the circuit is a positive-sequence model. Name its three-phase master.")
        controlled = dss.Solution.ControlMode() != _CONTROLS_OFF
        notes = script.notes + _solve(script)
        BUSES.require(dss.Circuit.NumBuses(), master)
        converged = dss.Solution.Converged() and bool(np.isfinite(dss.Circuit.AllBusVolts()).all())
        if (multiplier := dss.Solution.LoadMult()) != 1:
            notes.append(f"Loads are scaled by the circuit's LoadMult of {multiplier:g}.")
        buses = {name: _bus(dss, number) for number, name in enumerate(dss.Circuit.AllBusNames())}
        labels = [label.lower() for label in dss.Circuit.AllElementNames()]
        passive = {label for label in labels if label.partition(".")[0].endswith((*_CONTROLS, *METERS))}
        elements = [_element(script, label, converged) for label in labels if label not in passive]
        controls = [_control(dss, label, controlled) for label in labels if label.partition(".")[0].endswith(_CONTROLS)]
        shapes = _load_shapes(dss, [element for element in elements if element.kind == "load"])
        _close_the_open(dss, elements)
        notes += _grow(script, [element for element in elements if element.kind == "load"])
        notes += unused_settings(script, labels)
        for element in elements:
            for terminal in element.terminals:
                buses.setdefault(terminal.bus, Bus())
        limits = _voltage_limits(dss)
        return Circuit(dss.Circuit.Name(), buses, elements, controls, converged, notes, shapes, multiplier, limits)


def _voltage_limits(dss: Any) -> dict[str, float]:
    limits = {}
    for column, (option, default) in _VOLTAGE_LIMITS.items():
        dss.Text.Command(f"get {option}")
        if (limit := round(float(dss.Text.Result()), 9)) != default:
            limits[column] = limit
    return limits


def _grow(script: Script, loads: list[Element]) -> list[str]:
    """Bring the loads to the circuit's year. A load of 1 siemens shows OpenDSS's factor in its admittance."""
    dss = script.dss
    if not (year := dss.Solution.Year()):
        return []
    factors = {}
    for shape in {load.properties["Growth"] for load in loads}:
        label = f"load.{script.unused_name('load')}"
        growth = f'growth="{shape}"' * bool(shape)
        dss.Text.Command(f"new {label} phases=1 kV=1 kW=1000 pf=1 status=fixed {growth}")
        dss.Solution.BuildYMatrix(2, True)
        dss.Circuit.SetActiveElement(label)
        factors[shape] = _admittance(dss)[0, 0].real
    for load in loads:
        load.nominal *= factors[load.properties["Growth"]]
    return [f"Loads have grown to the circuit's year {year}."]


def _solve(script: Script) -> list[str]:
    solution = script.dss.Solution
    solution.MaxIterations(max(solution.MaxIterations(), _PATIENCE))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _PATIENCE))
    try:
        solution.Solve()
    except script.failure:
        script.dss.Text.Commands(["set controlmode=off", "solve"])
        return ["OpenDSS's controls do not settle, so taps and capacitors are taken where they stopped."]
    return []


def _complex(pairs: Any) -> np.ndarray:
    return np.ascontiguousarray(pairs, float).view(complex) if np.isrealobj(pairs) else np.ravel(pairs, "F")


def _bus(dss: Any, number: int) -> Bus:
    dss.Circuit.SetActiveBusi(number)
    bus = dss.Bus
    kv = dict(zip(map(int, bus.Nodes()), _complex(bus.Voltages()) / 1e3, strict=True)) if bus.NumNodes() else {}
    return Bus(bus.kVBase() * np.sqrt(3), kv, (bus.X(), bus.Y()) if bus.Coorddefined() else None)


def _element(script: Script, label: str, converged: bool) -> Element:
    dss = script.dss
    dss.Circuit.SetActiveElement(label)
    (kind, _, name), found = label.partition("."), dss.CktElement
    enabled, phases, size = found.Enabled(), found.NumPhases(), found.NumConductors()
    terminals = [_terminal(text, phases, size) for text in found.BusNames()]
    opened = [end + 1 for end in range(len(terminals)) if found.IsOpen(end + 1, 0)]
    closed = [enabled and not any(found.IsOpen(end, phase + 1) for end in opened) for phase in range(phases)]
    passive = kind in (*CONDUCTORS, *TRANSFORMERS)
    drawn = complex(_complex(found.Powers()).sum()) / 1e3 if any(closed) and converged and not passive else 0j
    stated = frozenset(map(str.lower, json.loads(dss.Element.ToJSON())) if kind in _DERIVED_RATINGS else ())
    amperes = max(found.NormalAmps(), 0.0) if kind == "line" or "normamps" in stated else 0.0
    if kind == "line" and amperes == 400 and found.EmergAmps() == 600 and not script.states_400_amperes:
        amperes = 0.0
    properties = {name: dss.Properties.Value(name) for name in _PROPERTIES.get(kind, ())}
    element = Element(kind, name, phases, terminals, closed, drawn, properties, amperes, stated=stated)
    if kind == "capacitor":
        dss.Capacitors.Name(name)
        element.closed = [state and any(dss.Capacitors.States()) for state in closed]
    if kind in (*CONDUCTORS, "vsource") and all(element.closed):
        element.admittance = _admittance(dss)
    if kind == "load":
        dss.Loads.Name(name)
        scale = dss.Solution.LoadMult() if element.words("Status") == ["variable"] else 1.0
        element.nominal = complex(dss.Loads.kW(), dss.Loads.kvar()) * scale / 1e3
    return element


def _control(dss: Any, label: str, controlled: bool) -> Element:
    dss.Circuit.SetActiveElement(label)
    (kind, _, name), on = label.partition("."), controlled and dss.CktElement.Enabled()
    properties = {name: dss.Properties.Value(name) for name in _PROPERTIES.get(kind, ())}
    if kind == "regcontrol":  # its range is a property of the transformer's winding
        target = properties["Transformer"].lower()
        target = f"{'transformer' if target in dss.Transformers.AllNames() else 'autotrans'}.{target}"
        dss.Text.Command(f"edit {target} wdg={properties['TapWinding']}")
        dss.Circuit.SetActiveElement(target)
        properties |= {name: dss.Properties.Value(name) for name in ("MinTap", "MaxTap", "NumTaps")}
    return Element(kind, name, 0, [], [on], 0j, properties, 0.0)


def _load_shapes(dss: Any, loads: list[Element]) -> dict[str, LoadShape]:
    shapes, found = {}, dss.LoadShape
    for name in {load.properties["Yearly"].lower() for load in loads} - {""}:
        dss.Circuit.SetActiveClass("loadshape")
        dss.ActiveClass.Name(name)
        mapped, held = (
            dss.Properties.Value(key).lower() in ("yes", "edge") for key in ("MemoryMapping", "Interpolation")
        )
        found.Name(name)
        if (count := found.Npts()) and not mapped:  # of a mapped file, OpenDSS hands out arbitrary numbers
            p, q, hours = (np.array(read(), float)[:count] for read in (found.PMult, found.QMult, found.TimeArray))
            has_q = len(q) > 1 or q.any()  # a single 0 stands for none
            shapes[name] = LoadShape(name, p, q if has_q else None, found.UseActual(), found.HrInterval(), hours, held)
    # Only a power factor that the script states gives kvar to a shape of actual kW. A shape of 1 kW shows it.
    dss.Text.Command("new loadshape.mgplan_probe npts=1 useactual=yes mult=[1]")
    for load in loads:
        if (shape := shapes.get(load.properties["Yearly"].lower())) and shape.actual:
            dss.Loads.Name(load.name)
            dss.Properties.Value("Yearly", "mgplan_probe")
            load.kvar_per_kw = dss.Loads.kvar()
    return shapes


def _terminal(text: str, phases: int, size: int) -> Terminal:
    """Conductors that the text leaves out go to nodes 1, 2, 3, and the neutral to ground."""
    bus, *given = text.lower().split(".")
    nodes = [int(node) for node in given if node.isdigit()]
    usual = [*range(1, phases + 1), *[0] * (size - phases)]
    return Terminal(bus, (*nodes, *usual[len(nodes) :])[:size])


def _admittance(dss: Any) -> np.ndarray:
    flat = _complex(dss.CktElement.YPrim())
    return flat.reshape(-1, round(np.sqrt(len(flat))))


def _close_the_open(dss: Any, elements: list[Element]) -> None:
    """OpenDSS gives the admittance of an element only while it is in service."""
    conductors = [element for element in elements if element.kind in CONDUCTORS]
    waiting = [e for e in conductors if e.admittance is None or e.properties.get("NumSteps", "1") != "1"]
    for element in waiting:
        dss.Circuit.SetActiveElement(element.label)
        dss.CktElement.Enabled(True)
        for end in range(len(element.terminals)):
            dss.CktElement.Close(end + 1, 0)
        if element.kind == "capacitor":
            dss.Capacitors.Name(element.name)
            dss.Capacitors.Close()
    if waiting:
        dss.Solution.BuildYMatrix(2, True)  # the whole matrix, with room for new nodes
    for element in waiting:
        dss.Circuit.SetActiveElement(element.label)
        if element.admittance is None:
            element.admittance = _admittance(dss)
        else:
            element.whole_admittance = _admittance(dss)
