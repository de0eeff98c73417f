"""The baseline for one site: the same linear program in plain PyPSA, solved by default HiGHS."""

import time

import numpy as np
import pandas as pd
import pypsa
import yaml


def optimised(study_file, profiles_file):
    study, profiles = yaml.safe_load(study_file.read_text()), pd.read_csv(profiles_file)
    n = _network(study, profiles)
    load = n.loads_t.p_set["load"]

    def requirements(n, snapshots):
        if "grid" not in study:
            return
        m, limits = n.model, study["exchange"]
        p, p_nom = m["Generator-p"], m["Generator-p_nom"]
        m.add_constraints(p_nom.sel(name="import", drop=True) == p_nom.sel(name="export", drop=True), name="size")
        traded = p.sel(name="import", drop=True).sum() - p.sel(name="export", drop=True).sum()
        m.add_constraints(traded <= limits["max_share"] * load.sum(), name="cap")
        renewable = p_nom.sel(name=["pv", "wind"]).sum()
        m.add_constraints(renewable >= limits["min_renewable_share"] * load.max(), name="floor")

    start = time.perf_counter()
    n.optimize(extra_functionality=requirements, include_objective_constant=False, log_to_console=False, progress=False)
    return {"seconds": time.perf_counter() - start, "cost": n.objective}


def _network(study, profiles):
    def capital(item, per_kw):
        rate = study["discount_rate"]
        fixed = item.get("om_per_kw_year", 0) + 12 * item.get("reserve_per_kw_month", 0)
        return 1e3 * (per_kw * rate / (1 - (1 + rate) ** -item["lifetime"]) + fixed)

    n = pypsa.Network()
    n.set_snapshots(profiles.index)
    n.add("Bus", "site")
    n.add("Load", "load", bus="site", p_set=profiles.load / profiles.load.max() * study["peak_load_kw"] / 1e3)
    new = {"bus": "site", "p_nom_extendable": True}
    for name, t in study["technologies"].items():
        if t["kind"] == "storage":
            n.add(
                "StorageUnit", name, capital_cost=capital(t, t["hours"] * t["capex_per_kwh"]),
                max_hours=t["hours"] * (1 - t["min_soc"]), efficiency_store=t["efficiency"],
                efficiency_dispatch=t["efficiency"], cyclic_state_of_charge=True, **new,
            )  # fmt: skip
        else:
            n.add(
                "Generator", name, capital_cost=capital(t, t["capex_per_kw"]), p_nom_max=t.get("max_kw", np.inf) / 1e3,
                marginal_cost=1e3 * t.get("cost_per_kwh", 0), p_max_pu=profiles.get(t.get("profile"), 1.0), **new,
            )  # fmt: skip
    if grid := study.get("grid"):
        buy = 1e3 * np.resize(grid["buy_per_kwh"], len(profiles))
        n.add("Generator", "import", capital_cost=capital(grid, grid["capex_per_kw"]), marginal_cost=buy, **new)
        n.add("Generator", "export", p_min_pu=-1, p_max_pu=0, marginal_cost=1e3 * grid["sell_per_kwh"], **new)
    return n
