"""Replay the plan in this folder in your own OpenDSS circuit, phase by phase and with its controls acting.

    pip install OpenDSSDirect.py
    python replay.py [MASTER.dss] [--all] [--out FILE.csv]

It compiles the master, redirects units.dss, and gives each load and unit its power at each step. The units follow
dispatch.csv, and the loads replay_profiles.csv. All names are in replay.json, so this script suits any plan.
"""

import argparse
import csv
import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect as dss

HERE = Path(__file__).resolve().parent
MAX_ITERATIONS = 200  # of the power flow, and of the controls
MAX_CLOSINGS = 2  # of one capacitor in one step, beyond which it hunts
UNITS = ("generator", "pvsystem", "storage")
# Protection does not operate, and nothing but the dispatch drives the units.
PROTECTION = ("fuse", "relay", "recloser", "swtcontrol")
DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
CONTROLS_OFF, FOLLOWS_A_SHAPE = -1, 5  # OpenDSS's codes for a control mode, and for a type of CapControl
CONSTANT_POWER = "model=1 vminpu=0.5 vlowpu=0.4 vmaxpu=2 kW=0 kvar=0"
COLUMNS = ["step", "time", "status", "grid_kw", "meter_kw", "meter_kvar"]
COLUMNS += ["v_min_pu", "v_min_node", "v_max_pu", "v_max_node", "max_loading", "max_loading_element"]


def read_rows(name: str) -> list[dict[str, str]]:
    with (HERE / name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def run_file(path: Path) -> None:
    left, right = next(pair for pair in ('""', "''", "[]", "{}", "()") if pair[1] not in str(path))
    dss.Command(f"redirect {left}{path}{right}")


def elements(*kinds: str) -> list[str]:
    """Those of these kinds, or of any, such as 'line.main'."""
    labels = [label.lower() for label in dss.Circuit.AllElementNames()]
    return [label for label in labels if not kinds or label.partition(".")[0] in kinds]


def edit(label: str, settings: str) -> None:
    dss.Circuit.SetActiveElement(label)
    dss.Command(f"more {settings}")


def phasors(pairs: Any) -> np.ndarray:
    return np.array(pairs, float).view(complex)


def open_circuit(master: Path, plan: dict[str, Any]) -> None:
    dss.Basic.AllowEditor(False)
    run_file(master)
    run_file(HERE / "units.dss")
    by_shape = [f"capcontrol.{control.Name()}" for control in dss.CapControls if control.Mode() == FOLLOWS_A_SHAPE]
    for label in elements(*PROTECTION, *DISPATCHERS) + by_shape + elements("vsource") * bool(plan["sources"]):
        edit(label, "enabled=no")
    for number, settings in enumerate(plan["sources"]):
        dss.Command(f"new vsource.replay_{number} {settings}")
    controls = "off" if dss.Solution.ControlMode() == CONTROLS_OFF else "static"
    dss.Command(f"set mode=snapshot controlmode={controls} loadmult=1 year=0 maxiterations={MAX_ITERATIONS}")


def connect(plan: dict[str, Any]) -> dict[str, str]:
    """Returns the load that takes the power of each of the plan's loads and units, by the element's label.

    A unit becomes a negative load of constant power at its own terminals, so that no inverter limit or state of charge
    comes between the dispatch and the circuit. What the plan does not know is off.
    """
    terminals, driven = {}, {f"load.{load.Name()}": load.Name() for load in dss.Loads}
    for label in elements(*UNITS):
        dss.Circuit.SetActiveElement(label)
        terminals[label] = 'phases={} bus1="{}" conn={} kV={}'.format(
            *map(dss.Properties.Value, ("phases", "bus1", "conn", "kv"))
        )
        edit(label, "enabled=no")
    wanted = {item["element"]: item["terminals"] for item in plan["loads"] + plan["units"]}
    for label in driven:
        edit(label, "status=variable" if label in wanted else "kW=0 kvar=0")
        if label not in wanted:
            print(f"Note: {label} is not in the plan, so it is off.")
    present = set(elements())
    for number, (label, planned) in enumerate(wanted.items()):
        # One such as 'load.isource.mill' stands for an element of another kind, which stays as it is.
        if label in driven or (label.startswith("load.") and label.removeprefix("load.") in present):
            continue
        if label not in terminals:
            if planned is None:
                sys.exit(f"{label} is not in the circuit, and neither is its bus. Name the master that was planned on.")
            print(f"Note: {label} is not in the circuit, so it is added at {planned}.")
        driven[label] = f"replay_{number}"
        dss.Command(f"new load.{driven[label]} {terminals.get(label, planned)} {CONSTANT_POWER}")
    return driven


def set_power(load: str, kw: float, kvar: float) -> None:
    dss.Loads.Name(load)
    dss.Loads.kW(kw)
    dss.Loads.kvar(kvar)


def flow() -> bool:
    try:
        dss.Solution.SolveNoControl()
    except dss.DSSException:
        dss.Command("get mode")  # any command lifts the abort that an error leaves behind
        return False
    return dss.Solution.Converged() and bool(np.isfinite(dss.Circuit.TotalPower()).all())


def banks() -> dict[str, list[int]]:
    """For each capacitor, which of its steps are in."""
    return {c.Name(): [int(on and not dss.CktElement.IsOpen(1, 0)) for on in c.States()] for c in dss.Capacitors}


def settle() -> str:
    """Solve until the controls rest. A capacitor that hunts is left open, where it spends most of its cycle."""
    dss.Solution.InitSnap()
    closings: Counter[str] = Counter()
    for _ in range(MAX_ITERATIONS):
        if not flow():
            return "not solved"
        if dss.Solution.ControlMode() != CONTROLS_OFF:
            dss.Solution.SampleControlDevices()
        if not dss.CtrlQueue.QueueSize():
            return "solved"
        before = banks()
        dss.Solution.DoControlActions()
        closings.update(name for name, steps in banks().items() if sum(steps) > sum(before[name]))
        if hunting := [name for name, count in closings.items() if count > MAX_CLOSINGS]:
            for name in hunting:
                dss.Capacitors.Name(name)
                dss.Capacitors.States(before[name])
                (dss.CktElement.Close if any(before[name]) else dss.CktElement.Open)(1, 0)
            break
    return "hunting" if flow() else "not solved"


def solve() -> str:
    """A load of model 3 or 4 right at its vminpu or vmaxpu can flip at each iteration, so a second try moves those."""
    if (status := settle()) != "not solved":
        return status
    limits = {load.Name(): (load.Vminpu(), load.Vmaxpu()) for load in dss.Loads if load.Model() in (3, 4)}
    for by in (0.01, 0.0):
        for name, (low, high) in limits.items():
            edit(f"load.{name}", f"vminpu={max(low - by, 0)} vmaxpu={high + by}")
        if by or status == "not solved":  # start afresh, not from voltages that diverged
            dss.Solution.BuildYMatrix(2, True)
            dss.YMatrix.SolutionInitialized(False)
        status = settle() if by else status
    return status


class Meters:
    """The voltage across what the loads of each phase see, the current in each rated phase, and the meter."""

    def __init__(self, plan: dict[str, Any]) -> None:
        self.find_nodes(plan)
        self.find_conductors(plan)
        sources = [label for label in elements("vsource") if plan["meter"] is None]
        self.meter = []
        for label in sources or set(elements()).intersection(plan["meter"]["elements"]):
            dss.Circuit.SetActiveElement(label)
            buses = [name.lower().partition(".")[0] for name in dss.CktElement.BusNames()]
            buses, size = [plan["joined_buses"].get(bus, bus) for bus in buses], dss.CktElement.NumConductors()
            if dss.CktElement.Enabled() and sources and (plan["sources"] or buses[0] in plan["buses"]):
                self.meter.append((label, slice(None)))
            elif dss.CktElement.Enabled() and not sources and len(set(buses)) > 1:
                ends = [end for end, bus in enumerate(buses) if bus == plan["meter"]["bus"]]
                self.meter += [(label, slice(end * size, (end + 1) * size)) for end in ends]
        if not self.meter:
            sys.exit("The plan's meter is not in the circuit. Name the master that was planned on.")

    def find_nodes(self, plan: dict[str, Any]) -> None:
        names, volts, rows = dss.Circuit.AllNodeNames(), phasors(dss.Circuit.AllBusVolts()), []
        nodes: dict[str, dict[int, int]] = {}
        for position, name in enumerate(names):
            bus, _, number = name.rpartition(".")
            nodes.setdefault(plan["joined_buses"].get(bus, bus), {}).setdefault(int(number), position)
        for bus, (system, kv, live) in plan["buses"].items():
            at = nodes.get(bus, {})
            legs = [volts[at[phase]] for phase in (1, 2, 3) if phase in at]
            pairs, base = [(phase, 4) for phase in live], 1e3 * kv / 3**0.5  # to the neutral, or else the ground
            if system == "delta" and len(legs) > 1:
                pairs, base = [pair for pair in ((1, 2), (2, 3), (3, 1)) if set(pair) <= set(at)], 1e3 * kv
            elif system == "split" and len(live) == len(legs) == 2 and abs(sum(legs)) > abs(legs[0] - legs[1]) / 10:
                pairs, base = [tuple(live)], 2 * base  # it has no centre tap
            for near, far in pairs:
                if near in at:
                    rows.append((names[at[near]] + f".{far}" * (far != 4), at[near], at.get(far, -1), base))
        self.nodes, self.near, self.far, self.base = map(np.array, zip(*rows, strict=True))

    def find_conductors(self, plan: dict[str, Any]) -> None:
        rated, first, rows = set(plan["rated"]), 0, []
        for label in map(str.lower, dss.PDElements.AllNames()):
            dss.Circuit.SetActiveElement(label)
            (kind, _, name), element = label.partition("."), dss.CktElement
            phases, size, ends = element.NumPhases(), element.NumConductors(), element.NumTerminals()
            amperes = np.full(ends, element.NormalAmps() * (kind == "line"))
            if kind in ("transformer", "autotrans"):
                kva, kv = (
                    np.array(dss.Properties.Value(key).strip("[]").replace(",", " ").split(), float)
                    for key in ("kVAs", "kVs")
                )
                normal = float(dss.Properties.Value("NormHkVA")) / kva[0]
                kva *= 1.0 if np.isclose(normal, 1.1) or not normal > 0 else normal  # 1.1 is OpenDSS's default
                amperes = kva / phases / (kv / 3**0.5 if phases > 1 else kv)
            if plan["branches"].get(label, name) in rated and (amperes > 0).all():
                rows += [(label, first + end * size + k, amperes[end]) for end in range(ends) for k in range(phases)]
            first += size * ends
        self.elements, self.conductors, self.amperes = ([row[k] for row in rows] for k in range(3))

    def read(self) -> dict[str, Any]:
        volts, kva = np.append(phasors(dss.Circuit.AllBusVolts()), 0), 0j
        for label, conductors in self.meter:
            dss.Circuit.SetActiveElement(label)
            kva -= phasors(dss.CktElement.Powers())[conductors].sum()
        pu = np.abs(volts[self.near] - volts[self.far]) / self.base
        readings = {"meter_kw": kva.real, "meter_kvar": kva.imag}
        readings |= {"v_min_pu": pu.min(), "v_min_node": self.nodes[pu.argmin()]}
        readings |= {"v_max_pu": pu.max(), "v_max_node": self.nodes[pu.argmax()]}
        if self.elements:
            loading = np.abs(phasors(dss.PDElements.AllCurrents())[self.conductors]) / self.amperes
            readings |= {"max_loading": loading.max(), "max_loading_element": self.elements[loading.argmax()]}
        return readings


def replay(master: Path, plan: dict[str, Any], every_step: bool) -> list[dict[str, Any]]:
    dispatch, profiles, rows = read_rows("dispatch.csv"), read_rows("replay_profiles.csv"), []
    open_circuit(master, plan)
    driven = connect(plan)
    flow()
    gauges = Meters(plan)
    for step in range(len(dispatch)) if every_step or plan["steps"] is None else plan["steps"]:
        now, shares = dispatch[step], {name: float(value) for name, value in profiles[step].items()}
        for load in plan["loads"]:
            if name := driven.get(load["element"]):
                set_power(name, load["kw"] * shares[load["kw_profile"]], load["kvar"] * shares[load["kvar_profile"]])
        for unit in plan["units"]:
            set_power(driven[unit["element"]], -float(now[unit["kw_column"]]), -float(now[unit["kvar_column"]]))
        dss.Solution.DblHour(shares["hour"])  # for capacitors that are switched by the clock
        row = {"step": step, "time": now["time"], "status": solve(), "grid_kw": float(now["grid_kw"])}
        rows.append(row if row["status"] == "not solved" else row | gauges.read())
    print(f"Replayed {len(rows):,} of {len(dispatch):,} steps in {master}.")
    return rows


def report(rows: list[dict[str, Any]], limits: list[float]) -> None:
    for status in ("not solved", "hunting"):
        times = [row["time"] for row in rows if row["status"] == status]
        print(f"Steps {status}: {len(times):,}", *times[:10], *["..."] * (len(times) > 10), sep="\n  ")
    if not (solved := [row for row in rows if row["status"] != "not solved"]):
        return
    low, high = min(solved, key=lambda row: row["v_min_pu"]), max(solved, key=lambda row: row["v_max_pu"])
    print("Lowest voltage: {v_min_pu:.4f} pu at {v_min_node}, {time}; the limit is {0:g}.".format(limits[0], **low))
    print("Highest voltage: {v_max_pu:.4f} pu at {v_max_node}, {time}; the limit is {0:g}.".format(limits[1], **high))
    if "max_loading" in low:
        worst = max(solved, key=lambda row: row["max_loading"])
        print("Highest loading: {max_loading:.1%} on {max_loading_element}, {time}.".format(**worst))
    worst = max(solved, key=lambda row: abs(row["meter_kw"] - row["grid_kw"]))
    difference = worst["meter_kw"] - worst["grid_kw"]
    print(f"Largest difference of the meter from grid_kw: {difference:+,.3f} kW, {worst['time']}.")


def cell(value: Any) -> Any:
    """A spreadsheet must not take a name for a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return f"{value:.7g}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("master", nargs="?", type=Path, help="by default, the one that was planned on")
    parser.add_argument(
        "--all", action="store_true", help="every step, and not only those that the plan's check solved"
    )
    parser.add_argument("--out", type=Path, default=HERE / "replayed.csv", help="the table with a row for each step")
    arguments, plan = parser.parse_args(), json.loads((HERE / "replay.json").read_text(encoding="utf-8"))
    places = [arguments.master] if arguments.master else [HERE / place for place in plan["master"]]
    if (master := next((place.resolve() for place in places if place.is_file()), None)) is None:
        sys.exit(f"There is no file {places[0]}. Name the circuit's master: python replay.py MASTER.dss")
    out = arguments.out.resolve()  # OpenDSS changes the working folder
    try:
        rows = replay(master, plan, arguments.all)
    except dss.DSSException as error:
        sys.exit(f"OpenDSS says: {error}")
    report(rows, plan["voltage_limits"])
    with out.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([COLUMNS, *([cell(row.get(name, "")) for name in COLUMNS] for row in rows)])
    print(f"Wrote {out}.")
    return int(any(row["status"] == "not solved" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
