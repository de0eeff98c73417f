"""Designs under a controller: their cost against the bound, and their time against that of a linear study.

Usage: python benchmarks/controllers.py [--year FILE] [--seeds N]
"""

import argparse
import time
from pathlib import Path

from common import STUDIES, apart, header, row

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import YEAR


def whole_run(name, overrides):
    start = time.perf_counter()
    summary = mg.run(STUDIES / f"{name}.yaml", overrides=overrides).summary
    return summary | {"seconds": time.perf_counter() - start}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=Path, default=YEAR)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    year = {"profiles": str(options.year.resolve())}
    linear = apart(whole_run, "offgrid", year)["seconds"]
    header("Controller", "Seed", "Cost", "Gap", "Diesel, PV, wind, battery kW", "Seconds", "Over `offgrid`")
    for controller in ("load_following", "cycle_charging", "optimal"):
        for seed in range(1 if controller == "optimal" else options.seeds):
            summary = apart(whole_run, "gensets", year | {"controller": controller, "seed": seed})
            sizes = ", ".join(f"{summary['capacity_kw'][name]:.0f}" for name in ("diesel", "pv", "wind", "battery"))
            cost, gap = f"{summary['annual_cost']:,.0f}", f"{100 * summary['gap']:.1f} %"
            seconds = summary["seconds"]
            row(f"`{controller}`", seed, cost, gap, sizes, f"{seconds:.1f}", f"{seconds / linear:.1f}")


if __name__ == "__main__":
    main()
