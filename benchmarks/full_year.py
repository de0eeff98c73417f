"""One site over a full year: against plain PyPSA, against MicroGridsPy, and on longer series.

Usage: python benchmarks/full_year.py [--year FILE] [--microgridspy PYTHON] [pypsa] [peer] [long]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import plain_pypsa
from common import STUDIES, apart, header, planned, row

from pypsa_mgplan.config.examples import YEAR

NAMES = ("offgrid", "exchange")


def against_pypsa(options):
    header("Study", "Ours, s", "PyPSA, s", "Ratio", "Our cost above its")
    for name in NAMES:
        study = STUDIES / f"{name}.yaml"
        ours = apart(planned, study, {"profiles": str(options.year)})
        plain = apart(plain_pypsa.optimised, study, options.year)
        seconds = ours["seconds"], plain["seconds"]
        above = ours["cost"] / plain["cost"] - 1
        row(f"`{name}`", *(f"{s:.1f}" for s in seconds), f"{seconds[1] / seconds[0]:.1f}", f"{above:.1e}")


def against_microgridspy(options):
    if options.microgridspy is None:
        print("\nMicroGridsPy is skipped: name the Python of its own environment with --microgridspy.")
        return
    header("`offgrid`, whole process", "Seconds", "Cost")
    study = STUDIES / "offgrid.yaml"
    with tempfile.TemporaryDirectory() as folder:
        ours, _ = timed(
            sys.executable, "-m", "pypsa_mgplan.cli", "run", study, "--out", folder, "--set", f"profiles={options.year}"
        )
        row(
            "Ours, with its report",
            f"{ours:.1f}",
            f"{json.loads(Path(folder, 'summary.json').read_text())['annual_cost']:,.0f}",
        )
        driver = [options.microgridspy, Path(__file__).with_name("microgridspy_peer.py")]
        timed(*driver, "prepare", folder, study, options.year)
        peer, printed = timed(*driver, "solve", folder)
        row("MicroGridsPy", f"{peer:.1f}", f"{float(printed.split()[-1]):,.0f}")
    row("Ratio", f"{peer / ours:.1f}", "")


def timed(*command):
    start = time.perf_counter()
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - start, printed


def longer_series(options):
    header("Study", "Series", "Plan, s", "Over proportional", "GB")
    year, rng = pd.read_csv(options.year).drop(columns="time"), np.random.default_rng(0)
    # Each year has its own noise and its wind shifted by five more days, so that none repeats.
    years = [(year * rng.uniform(0.9, 1, year.shape)).assign(wind=np.roll(year.wind, 120 * k)) for k in range(10)]
    quarters = year.set_axis(year.index * 4).reindex(range(4 * len(year))).interpolate()
    series = {
        "a year of hours": (year, 60),
        "a year of 15 minutes": (quarters, 15),
        "ten years of hours": (pd.concat(years), 60),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in NAMES:
            per_step = None
            for label, (table, minutes) in series.items():
                table.to_csv(path := Path(folder, "series.csv"), index=False)
                found = apart(planned, STUDIES / f"{name}.yaml", {"profiles": str(path), "step_minutes": minutes})
                per_step = per_step or found["seconds"] / len(table)
                over = found["seconds"] / len(table) / per_step
                row(f"`{name}`", label, f"{found['seconds']:.1f}", f"{over:.1f}", f"{found['gb']:.1f}")


if __name__ == "__main__":
    parts = {"pypsa": against_pypsa, "peer": against_microgridspy, "long": longer_series}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--year", type=lambda name: Path(name).absolute(), default=YEAR)
    parser.add_argument("--microgridspy", metavar="PYTHON")
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options)
