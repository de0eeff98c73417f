"""Work out the optima that the tests of the studies in `studies/` expect, without the package and without PyPSA.

    python tests/reference_optima.py islanding robust
    python tests/reference_optima.py sites --year YEAR.csv

The year is Ouessant 2016, which is not bundled; the manual's page on benchmarks says where it comes from.
"""

import argparse
from collections import defaultdict
from itertools import combinations, product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import yaml
from references import Lp, add_island, all_islands, annuity, site_optimum, survives, vertices

STUDIES = Path(__file__).with_name("studies")
ISLANDING = [
    *(("islanding33", {"max_islands": count}) for count in (1, 2, 5)),
    ("islanding33", {"max_islands": 2, "formation": "any"}),
    ("islanding33", {"max_islands": 1, "voltage_limits": (0.999, 1.001)}),
    ("islanding33", {"max_islands": 3, "max_share": 0.3}),
    *(("islanding123", {"max_islands": count}) for count in (1, 2, 3, 7)),
]


def study_named(name):
    return yaml.safe_load((STUDIES / f"{name}.yaml").read_text(encoding="utf-8"))


def smallest_islands(lines, critical, max_islands):
    """For each set of critical areas: the tree that joins them, and the laterals that hold no other area."""
    feeder = nx.Graph([(line.bus0, line.bus1, {"name": name}) for name, line in lines.iterrows()])
    areas, islands = list(nx.connected_components(feeder.subgraph(critical))), set()
    for chosen in (subset for size in range(len(areas)) for subset in combinations(areas, size + 1)):
        first, *others = (min(area) for area in chosen)
        tree = set().union(*chosen, *(nx.shortest_path(feeder, first, other) for other in others))
        beside = list(nx.connected_components(feeder.subgraph(set(feeder) - tree)))
        cut_off = [part for part in beside if part & set(critical)]
        if tree & set(critical) == set().union(*chosen) and len(cut_off) < max_islands:
            buses = set(feeder).difference(*cut_off)
            islands.add((frozenset(buses), frozenset(name for *_, name in feeder.subgraph(buses).edges(data="name"))))
    return islands


def add_day(lp, study, counts, max_share):
    """A day's dispatch in kW, for the number of units of each technology."""
    day, grid, supply, traded = pd.read_csv(STUDIES / study["profiles"]), study["grid"], defaultdict(list), []
    load = day.load / day.load.max() * study["peak_load_kw"]
    for name, keys in study["technologies"].items():
        kw, level = keys["unit_kw"], [lp.var() for _ in day.index]
        for hour in day.index:
            supply[hour].append((out := lp.var(365 * keys.get("cost_per_kwh", 0)), 1))
            lp.row([(out, 1), (counts[name], -kw * (day[name][hour] if name in day else 1))], upper=0)
            if keys["kind"] == "storage":
                supply[hour].append((into := lp.var(), -1))
                lp.row([(into, 1), (counts[name], -kw)], upper=0)
                lp.row([(level[hour], 1), (counts[name], -kw * keys["hours"])], upper=0)
                flows = [(into, -keys["efficiency"]), (out, 1 / keys["efficiency"])]
                lp.row([(level[hour], 1), (level[hour - 1], -1), *flows], 0, 0)
    for hour in day.index:
        bought = lp.var(365 * grid["buy_per_kwh"][hour], upper=grid["capacity_kw"])
        sold = lp.var(-365 * grid["sell_per_kwh"], upper=grid["capacity_kw"])
        lp.row([*supply[hour], (bought, 1), (sold, -1)], load[hour], load[hour])
        traded += [(bought, 1), (sold, 1)]
    lp.row(traded, upper=max_share * load.sum())


def islanding_optimum(study, max_islands, formation="critical", voltage_limits=(0.95, 1.05), max_share=np.inf):
    """Every island has its capacity from the start, and gets its power flow once a plan fails it."""
    folder, critical = STUDIES / study["network"], [str(bus) for bus in study["islanding"]["critical_buses"]]
    lines = pd.read_csv(folder / "lines.csv", index_col="name", dtype={"bus0": str, "bus1": str})
    lines[["r", "x"]] /= pd.read_csv(folder / "buses.csv").v_nom[0] ** 2
    loads = pd.read_csv(folder / "loads.csv", dtype={"bus": str}).groupby("bus")[["p_set", "q_set"]].sum()
    load = (loads.p_set + 1j * loads.q_set) * study["peak_load_kw"] / 1e3 / loads.p_set.sum()
    load, buses = load.reindex(critical, fill_value=0).to_dict(), sorted({*lines.bus0, *lines.bus1})
    if formation == "any":
        islands = all_islands(lines, critical, max_islands, formation)
    else:
        islands = smallest_islands(lines, critical, max_islands)

    lp, counts, units, at_bus = Lp(), {}, [], defaultdict(list)
    for name, keys in study["technologies"].items():
        price = keys["capex_per_kw"] + keys.get("capex_per_kwh", 0) * keys.get("hours", 0)
        yearly = price * keys["unit_kw"] * annuity(study["discount_rate"], keys["lifetime"])
        counts[name] = lp.var(yearly, upper=keys["max_units"], integer=True)
        sites = {bus: lp.var(upper=1, integer=True) for bus in buses}
        lp.row([(counts[name], -1), *((site, 1) for site in sites.values())], 0, 0)
        lasting = keys.get("hours", 0) * keys.get("efficiency", 0) / study["islanding"]["duration_hours"]
        firm, mw = keys["kind"] == "dispatchable", keys["unit_kw"] / 1e3
        for bus, site in sites.items():
            units.append((bus, site, mw * (firm or min(lasting, 1)), mw * keys.get("kvar_per_kw", 0), firm))
            at_bus[bus].append((site, 1))
    for sites in at_bus.values():
        lp.row(sites, upper=study["max_units_per_bus"])
    add_day(lp, study, counts, max_share)
    for inside, _ in islands:
        demand = sum(load.get(bus, 0) for bus in inside)
        for column, least in ((2, demand.real), (3, demand.imag), (4, 1)):
            lp.row([(unit[1], float(unit[column])) for unit in units if unit[0] in inside], lower=least)
    while True:
        cost = lp.solve()
        built = [(bus, *gives) for bus, site, *gives in units if lp.values[site] > 0.5]
        if not (failing := [island for island in islands if not survives(island, lines, load, built, voltage_limits)]):
            return cost
        for island in failing:
            add_island(lp, island, lines, load, units, voltage_limits)


def robust_optimum(study, band, budget):
    """Every design against every vertex of the weather. With no storage, each hour is dispatched in merit order."""
    day, grid, horizon = pd.read_csv(STUDIES / study["profiles"]), study["grid"], study["horizon"]
    technologies, years, buy = study["technologies"], np.arange(horizon["years"]), np.array(grid["buy_per_kwh"])
    weight = (1 + horizon["price_growth"]) ** years / (1 + study["discount_rate"]) ** (years + 1)
    peak = study["peak_load_kw"] * (1 + min(band, budget)) * (1 + horizon["load_growth"]) ** years
    load = peak[:, None, None, None] * (day.load / day.load.max()).to_numpy()
    weather = {}
    for name in ("wind", "pv"):
        mean = day[name].to_numpy()
        corners = vertices(mean[mean > 0], band, budget)
        corners = corners[corners.sum(axis=1) <= corners.sum(axis=1).min() + 1e-9]  # more never costs more
        weather[name] = np.zeros((len(corners), len(mean)))
        weather[name][:, mean > 0] = corners

    def cost(kw):
        net = load - kw["wind"] * weather["wind"][:, None] - kw["pv"] * weather["pv"]
        bought, sold = net.clip(0, grid["capacity_kw"]), (-net).clip(0, grid["capacity_kw"])
        burnt = (net - bought).clip(0, kw["turbine"])
        hourly = buy * bought - grid["sell_per_kwh"] * sold + technologies["turbine"]["cost_per_kwh"] * burnt
        hourly += study["unserved_per_kwh"] * (net - bought - burnt).clip(0)
        fixed = sum(
            kw[name] * (t["capex_per_kw"] + t["om_per_kw_year"] * weight.sum()) for name, t in technologies.items()
        )
        return fixed + 365 * weight @ hourly.sum(axis=3).max(axis=(1, 2))

    sizes = product(*(keys["unit_kw"] * np.arange(keys["max_units"] + 1) for keys in technologies.values()))
    return min(cost(dict(zip(technologies, kw, strict=True))) for kw in sizes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["islanding", "robust", "sites"])
    parser.add_argument("--year", type=Path)
    arguments = parser.parse_args()
    for name, change in ISLANDING if "islanding" in arguments.parts else ():
        print(f"{name} {change}: {islanding_optimum(study_named(name), **change):,.2f}")
    for band, budget in ((0, 0), (0.4, 0.1), (0.4, 0.2), (0.4, 0.3)) if "robust" in arguments.parts else ():
        print(f"robust, band {band}, budget {budget}: {robust_optimum(study_named('robust'), band, budget):,.2f}")
    for name in ("offgrid", "exchange") if "sites" in arguments.parts else ():
        print(f"{name}: {site_optimum(study_named(name), pd.read_csv(arguments.year)):,.2f}")
