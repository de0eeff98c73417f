"""Plain formulations and brute force, written from the definitions. Nothing here imports the package."""

from collections import defaultdict
from itertools import combinations, product

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

INF = np.inf
SIDES = [(np.cos(angle), np.sin(angle)) for angle in (np.arange(16) + 0.5) * np.pi / 8]


class Lp:
    """A linear program, one scalar variable and one row at a time."""

    def __init__(self):
        self.columns, self.entries, self.rows = [], [], []

    def var(self, cost=0.0, lower=0.0, upper=INF, integer=False):
        self.columns.append((cost, lower, upper, integer))
        return len(self.columns) - 1

    def row(self, terms, lower=-INF, upper=INF):
        self.entries += [(len(self.rows), column, value) for column, value in terms]
        self.rows.append((lower, upper))

    def solve(self):
        """The least cost, or None."""
        cost, lower, upper, integer = map(np.array, zip(*self.columns, strict=True))
        row, column, value = zip(*self.entries, strict=True)
        matrix = sparse.coo_array((value, (row, column)), (len(self.rows), len(cost))).tocsr()
        rows = LinearConstraint(matrix, *np.transpose(self.rows))
        solved = milp(
            cost, constraints=rows, bounds=Bounds(lower, upper), integrality=integer, options={"mip_rel_gap": 1e-7}
        )
        self.values = solved.x
        return solved.fun


def annuity(rate, years):
    return rate / (1 - (1 + rate) ** -years) if rate else 1 / years


def site_optimum(study, profiles):
    """The least annual cost of a one-bus study on dated, hourly profiles, in kW."""
    lp, times = Lp(), pd.DatetimeIndex(profiles.time)
    steps, weight, rate = range(len(times)), 8760 / len(times), study["discount_rate"]
    load = (profiles.load / profiles.load.max() * study["peak_load_kw"]).to_numpy()
    carbon = study.get("emissions", {}).get("price_per_t", 0) / 1e3
    supply, emitted, firm, renewable, constant = defaultdict(list), [], [], [], 0.0

    for name, t in study["technologies"].items():
        factor, existing = annuity(rate, t["lifetime"]), t.get("existing_kw", 0)
        kw = lp.var(
            t.get("capex_per_kw", 0) * factor + t.get("om_per_kw_year", 0), existing, existing + t.get("max_kw", INF)
        )
        constant -= existing * t.get("capex_per_kw", 0) * factor
        if "unit_kw" in t:
            lp.row([(kw, 1), (lp.var(integer=True), -t["unit_kw"])], existing, existing)
        (renewable if t["kind"] == "renewable" else firm).append((kw, 1))
        available = profiles[t.get("profile", name)].to_numpy() if t["kind"] == "renewable" else np.ones(len(times))
        out = [lp.var(weight * (t.get("cost_per_kwh", 0) + carbon * t.get("co2_kg_per_kwh", 0))) for _ in steps]
        emitted += [(p, weight * t.get("co2_kg_per_kwh", 0) / 1e3) for p in out]
        for s in steps:
            lp.row([(out[s], 1), (kw, -available[s])], upper=0)
            supply[s].append((out[s], 1))
        if t["kind"] == "storage":
            kwh, level, eta = lp.var(t["capex_per_kwh"] * factor), [lp.var() for _ in steps], t["efficiency"]
            if "hours" in t:
                lp.row([(kwh, 1), (kw, -t["hours"])], 0, 0)
            for s in steps:
                into = lp.var()
                supply[s].append((into, -1))
                lp.row([(into, 1), (kw, -t.get("charge_ratio", 1))], upper=0)
                lp.row([(level[s], 1), (level[s - 1], -1), (into, -eta), (out[s], 1 / eta)], 0, 0)
                lp.row([(level[s], 1), (kwh, -1)], upper=0)
                lp.row([(level[s], 1), (kwh, -t.get("min_soc", 0))], lower=0)

    if grid := study.get("grid"):
        size = lp.var(grid["capex_per_kw"] * annuity(rate, grid["lifetime"]) + 12 * grid.get("reserve_per_kw_month", 0))
        firm.append((size, 1))
        constant += 12 * grid.get("fixed_per_month", 0)
        months = set(times.month)
        peak = {month: lp.var(grid.get("demand_per_kw_month", 0) * 12 / len(months)) for month in months}
        traded = []
        for s in steps:
            bought = lp.var(weight * (grid["buy_per_kwh"][times[s].hour] + carbon * grid.get("co2_kg_per_kwh", 0)))
            sold = lp.var(-weight * grid["sell_per_kwh"])
            supply[s] += [(bought, 1), (sold, -1)]
            traded += [(bought, 1), (sold, 1)]
            emitted.append((bought, weight * grid.get("co2_kg_per_kwh", 0) / 1e3))
            for flow, most in ((bought, size), (sold, size), (bought, peak[times[s].month])):
                lp.row([(flow, 1), (most, -1)], upper=0)
        lp.row(traded, upper=study.get("exchange", {}).get("max_share", INF) * load.sum())

    shed = [
        lp.var(weight * study.get("unserved_per_kwh", 0), upper=load[s] * ("unserved_per_kwh" in study)) for s in steps
    ]
    for s in steps:
        lp.row([*supply[s], (shed[s], 1)], load[s], load[s])
    lp.row([(p, 1) for p in shed], upper=study.get("max_unserved_share", 1) * load.sum())
    lp.row(emitted, upper=study.get("emissions", {}).get("max_t", INF))
    lp.row(firm, lower=study.get("min_firm_share", 0) * load.max())
    lp.row(renewable, lower=study.get("exchange", {}).get("min_renewable_share", 0) * load.max())
    cost = lp.solve()
    return None if cost is None else cost + constant


def vertices(mean, band, budget):
    """Every value at a limit, but for at most one that brings the sum to the budget."""
    found = []
    for signs in product([-1, 1], repeat=len(mean)):
        corner = mean * (1 + band * np.array(signs))
        found.append(corner)
        for inside, side in product(range(len(mean)), [-1, 1]):
            found.append(corner + np.eye(len(mean))[inside] * (mean.sum() * (1 + side * budget) - corner.sum()))
    found = np.unique(np.round(found, 12), axis=0)
    within = (np.abs(found - mean) <= band * mean + 1e-9).all(axis=1)
    return found[within & (np.abs(found.sum(axis=1) - mean.sum()) <= budget * mean.sum() + 1e-9)]


def all_islands(lines, critical, max_islands, formation="critical", switches=None):
    """Every island with a critical bus, as (buses, lines), of every radial formation. `lines` is a table by name."""
    whole = nx.Graph([(line.bus0, line.bus1, {"name": name}) for name, line in lines.iterrows()])
    edges = [
        (a, b)
        for a, b, name in whole.edges(data="name")
        if not {a, b} <= set(critical) and name in (switches or [name])
    ]
    loops, islands = len(lines) - len(whole) + 1, set()
    for count in range(loops, loops + max_islands):
        for opened in combinations(edges, count):
            left = nx.restricted_view(whole, [], opened)
            parts = list(nx.connected_components(left))
            if len(parts) == count - loops + 1 and (formation == "any" or all(part & set(critical) for part in parts)):
                closed = list(left.edges(data="name"))
                islands |= {
                    (frozenset(part), frozenset(name for a, _, name in closed if a in part))
                    for part in parts
                    if part & set(critical)
                }
    return islands


def add_power_flow(lp, buses, lines, injected, load, v_sq):
    """LinDistFlow in per unit. `injected` holds P and Q terms by bus, and `load` complex power by bus."""
    terms = [{bus: list(by_bus.get(bus, [])) for bus in buses} for by_bus in injected]
    for line in lines.itertuples():
        p, q = lp.var(lower=-INF), lp.var(lower=-INF)
        lp.row([(v_sq[line.bus0], 1), (v_sq[line.bus1], -1), (p, -2 * line.r), (q, -2 * line.x)], 0, 0)
        for along_p, along_q in SIDES:
            lp.row([(p, along_p), (q, along_q)], upper=line.s_nom * np.cos(np.pi / 16))
        for by_bus, flow in zip(terms, (p, q), strict=True):
            by_bus[line.bus0].append((flow, -1))
            by_bus[line.bus1].append((flow, 1))
    for bus in buses:
        for by_bus, part in zip(terms, (np.real, np.imag), strict=True):
            lp.row(by_bus[bus], part(load.get(bus, 0)), part(load.get(bus, 0)))


def add_island(lp, island, lines, load, units, limits):
    """`units` are (bus, variable for the count, MW each, Mvar each, grid-forming)."""
    buses, inside = sorted(island[0]), [unit for unit in units if unit[0] in island[0]]
    injected = [{bus: [(lp.var(), 1)] for bus in buses} for _ in "pq"]
    for k, by_bus in enumerate(injected):
        for bus in buses:
            lp.row(by_bus[bus] + [(unit[1], -unit[2 + k]) for unit in inside if unit[0] == bus], upper=0)
    lp.row([(unit[1], 1) for unit in inside if unit[4]], lower=1)
    v_sq = {bus: lp.var(0, limits[0] ** 2, limits[1] ** 2) for bus in buses}
    add_power_flow(lp, buses, lines.loc[sorted(island[1])], injected, load, v_sq)


def survives(island, lines, load, units, limits=(0.95, 1.05)):
    """Whether built `units`, as (bus, MW, Mvar, grid-forming), carry an island."""
    lp = Lp()
    add_island(lp, island, lines, load, [(bus, lp.var(0, 1, 1), *rest) for bus, *rest in units], limits)
    return lp.solve() is not None


def random_feeder(rng, size, loops=0):
    """Lines in per unit, and complex loads in MVA by bus."""
    ends = [(int(rng.integers(max(0, bus - 3), bus)), bus) for bus in range(1, size)]
    while len(ends) < size - 1 + loops:
        ends = list(dict.fromkeys([*ends, tuple(sorted(rng.choice(size, 2, replace=False).tolist()))]))
    lines = pd.DataFrame(ends, columns=["bus0", "bus1"]).astype(str).astype(object)
    lines = lines.set_axis(lines.bus0 + "-" + lines.bus1).rename_axis("name")
    lines["r"], lines["x"] = rng.uniform(0.05, 0.6, (2, len(ends))).round(3)
    lines["s_nom"] = rng.choice([0.07, 0.15, 5.0], len(ends))
    p = rng.uniform(0.02, 0.12, size).round(3)
    return lines, {str(bus): complex(p[bus], round(p[bus] * rng.uniform(0.1, 0.6), 3)) for bus in range(size)}


def feeder_tables(lines, load):
    buses = list(load)
    return {
        "buses": {"name": buses, "v_nom": 1.0},
        "lines": lines.reset_index(),
        "loads": {
            "name": buses,
            "bus": buses,
            "p_set": np.real(list(load.values())),
            "q_set": np.imag(list(load.values())),
        },
    }
