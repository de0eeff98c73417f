"""The paper's five budgets on the 33-bus example. Usage: python benchmarks/robust.py"""

from common import apart, header, row

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import FOLDER


def planned(overrides):
    return {"summary": mg.run(FOLDER / "robust33.yaml", overrides={"verify": "none"} | overrides).summary}


if __name__ == "__main__":
    header(
        "Budget",
        "Worst-case profit",
        "Gap",
        "Rounds",
        "Wind, PV, turbine kW",
        "Plan",
        "Over the certain plan",
        "Memory",
    )
    certain = apart(planned, {"uncertainty": None})["summary"]["timings_s"]["plan"]
    for budget in (0.3, 0.25, 0.2, 0.15, 0.1):
        run = apart(planned, {f"uncertainty.{profile}.budget": budget for profile in ("load", "wind", "pv")})
        summary, seconds = run["summary"], run["summary"]["timings_s"]["plan"]
        built = ", ".join(f"{summary['capacity_kw'][name]:.0f}" for name in ("wind", "pv", "turbine"))
        row(
            budget, f"{-summary['net_present_cost']:,.0f}", f"{100 * summary['gap']:.2f} %",
            len(summary["robust"]["rounds"]), built, f"{seconds:.0f} s", f"{seconds / certain:.1f}",
            f"{run['gb']:.1f} GB",
        )  # fmt: skip
