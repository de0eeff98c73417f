"""The islanding search against the paper's algorithm, and on a feeder of 1,000 buses.

Usage: python benchmarks/islanding.py [paper] [any] [large]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from common import STUDIES, apart, header, planned, row

STUDY = STUDIES / "islanding123.yaml"
PAPER_LIMIT_S = 300


def paper():
    header("Islands", "Cost", "`tree`, s", "`ccg`, s", "`ccg` ended")
    total = np.zeros(2)
    for islands in range(1, 8):
        keys = {"islanding.max_islands": islands}
        tree = apart(planned, STUDY, keys)
        ccg = apart(planned, STUDY, keys | {"islanding.algorithm": "ccg", "solver.time_limit_s": PAPER_LIMIT_S})
        seconds = tree["seconds"], min(ccg["seconds"], PAPER_LIMIT_S)
        ended = f"at {ccg['cost']:,.0f}" if ccg["status"] == "optimal" else f"stopped at {PAPER_LIMIT_S} s"
        row(islands, f"{tree['cost']:,.0f}", f"{seconds[0]:.1f}", f"{seconds[1]:.0f}", ended)
        total += seconds
    row("all", "", f"{total[0]:.1f}", f"{total[1]:.0f}", f"{total[1] / total[0]:.0f} times as long")


def any_faults():
    header("Islands, `formation: any`", "Cost", "Plan, s")
    for islands in range(2, 5):
        found = apart(planned, STUDY, {"islanding.max_islands": islands, "islanding.formation": "any"})
        row(islands, f"{found['cost']:,.0f}", f"{found['seconds']:.1f}")


def large():
    header("1,000 buses, 30 areas, 4 islands", "Status", "Gap", "Plan, s", "Whole run, s", "GB")
    for seed in range(2):
        with tempfile.TemporaryDirectory() as folder:
            study = write_large_study(Path(folder), seed)
            for formation in ("critical", "any"):
                found = apart(planned, study, {"islanding.formation": formation})
                figures = f"{found['gap']:.2%}", f"{found['seconds']:.0f}", f"{found['whole_seconds']:.0f}"
                row(f"seed {seed}, `{formation}`", found["status"], *figures, f"{found['gb']:.1f}")


def write_large_study(folder, seed, buses=1_000, areas=30, kv=12.47):
    """A random tree of long runs and laterals, with the units of the 123-bus study."""
    rng = np.random.default_rng(seed)
    parent = np.array([bus - 1 if rng.random() < 0.75 else rng.integers(bus) for bus in range(1, buses)])
    r, p = rng.uniform(0.01, 0.08, buses - 1), rng.uniform(0.002, 0.02, buses)
    heads = rng.choice(np.arange(1, buses), areas, replace=False)
    critical = np.unique([*heads, *parent[heads - 1]])
    p[critical] = rng.uniform(0.03, 0.15, len(critical))

    (folder / "feeder").mkdir()
    tables = {
        "buses": {"name": range(buses), "v_nom": kv},
        "lines": {"name": range(1, buses), "bus0": parent, "bus1": range(1, buses), "r": r, "x": 1.5 * r, "s_nom": 20},
        "loads": {"name": range(buses), "bus": range(buses), "p_set": p, "q_set": 0.45 * p},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / "feeder" / f"{name}.csv", index=False)
    study = yaml.safe_load(STUDY.read_text())
    del study["peak_load_kw"]
    study |= {"network": "feeder", "profiles": str(STUDIES / "day.csv"), "solver": {"gap": 0.01}}
    study["grid"] |= {"bus": "0", "capacity_kw": 20_000}
    study["islanding"] |= {"critical_buses": critical.tolist(), "max_islands": 4}
    for technology in study["technologies"].values():
        technology["max_units"] *= 5
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return folder / "study.yaml"


if __name__ == "__main__":
    parts = {"paper": paper, "any": any_faults, "large": large}
    for part in sys.argv[1:] or parts:
        parts[part]()
