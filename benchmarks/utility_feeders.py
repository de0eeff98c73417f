"""Plan public utility feeders as a new user would, and replay each plan in OpenDSS apart from the product.

    python benchmarks/utility_feeders.py FOLDER [FEEDER ...] [--out DIR] [--set KEY=VALUE]

FOLDER holds OpenDSS's test circuits in `ieee8500`, `epri_j1` and `epri_m1`. A FEEDER is one of those names, or the path
of any master file. Each study has an exchange cap of 0.5, eight critical loads drawn with a fixed seed, the bundled
year, `existing_violations: tolerate`, and otherwise the defaults.

The replay imports nothing of pypsa_mgplan. It knows the master, `units.dss` and `dispatch.csv`, scales every load by
`load_kw`, and solves each sampled step twice: with the new units at zero, and then at their dispatch. The circuit's own
units follow the dispatch both times. The baseline for the planner's seconds is the time that the solves without the new
units would take for every step of the year.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import opendssdirect as dss
import pandas as pd
from common import header, row

MASTERS = {"ieee8500": "Master.dss", "epri_j1": "Master_withPV.dss", "epri_m1": "Master_NoPV.dss"}
YEAR = Path(__file__).resolve().parents[1] / "pypsa_mgplan" / "examples" / "year.csv"
SEED, CRITICAL_LOADS = 0, 8
V_MIN, V_MAX, LIVE = 0.95, 1.05, 0.5
# Regulators rest anywhere in their dead band, so two replays of IEEE 8500 without any plan differ by up to this.
TOLERANCE_PU = 0.013
TOLERANCE_LOADING = 0.02
SOLVED, HUNTING, FAILED = "solved", "hunting", "failed"


def compile_circuit(master):
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Commands(["clear", f'redirect "{master}"', "set mode=snapshot maxiterations=100 maxcontroliter=100"])


def write_study(master, path):
    compile_circuit(master)
    buses = sorted({dss.CktElement.BusNames()[0].split(".")[0].lower() for load in dss.Loads if load.kW() > 0})
    critical = np.random.default_rng(SEED).choice(buses, min(CRITICAL_LOADS, len(buses)), replace=False)
    study = {
        "network": str(master),
        "profiles": str(YEAR),
        "existing_violations": "tolerate",
        "exchange": {"max_share": 0.5},
        "islanding": {"critical_buses": critical.tolist()},
    }
    path.write_text(json.dumps(study, indent=2), encoding="utf-8")


def plan(study, results, overrides):
    """Run the command line in a process of its own. Returns its exit code, its seconds and its peak memory in GB."""
    command = [sys.executable, "-m", "pypsa_mgplan.cli", "run", study, "--out", results]
    start = time.perf_counter()
    with study.with_name("run.log").open("w") as log:
        process = subprocess.Popen([*command, *(f"--set={key}" for key in overrides)], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def sampled_steps(dispatch, count):
    """A seeded sample, and the steps at which each column is at its lowest and its highest."""
    powers = dispatch.filter(regex="_(kw|kvar)$")
    drawn = np.random.default_rng(SEED).choice(len(dispatch), min(count, len(dispatch)), replace=False)
    return np.unique([*drawn, *powers.idxmin(), *powers.idxmax()])


def unit_labels():
    kinds = ("generator.", "pvsystem.", "storage.")
    labels = [label.lower() for label in dss.Circuit.AllElementNames() if label.lower().startswith(kinds)]
    return [label for label in labels if dss.Circuit.SetActiveElement(label) >= 0 and dss.CktElement.Enabled()]


def set_output(label, kw, kvar):
    dss.Circuit.SetActiveElement(label)
    real = f"irradiance={kw / float(dss.Properties.Value('Pmpp'))}" if label.startswith("pvsystem.") else f"kW={kw}"
    dss.Command(f"edit {label} {real} kvar={kvar}")


def solve():
    """A load of model 3 or 4 right at its vminpu or vmaxpu can flip at each iteration, so a second try moves those."""
    if (outcome := attempt()) != FAILED:
        return outcome
    limits = {load.Name(): (load.Vminpu(), load.Vmaxpu()) for load in dss.Loads if load.Model() in (3, 4)}

    def widen(by):
        dss.Commands([f"edit load.{name} vminpu={low - by} vmaxpu={high + by}" for name, (low, high) in limits.items()])
        dss.YMatrix.SolutionInitialized(False)

    widen(0.01)
    outcome = attempt()
    widen(0.0)
    return outcome


def attempt():
    try:
        dss.Solution.Solve()
        return SOLVED if dss.Solution.Converged() else FAILED
    except dss.DSSException:  # the controls never come to rest, so they are taken where they stopped
        dss.Command("get mode")  # any command lifts the abort that an error leaves behind
        dss.Solution.SolveNoControl()
        return HUNTING if dss.Solution.Converged() else FAILED


def rating_factors():
    """By element, from OpenDSS's percent of the normal rating to the share of a line's rating or of a nameplate."""
    factors = []
    for label in dss.PDElements.AllNames():
        kind, _, name = label.lower().partition(".")
        factors.append(0.01 * (kind == "line"))
        if kind == "transformer":
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(1)
            factors[-1] = 0.01 * float(dss.Properties.Value("NormHkVA")) / dss.Transformers.kVA()
    return np.array(factors)


def beyond_limits(factors):
    """How far each node's voltage, and each element's worst phase, lies beyond its limit; negative if within."""
    voltage = np.array(dss.Circuit.AllBusMagPu())
    voltage = np.where(voltage > LIVE, np.maximum(V_MIN - voltage, voltage - V_MAX), np.nan)
    return voltage, factors * np.array(dss.PDElements.AllPctNorm()) - 1


def replay(master, results, count):
    dispatch = pd.read_csv(results / "dispatch.csv")
    compile_circuit(master)
    existing = unit_labels()
    dss.Commands([f'redirect "{results / "units.dss"}"', "batchedit load..* status=variable"])
    solve()
    units, factors, nominal_kw = unit_labels(), rating_factors(), sum(load.kW() for load in dss.Loads)
    steps, outcomes, readings, errors, baseline_s = sampled_steps(dispatch, count), [], [], [], 0.0
    for step in steps:
        now, states = dispatch.iloc[step], []
        dss.Solution.LoadMult((now.load_kw - now.get("shed_kw", 0.0)) / nominal_kw)
        for running in (existing, units):
            for label in units:
                name, on = label.partition(".")[2], label in running
                set_output(label, on * now[f"{name}_kw"], on * now[f"{name}_kvar"])
            start = time.perf_counter()
            outcomes.append(solve())
            baseline_s += (time.perf_counter() - start) * (running is existing)
            states.append(beyond_limits(factors))
        readings.append(states)
        errors.append(abs(-dss.Circuit.TotalPower()[0] - now.grid_kw))

    outcomes = np.reshape(outcomes, (-1, 2))
    failed = (outcomes == FAILED).any(axis=1)
    hunting = (outcomes == HUNTING).any(axis=1) & ~failed
    # By step, then without and with the plan, then by node or element.
    voltage, loading = (np.array([[state[k] for state in states] for states in readings]) for k in (0, 1))
    nodes, elements = dss.Circuit.AllNodeNames(), dss.PDElements.AllNames()
    settled = ~failed & ~hunting
    return {
        "steps": len(steps),
        "failed": failed.sum(),
        "hunting": hunting.sum(),
        "year_s": baseline_s * len(dispatch) / len(steps),
        "grid_error": np.max(errors, where=~failed, initial=0.0) / dispatch.load_kw.max(),
        "voltage, pu": compared(voltage[settled], nodes, TOLERANCE_PU),
        "loading": compared(loading[settled], elements, TOLERANCE_LOADING),
        "voltage while hunting, pu": compared(voltage[hunting], nodes, TOLERANCE_PU),
        "loading while hunting": compared(loading[hunting], elements, TOLERANCE_LOADING),
    }


def compared(beyond, names, tolerance):
    """The cells of one row. A phase is newly out if, at some step, it is within its limits only without the plan."""
    without, planned = beyond[:, 0], beyond[:, 1]
    new = np.max(planned, axis=0, where=(without <= 0) & (planned > 0), initial=0.0)
    worse = np.max(planned - without, axis=0, where=(without > 0) & (planned > without), initial=0.0)
    largest = f"{new.max():.4f} at {names[new.argmax()]}" if new.any() else "0"
    return (
        tolerance,
        (new > 0).sum(),
        (new > tolerance).sum(),
        largest,
        (without > 0).any(axis=0).sum(),
        f"{worse.max():.4f}",
    )


def measure(name, master, folder, arguments):
    """Print the plan's row, and return what the replay found, if there is a plan."""
    study, results = folder / "study.yaml", folder / "results"
    folder.mkdir(parents=True, exist_ok=True)
    write_study(master, study)
    code, seconds, gb = plan(study, results, arguments.set)
    if code not in (0, 4):
        reason = study.with_name("run.log").read_text().strip().rpartition("\n")[2]
        row(name, code, reason, "", f"{seconds:.0f}", "", f"{gb:.2f}", "")
        return None
    summary = json.loads((results / "summary.json").read_text(encoding="utf-8"))
    gap = "none" if summary["gap"] is None else f"{summary['gap']:.1%}"
    mb = sum((results / file).stat().st_size for file in summary["files"]) / 1e6
    found = replay(master, results, arguments.steps)
    ratio = seconds / found["year_s"]
    row(name, code, summary["status"], gap, f"{seconds:.0f}", f"{ratio:.2f}", f"{gb:.2f}", f"{mb:.1f}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("feeders", nargs="*", default=list(MASTERS))
    parser.add_argument("--out", type=Path, help="keep each study, its log and its results here")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="passed to mgplan run")
    parser.add_argument("--steps", type=int, default=200, help="to draw for the replay, besides the extremes")
    arguments = parser.parse_args()

    replays = {}
    header("Feeder", "Exit", "Status", "Gap", "Seconds", "Over the baseline", "GB", "Results, MB")
    with TemporaryDirectory() as scratch:
        for feeder in arguments.feeders:
            master = arguments.folder / feeder / MASTERS[feeder] if feeder in MASTERS else Path(feeder)
            name = Path(feeder).stem
            if found := measure(name, master.resolve(), Path(arguments.out or scratch).resolve() / name, arguments):
                replays[name] = found

    header("Feeder", "Steps replayed", "Not solved", "Controls hunt", "Largest error of grid_kw, over the peak load")
    for name, found in replays.items():
        row(name, found["steps"], found["failed"], found["hunting"], f"{found['grid_error']:.2%}")
    header(
        "Feeder", "Limit", "Tolerance", "Newly out", "By more than the tolerance", "Largest excess",
        "Out without the plan", "Made worse by at most",
    )  # fmt: skip
    for name, found in replays.items():
        for limit in ["voltage, pu", "loading"] + ["voltage while hunting, pu", "loading while hunting"] * bool(
            found["hunting"]
        ):
            row(name, limit, *found[limit])


if __name__ == "__main__":
    main()
