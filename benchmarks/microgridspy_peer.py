"""The off-grid study in MicroGridsPy 0.4.0. This runs in that package's own environment.

Usage: microgridspy_peer.py prepare FOLDER STUDY YEAR, then microgridspy_peer.py solve FOLDER
"""

import sys
from pathlib import Path

import microgridspy
import pandas as pd
import yaml

PROJECT = "demo_typical_year"


def prepare(folder, study_file, year_file):
    """Overwrite the bundled example with our data, and take out the costs that our study does not have."""
    study, year = yaml.safe_load(Path(study_file).read_text()), pd.read_csv(year_file)
    diesel, pv, battery = (study["technologies"][name] for name in ("diesel", "pv", "battery"))
    microgridspy.load_example(PROJECT)
    inputs = Path(folder, "projects", PROJECT, "inputs")

    load = year.load / year.load.max() * study["peak_load_kw"]
    for name, header_lines, values in (("load_demand", 2, load), ("resource_availability", 3, year.pv)):
        header = (inputs / f"{name}.csv").read_text().splitlines(keepends=True)[:header_lines]
        (inputs / f"{name}.csv").write_text("".join(header) + values.to_csv(sep=";", header=False))

    files = {
        name: yaml.safe_load((inputs / f"{name}.yaml").read_text()) for name in ("renewables", "battery", "generator")
    }
    solar, store, generator = (
        files["renewables"]["renewables"][0],
        files["battery"]["battery"],
        files["generator"]["generator"],
    )
    for part, costs in (
        (solar, {"specific_investment_cost_per_kw": pv["capex_per_kw"], "lifetime_years": pv["lifetime"]}),
        (generator, {"specific_investment_cost_per_kw": diesel["capex_per_kw"], "lifetime_years": diesel["lifetime"]}),
        (
            store,
            {
                "specific_investment_cost_per_kwh": battery["capex_per_kwh"],
                "calendar_lifetime_years": battery["lifetime"],
            },
        ),
    ):
        base = part["investment"]["by_step"]["base"]
        base |= {key: 0 for key in base if "fixed_om" in key or "inverter_specific" in key}
        base |= costs | {"wacc": study["discount_rate"]}
    solar["technical"] |= {"dc_ac_ratio": 1, "inverter_efficiency": 1}
    store["technical"] |= dict.fromkeys(["charge_efficiency", "discharge_efficiency"], battery["efficiency"])
    store["technical"] |= dict.fromkeys(["max_charge_c_rate", "max_discharge_c_rate"], 1 / battery["hours"])
    store["technical"]["depth_of_discharge"] = 1 - battery["min_soc"]
    fuel = files["generator"]["fuel"]["by_scenario"]["scenario_1"]
    kwh_per_unit = fuel["lhv_kwh_per_unit_fuel"] * generator["technical"]["nominal_efficiency_full_load"]
    fuel["fuel_cost_per_unit_fuel"] = diesel["cost_per_kwh"] * kwh_per_unit
    for name, keys in files.items():
        (inputs / f"{name}.yaml").write_text(yaml.safe_dump(keys))


def solve(folder):
    kpis = microgridspy.solve(PROJECT, solver="highs").results().kpis
    print(kpis.reported_total_annual_cost.iloc[0])


if __name__ == "__main__":
    microgridspy.set_workspace(sys.argv[2])
    {"prepare": prepare, "solve": solve}[sys.argv[1]](*sys.argv[2:])
