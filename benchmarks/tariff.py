"""A year under a utility's tariff, with PV and a battery: our planner against one linear program in plain PyPSA.

Usage: python benchmarks/tariff.py RECORD PROFILES

RECORD is from the Utility Rate Database and has no tiers, such as PG&E's E-20. PROFILES has a year of hours, with
`time`, `load` in kW and `pv` per kW.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import yaml
from common import apart, header, planned, row

from pypsa_mgplan.io.urdb import read_urdb
from pypsa_mgplan.model.finance import annuity

RATE = 0.07
PV = {"kind": "renewable", "capex_per_kw": 1600, "lifetime": 25}
BATTERY = {"kind": "storage", "capex_per_kw": 600, "capex_per_kwh": 300, "lifetime": 15, "efficiency": 0.95}


def plain(record, profiles, netted):
    """With no exports, or else `netted`. `seconds` covers building and solving."""
    tariff, year = read_urdb(record, []), pd.read_csv(profiles, index_col="time", parse_dates=True)
    at, start = (year.index.month - 1, year.index.day_of_week, year.index.hour), time.perf_counter()
    n = pypsa.Network()
    n.set_snapshots(year.index)
    n.add("Bus", "site")
    n.add("Load", "load", bus="site", p_set=year.load)
    price = pd.Series(sum(rate.prices[0] * rate.schedule[at] for rate in tariff.energy), year.index)
    n.add("Generator", "grid", bus="site", p_nom=np.inf, marginal_cost=price)
    if netted:
        n.add("Generator", "export", bus="site", p_nom=np.inf, p_min_pu=-1, p_max_pu=0, marginal_cost=price)
    sized = {"bus": "site", "p_nom_extendable": True}
    n.add("Generator", "pv", p_max_pu=year.pv, capital_cost=PV["capex_per_kw"] * annuity(RATE, PV["lifetime"]), **sized)
    repaid, each_way = annuity(RATE, BATTERY["lifetime"]), BATTERY["efficiency"]
    n.add(
        "StorageUnit", "battery", capital_cost=BATTERY["capex_per_kw"] * repaid, max_hours=1e3,
        efficiency_store=each_way, efficiency_dispatch=each_way, cyclic_state_of_charge=True, **sized,
    )  # fmt: skip

    m = n.optimize.create_model(include_objective_constant=False)
    kwh = m.add_variables(0, name="kwh")
    m.add_constraints(m["StorageUnit-state_of_charge"] <= kwh)
    m.objective += kwh * (BATTERY["capex_per_kwh"] * repaid)
    for rate in tariff.monthly_demand + tariff.timed_demand:
        for month in range(12):
            if len(steps := np.flatnonzero(rate.schedule[at] & (at[0] == month))):
                peak = m.add_variables(0)
                m.add_constraints(m["Generator-p"].sel(name="grid").isel(snapshot=steps) <= peak)
                m.objective += rate.prices[0] * peak
    if netted:
        net, lapsed = m["Generator-p"].sel(name=["grid", "export"]).sum("name"), m.add_variables(0, name="lapsed")
        m.add_constraints(lapsed + net.sum() * price.min() >= 0)
        m.add_constraints(lapsed + (net * price.rename_axis("snapshot")).sum() >= 0)
        m.objective += 1.0 * lapsed
    m.solve(solver_name="highs", io_api="direct", output_flag=False)
    fixed = np.dot(tariff.fixed, [365, 12, 1])
    return {"seconds": time.perf_counter() - start, "cost": m.objective.value + fixed}


def ours(record, profiles, netted):
    keys = {"profiles": str(profiles), "discount_rate": RATE, "technologies": {"pv": PV, "battery": BATTERY}}
    grid = {"tariff": {"file": str(record), "exports": "net_metering"}, "max_export_kw": None if netted else 0}
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.yaml")
        study.write_text(yaml.safe_dump(keys | {"grid": grid}))
        return planned(study, {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("record", "profiles"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    options = parser.parse_args()
    header("Exports", "Ours, s", "PyPSA, s", "Ratio", "Our cost above its")
    for netted, label in enumerate(["None", "Net metering"]):
        planner, program = (apart(function, options.record, options.profiles, netted) for function in (ours, plain))
        seconds, above = (planner["seconds"], program["seconds"]), planner["cost"] / program["cost"] - 1
        row(label, *(f"{s:.1f}" for s in seconds), f"{seconds[1] / seconds[0]:.1f}", f"{above:.1e}")
