"""A point of the front as a PyPSA network, and its checks by the ordinary AC power flow."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.checks.clusters import check_clusters
from pypsa_mgplan.checks.connected import check_flow, losses
from pypsa_mgplan.checks.schedule import audit_cost, audit_schedule
from pypsa_mgplan.checks.siting import check_siting
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.attributes import UNITS, fill_attributes
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import EXPORT, IMPORT, LOSSES
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.planners.pareto.case import STORAGE, Case, Individual
from pypsa_mgplan.planners.pareto.evaluation import injection, islands, overload, within
from pypsa_mgplan.planners.pareto.operation import STEPS_PER_DAY, Trade, connected, islanded
from pypsa_mgplan.planners.pareto.setting import Setting, daily_cycles
from pypsa_mgplan.planners.pareto.topology import Topology

_COST_TOLERANCE = 1e-6
_MODES = {"whole": "islanding_ac", "clusters": "clusters_ac"}


def wired(setting: Setting, case: Case, plan: Individual, topology: Topology) -> pypsa.Network:
    """The plan's lines, and its loads over the case's steps. A line of today that it does not use is open."""
    source, classes = setting.problem.network, setting.classes
    n = source.copy(snapshots=source.snapshots[:1])
    for component in UNITS:
        n.remove(component, n.c[component].static.index.difference([IMPORT, EXPORT]))
    n.set_snapshots(classes.times)
    n.snapshot_weightings = n.snapshot_weightings.assign(objective=classes.hours, generators=classes.hours, stores=1.0)
    usual = classes.mean(setting.problem.total_load)
    drawn = case.steps.load.real.sum(axis=0) / np.where(usual, usual, 1.0)
    for name in ("p_set", "q_set"):
        by_load = source.loads_t[name]
        n.loads_t[name] = pd.DataFrame(
            (classes.mean(by_load.to_numpy(float).T) * drawn).T, n.snapshots, by_load.columns
        )
    n.loads_t.p = n.loads_t.p_set
    n.lines["active"], n.lines["capital_cost"] = (
        plan.closed[: len(n.lines)],
        (case.branches.cost * plan.closed)[: len(n.lines)] / n.lines.s_nom.clip(lower=1e-9),
    )
    n.lines["s_nom_opt"] = n.lines.s_nom
    n.remove("Line", n.lines.index[n.lines.planned & ~n.lines.active])
    n.buses["cluster"] = np.asarray(topology.cluster_of) + 1
    return n


def dispatched(
    n: pypsa.Network, setting: Setting, case: Case, plan: Individual, output: np.ndarray, traded: Trade
) -> None:
    """Add the units and their connected dispatch."""
    source, steps, alike = setting.problem.network, case.steps, Counter[str]()
    p: dict[str, np.ndarray] = {IMPORT: traded.imported, EXPORT: -traded.exported}
    for number, unit in enumerate(setting.units.itertuples()):
        if not (size := plan.size[number]):
            continue
        bus = n.buses.index[plan.bus[number]]
        name = f"{unit.technology} {bus}" if unit.planned else unit.name
        alike[name] += 1
        name += "+" * (alike[name] - 1)
        sized = {"bus": bus, "p_nom": size, "p_nom_opt": size, "p_nom_mod": 0.0, "p_nom_extendable": False}
        n.add(unit.component, name, **source.c[unit.component].static.loc[unit.prototype].to_dict() | sized)
        dynamic = n.c[unit.component].dynamic
        dynamic["p_set"][name] = dynamic["p"][name] = output[number]
        if unit.kind == STORAGE:
            dynamic["p_dispatch"][name], dynamic["p_store"][name] = (
                output[number].clip(min=0),
                (-output[number]).clip(min=0),
            )
            dynamic["state_of_charge"][name] = (
                size * daily_cycles(source.storage_units.loc[unit.prototype], steps.buy)[1]
            )
        else:
            dynamic["p_max_pu"][name] = steps.available[number]
            if unit.prototype in source.generators_t.p_min_pu:
                least = setting.classes.mean(source.generators_t.p_min_pu[unit.prototype].to_numpy())
                dynamic["p_min_pu"][name] = np.minimum(least, steps.available[number])
        if unit.prototype in source.c[unit.component].dynamic["marginal_cost"]:
            dynamic["marginal_cost"][name] = steps.running_cost[number]
    lost = traded.imported - traded.exported + output.sum(axis=0) - steps.load.real.sum(axis=0)
    n.add(
        "Generator",
        LOSSES,
        bus=setting.problem.grid_bus,
        carrier=LOSSES,
        kind=LOSSES,
        p_nom=lost.max(),
        p_min_pu=-1.0,
        p_max_pu=0.0,
    )
    for name, values in (p | {LOSSES: -lost}).items():
        n.generators_t.p[name], n.generators_t.p_set[name] = values, values * (name != LOSSES)
    n.generators_t.marginal_cost[IMPORT], n.generators_t.marginal_cost[EXPORT] = (
        steps.buy,
        steps.markets["export"].price,
    )
    if setting.study.grid is None or setting.study.grid.capacity_kw is None:
        n.generators.loc[[IMPORT, EXPORT], "p_nom"] = (traded.imported + traded.exported).max()
    n.generators["p_nom_opt"] = n.generators.p_nom
    for name, sold in traded.sold.items():
        n.generators_t[f"sold_{name}"] = pd.DataFrame({EXPORT: sold}, n.snapshots)
    n.add(
        "Carrier",
        sorted(
            {*n.buses.carrier, *n.lines.carrier, *n.generators.carrier, *n.storage_units.carrier}
            - {"", *n.carriers.index}
        ),
    )
    fill_attributes(n)


def audit_network(setting: Setting, case: Case, n: pypsa.Network, cost: float) -> dict[str, Verdict]:
    """The audits that every plan has, on the draws that the search had. `cost` is what the search claims."""
    days = np.arange(len(n.snapshots) // STEPS_PER_DAY)
    problem = replace(setting.problem, network=n, calendar=days)
    problem = problem.with_requirements_for(demand=problem.demand / setting.problem.demand)
    # An export that is too small to bid earns nothing, so each market's sales are counted apart.
    sales = {name: n.generators_t[f"sold_{name}"][EXPORT] for name in case.steps.markets}
    sales["export"] = sales["export"] + n.generators_t.p[EXPORT]
    earned = sum(problem.weights @ (market.price * sales[name]) for name, market in case.steps.markets.items())
    units = pd.concat([table[["carrier", "bus", "p_nom", "planned"]] for table in (n.generators, n.storage_units)])
    return {
        "topology": check_clusters(n, case.clusters, case.loops, case.min_loop_buses),
        **audit_schedule(problem, n),
        "cost": audit_cost(problem, n, cost, _COST_TOLERANCE, n.lines.capital_cost @ n.lines.s_nom - earned),
        "siting": check_siting(problem, units[units.planned.astype(bool)].rename(columns={"carrier": "technology"})),
    }


def check(setting: Setting, case: Case, plan: Individual, topology: Topology) -> dict[str, Verdict]:
    """On the case's draws, by power-grid-model: connected, as one island, and by cluster."""
    n, feeder = wired(setting, case, plan, topology), replace(setting.problem.feeder, closed=plan.closed)
    problem = replace(setting.problem, network=n, feeder=feeder)
    injected = injection(case, plan, connected(case, plan))
    flow = ac_flow(feeder, injected.T)
    checks = {"ac_power_flow": check_flow(problem, flow, injected)}
    metered = np.abs(losses(flow, injected) - injected.real.sum(axis=0))
    if setting.study.grid is not None and setting.study.grid.capacity_kw is not None:
        finding = f"The connection carries up to {1e3 * metered.max():,.0f} kW, of {1e3 * case.grid_mw:,.0f}."
        checks["limits"] = verdict(metered.max() <= case.grid_mw * (1 + 1e-6), finding)
    if (cap := case.max_exchange_share) is not None:
        share = problem.weights @ metered / problem.demand
        finding = f"Imports plus exports are {100 * share:.2f} % of demand; the cap is {100 * cap:.2f}."
        checks["exchange"] = verdict(share <= cap + 1e-6, finding, value=100 * share, limit=100 * cap)
    for mode, (island_of, seeds) in islands(case, topology).items():
        checks[_MODES[mode]] = _check_islands(problem, case, plan, island_of, seeds)
    return checks


def _check_islands(problem: Problem, case: Case, plan: Individual, island_of: np.ndarray, seeds: np.ndarray) -> Verdict:
    output = islanded(case, plan, island_of)
    feeder: Feeder = replace(
        problem.feeder,
        closed=within(case, plan, island_of),
        tap=np.abs(case.branches.island_tap),
        sources=dict.fromkeys(plan.bus[seeds].tolist(), 1.0),
    )
    injected = injection(case, plan, output)
    flow = ac_flow(feeder, injected.T)
    checked = check_flow(replace(problem, feeder=feeder), flow, injected)
    over = overload(case, plan, output, seeds, np.nan_to_num(flow.supply.T))
    balance = (
        f" A unit that holds the voltage passes its rating by {100 * over:.1f} %."
        if over > 1e-4
        else " Every unit stays within its rating."
    )
    return checked | {
        "passed": checked["passed"] and over <= 1e-4,
        "finding": checked["finding"] + balance,
        "overload": over,
    }
