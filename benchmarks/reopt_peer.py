"""Our plans beside stored runs of NREL's REopt. Usage: python benchmarks/reopt_peer.py FOLDER [RUN ...]

FOLDER has a folder for each run, re-tabulated from the responses in github.com/NREL/REopt-Analysis-Scripts:
`profiles.csv`, `tariff.json`, and `case.json` with REopt's inputs and results.
"""

import json
import logging
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import yaml
from common import header, row

import pypsa_mgplan as mg


def study_of(run: Path, case: dict) -> dict:
    inputs, ranges = case["inputs"], case["present_values"]

    def bought(given):
        taxed = {"tax_credit": given["itc"], "macrs_years": given["macrs_years"], "bonus_depreciation": given["bonus"]}
        return {"capex_per_kw": given["capex_per_kw"], "lifetime": inputs["years"]} | taxed

    pv, battery, technologies = inputs["pv"], inputs.get("battery"), {}
    if most := ranges["pv_kw_range"][1]:
        # The older runs age PV by another formula than today's, and hold the result as a profile.
        aged = "pv_aged" in pd.read_csv(run / "profiles.csv", nrows=0)
        technologies["pv"] = bought(pv) | ({"profile": "pv_aged"} if aged else {"degradation": pv["degradation"]})
        technologies["pv"] |= {"kind": "renewable", "om_per_kw_year": pv["om_per_kw_year"]}
        technologies["pv"] |= {"existing_kw": pv["existing_kw"], "max_kw": min(most, 1e4) - pv["existing_kw"]}
    if battery:
        cells = {"year": battery["replace_year"], "per_kw": battery["replace_per_kw"]}
        technologies["battery"] = bought(battery) | {
            "kind": "storage",
            "capex_per_kwh": battery["capex_per_kwh"],
            "efficiency": battery["efficiency_each_way"],
            "min_soc": battery["min_soc"],
            "replacement": cells | {"per_kwh": battery["replace_per_kwh"]},
        }
    return {
        "profiles": str(run / "profiles.csv"),
        "discount_rate": inputs["discount"],
        "project_years": inputs["years"],
        "finance": {
            "tax_rate": inputs["tax"],
            "price_growth": inputs["tariff_growth"],
            "om_growth": inputs["om_growth"],
        },
        "grid": {"tariff": str(run / "tariff.json"), "max_export_kw": 0},
        "technologies": technologies,
    }


def compared(run: Path) -> dict[str, tuple[float, float]]:
    """Each figure of ours beside REopt's."""
    case = json.loads((run / "case.json").read_text(encoding="utf-8"))
    with TemporaryDirectory() as folder:
        (study := Path(folder, "study.yaml")).write_text(yaml.safe_dump(study_of(run.resolve(), case)), "utf-8")
        summary = mg.run(study).summary
    assert summary["status"] == "optimal", summary["checks"]
    finance, kw = summary["finance"], summary["capacity_kw"]
    ours = {
        "lcc": finance["life_cycle_cost"],
        "lcc_bau": finance["life_cycle_cost_without"],
        "npv": finance["net_present_value"],
        "irr": finance["irr"],
        "payback_years": finance["payback_years"],
        "pv_kw": kw.get("pv", 0) + case["inputs"]["pv"]["existing_kw"],
        "battery_kw": kw.get("battery", 0),
        "battery_kwh": summary["capacity_kwh"].get("battery", 0),
    }
    return {name: (value, case["expected"][name]) for name, value in ours.items()}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    folder = Path(sys.argv[1])
    header("Run", "Figure", "Ours", "REopt", "Difference")
    for run in [folder / name for name in sys.argv[2:]] or sorted(path.parent for path in folder.glob("*/tariff.json")):
        for name, (ours, theirs) in compared(run).items():
            if theirs or ours:
                row(run.name, name, f"{ours:,.8g}", f"{theirs:,.8g}", f"{ours / theirs - 1:+.1e}")
