"""Requirements as `extra_functionality`, on networks that the package did not build."""

import time
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pypsa
import pytest
from conftest import STUDIES, chain, plan_of
from scipy import sparse

import pypsa_mgplan as mg
from pypsa_mgplan.planners.network import sizing
from pypsa_mgplan.solvers.backends import solve_through_linopy
from pypsa_mgplan.solvers.program import Program, SolverOptions

needs_scip = pytest.mark.skipif(find_spec("pyscipopt") is None, reason="needs pyscipopt, from the dev extra")


def solve(n, *requirements, solver="highs"):
    quiet = {"log_to_console": False} if solver == "highs" else {}
    return n.optimize(
        extra_functionality=mg.combine(*requirements), include_objective_constant=False, solver_name=solver, **quiet
    )[1]


def village():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2020", periods=2, freq="h"))
    n.snapshot_weightings.loc[:, ["objective", "generators"]] = [[10, 10], [30, 30]]
    n.add("Bus", ["home", "outside"], v_nom=1.0)
    n.add("Load", "houses", bus="home", p_set=[2.0, 1.0])
    n.add("Generator", "Dieselaggregat", bus="home", p_nom=5, marginal_cost=300)
    return n


def feeder():
    n = pypsa.Network()
    n.add("Bus", list("abc"), v_nom=1.0)
    n.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], r=0.5, x=0.25, s_nom=1)
    n.add("Load", ["school", "clinic"], bus=["a", "c"], p_set=[0.05, 0.1], q_set=[0, 0.02])
    n.add("Generator", "Netz", bus="a", p_nom=9, marginal_cost=100)
    n.add(
        "Generator",
        ["Ga", "Gb", "Gc"],
        bus=list("abc"),
        p_nom_extendable=True,
        capital_cost=[10, 11, 30],
        marginal_cost=200,
    )
    return n


@pytest.mark.parametrize("through", ["generator", "link", "line"])
def test_the_cap_follows_the_users_weightings_through_any_connection(through):
    n = village()
    n.add(
        "Generator",
        "supplier",
        bus="home" if through == "generator" else "outside",
        p_nom=9,
        p_min_pu=-1,
        marginal_cost=100,
    )
    if through == "link":
        n.add("Link", "tie", bus0="outside", bus1="home", p_nom=9, efficiency=0.8)
    if through == "line":
        n.add("Line", "tie", bus0="home", bus1="outside", x=0.1, s_nom=9)
    solve(n, mg.ExchangeLimit(max_share=0.4, grid=["supplier" if through == "generator" else "tie"]))
    assert n.objective == pytest.approx(20 * 100 / (0.8 if through == "link" else 1) + 30 * 300)
    assert "Exchange-limit" in n.model.constraints


def test_exports_count_beside_a_store_and_the_users_own_constraint():
    n = village()
    n.add(
        "Generator",
        ["import", "export"],
        bus="home",
        p_nom=9,
        p_min_pu=[0, -1],
        p_max_pu=[1, 0],
        marginal_cost=[100, 50],
    )
    n.add("Generator", "Sonne", bus="home", p_nom_extendable=True, capital_cost=1, p_max_pu=[1.0, 0.0])
    n.add("Store", "tank", bus="home", e_nom=0.5, e_cyclic=True)

    def own(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="import") <= 0.1, name="own")

    solve(n, mg.ExchangeLimit(0.2, ["import", "export"], min_renewable_share=3), own)
    traded = n.snapshot_weightings.generators @ n.generators_t.p[["import", "export"]].abs()
    assert traded.tolist() == pytest.approx([3, 7])
    assert n.generators.p_nom_opt["Sonne"] == pytest.approx(6)


def test_a_floor_that_fixed_units_miss_is_infeasible():
    n = village()
    n.add("Generator", "roof", bus="home", p_nom=0.1, carrier="solar")
    assert solve(n, mg.ExchangeLimit(min_renewable_share=0.5)) == "infeasible"


def test_islanding_sizes_each_island_and_minds_its_voltage():
    n = feeder()
    solve(n, mg.Islanding(["a", "c"], max_islands=2, grid="Netz"))
    assert n.generators.p_nom_opt[["Ga", "Gb", "Gc"]].tolist() == pytest.approx([0.05, 0, 0.1])

    n = feeder()
    solve(n, mg.Islanding(["c"], grid="Netz"))
    # 1.05² − 0.95² = 0.2 has room for the drop along bc, 0.11, and for 0.09 more along ab.
    assert n.generators.p_nom_opt[["Ga", "Gb", "Gc"]].sum() == pytest.approx(0.1)
    assert 0 < n.generators.p_nom_opt["Gb"] < 0.02


def test_a_store_behind_a_link_counts_for_what_it_can_hold_up():
    n = feeder()
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "cells", bus="cells", e_nom_extendable=True, capital_cost=0.1, e_cyclic=True)
    n.add("Link", "inverter", bus0="cells", bus1="c", p_nom_extendable=True, capital_cost=0.1, efficiency=0.9)
    n.add("Link", "charger", bus0="c", bus1="cells", p_nom=1)
    solve(n, mg.Islanding(["c"], grid="Netz", duration_hours=3))
    from_store = 0.1 - 0.02 / 0.75  # a generator must still give the reactive power
    assert n.links.p_nom_opt["inverter"] == pytest.approx(from_store / 0.9)
    assert n.stores.e_nom_opt["cells"] == pytest.approx(from_store * 3 / 0.9)


def test_an_island_without_any_unit_is_infeasible():
    n = feeder()
    n.remove("Generator", ["Gb", "Gc"])
    assert solve(n, mg.Islanding(["a", "c"], max_islands=2, grid="Netz")) == "infeasible"


def test_distflow_writes_voltages_that_ac_power_flow_confirms():
    n = feeder()
    n.generators["kvar_per_kw"] = 0.0
    solve(n, mg.DistFlow(slack="a"))
    assert n.buses_t.v_sq["c"].item() == pytest.approx(0.95**2)
    assert n.lines_t.q["bc"].item() == pytest.approx(0.02)
    assert n.generators_t.p["Gc"].item() == pytest.approx(0.1 - (0.0975 - 2 * 0.5 * 0.02) / 2)
    linear = np.sqrt(n.buses_t.v_sq.to_numpy())
    n.generators_t.p_set = n.generators_t.p
    n.pf()
    assert n.buses_t.v_mag_pu.to_numpy() == pytest.approx(linear, abs=2e-3)


@pytest.mark.slow
def test_all_three_together_equal_the_planner():
    keys = {
        "power_flow": "distflow",
        "max_units_per_bus": None,
        "solver.gap": 1e-4,
        "exchange.max_share": 0.6,
        "voltage_limits": [0.97, 1.03],
    }
    keys |= {f"technologies.{name}": None for name in ("wind", "pv", "battery")} | {
        "technologies.dg.buses": [7, 13, 20, 24, 31]
    }
    plan = plan_of(STUDIES / "islanding33.yaml", **keys, **{"grid.buy_per_kwh": 0.1})

    n, shape = pypsa.Network(STUDIES / "ieee33"), pd.read_csv(STUDIES / "day.csv").load
    n.set_snapshots(shape.index)
    n.snapshot_weightings.loc[:, ["objective", "generators"]] = 365.0
    for name in ("p_set", "q_set"):
        n.loads_t[name] = pd.DataFrame(np.outer(shape, n.loads[name] * 3 / 3.715), n.snapshots, n.loads.index)
    n.add("Generator", "import", bus="1", p_nom=3, marginal_cost=100)
    buses = ["7", "13", "20", "24", "31"]
    n.add(
        "Generator",
        buses,
        bus=buses,
        p_nom_extendable=True,
        p_nom_mod=0.4,
        marginal_cost=210,
        capital_cost=300e3 * 0.09 / (1 - 1.09**-10),
    )
    islanding = mg.Islanding([7, 8, 13, 14, 20, 21, 24, 25, 31, 32], 3, voltage_limits=(0.97, 1.03))
    solve(n, mg.ExchangeLimit(0.6, "import"), islanding, mg.DistFlow((0.97, 1.03)))
    assert n.objective == pytest.approx(plan.cost, rel=2e-4)


def with_loop(n):
    n.add("Line", "ca", bus0="c", bus1="a", x=1, s_nom=1)


def with_boiler(n):
    n.add("Bus", "gas", carrier="gas")
    n.add("Generator", "well", bus="gas", p_nom=1)
    n.add("Link", "chp", bus0="gas", bus1="c", p_nom=1)


# PyPSA 1.2.4 raises these in its own constraints, before any of ours is built.
pypsas_own_warnings = pytest.mark.filterwarnings(
    "ignore:Auxiliary coordinate 'scenario'", "ignore:Variable 'StorageUnit-state_of_charge' has absent slots"
)


@pypsas_own_warnings
@pytest.mark.parametrize(
    ("change", "requirement", "message"),
    [
        (None, mg.ExchangeLimit(0.5, "Nets"), "no generator, link, line or transformer 'Nets'. Did you mean 'Netz'"),
        (None, mg.ExchangeLimit(0.5, "ab"), "loads lie on both sides of 'ab'"),
        (None, mg.Islanding(["d"], grid="Netz"), "no bus 'd'"),
        (None, mg.Islanding(["c"]), "cannot tell which component is the grid"),
        (with_loop, mg.Islanding(["c"], grid="Netz"), "radial"),
        (with_loop, mg.DistFlow(), "closes a loop"),
        (with_boiler, mg.Islanding(["c"], grid="Netz"), "link 'chp'"),
        (lambda n: n.set_scenarios({"wet": 0.5, "dry": 0.5}), mg.ExchangeLimit(0.5, "Netz"), "stochastic"),
    ],
)
def test_what_a_requirement_cannot_handle_is_refused_by_name(change, requirement, message):
    n = feeder()
    if change:
        change(n)
    with pytest.raises(mg.InputError, match=message):
        solve(n, requirement)


@pypsas_own_warnings
def test_load_shedding_sinks_and_derating_do_not_count_as_supply():
    n = feeder()
    n.optimize.add_load_shedding()
    n.add("Generator", "dump", bus="c", p_nom=1, sign=-1)
    n.add("StorageUnit", "slow", bus="c", p_nom=0.1, p_max_pu=0.2, max_hours=9)
    n.add("Generator", "off-grid diesel", bus="c", p_nom=0.1, p_max_pu=[0.3], marginal_cost=500)
    solve(n, mg.Islanding(["a", "c"], max_islands=2, grid="Netz"))
    assert n.generators.p_nom_opt[["Ga", "Gc"]].tolist() == pytest.approx([0.05, 0.1 - 0.02 - 0.03])


@pytest.mark.filterwarnings("ignore::linopy.LinopySemanticsWarning")  # from PyPSA's own constraints
@pytest.mark.parametrize("requirement", [mg.ExchangeLimit(0.5, "Netz"), mg.Islanding(["c"]), mg.DistFlow()])
def test_each_requirement_refuses_investment_periods(requirement):
    n = feeder()
    n.investment_periods = [2030, 2040]
    with pytest.raises(mg.InputError, match="investment periods"):
        n.optimize(extra_functionality=requirement, multi_investment_periods=True, include_objective_constant=False)


@needs_scip
@pytest.mark.parametrize(
    ("requirement", "cost"),
    [
        (mg.ExchangeLimit(0.4, "Netz"), 0.06 * 100 + 0.09 * 210),
        (mg.Islanding(["a", "c"], max_islands=2, grid="Netz"), 0.15 * 100 + 0.05 * 10 + 0.1 * 30),
        (mg.DistFlow(slack="a"), 0.15 * 100 + (0.1 - (0.0975 - 2 * 0.5 * 0.02) / 2) * 130),
    ],
)
def test_each_requirement_on_a_second_solver(requirement, cost):
    n = feeder()
    if isinstance(requirement, mg.DistFlow):
        n.generators["kvar_per_kw"] = 0.0
        n.remove("Generator", "Gb")
    assert solve(n, requirement, solver="scip") == "optimal"
    assert n.objective == pytest.approx(cost)


@needs_scip
@pytest.mark.slow
@pytest.mark.parametrize(("unit_kw", "power_flow"), [(None, "none"), (25, "distflow")])
def test_a_study_sized_on_a_second_solver_has_the_same_answer(run, monkeypatch, unit_kw, power_flow):
    sent = []
    monkeypatch.setattr(sizing, "solve_through_linopy", lambda *own: sent.append(own[1]) or solve_through_linopy(*own))
    engine = {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3, "unit_kw": unit_kw}
    keys = {
        "network": chain([60, 0, 60], r=0.2),
        "profiles": {"load": [0.5, 1.0]},
        "grid": {"buy_per_kwh": 0.1, "fixed_per_month": 100},
        "technologies": {"engine": engine},
        "exchange": {"max_share": 0.6},
        "islanding": {"critical_buses": [0, 2], "max_islands": 2},
        "power_flow": power_flow,
        "verify": "none",
    }
    highs = run(**keys).summary
    assert not sent
    scip = run(**keys, solver={"name": "scip"}).summary
    assert {options.solver for options in sent} == {"scip"}
    assert scip["status"] == "optimal"
    for key in ("annual_cost", "lower_bound", "capacity_kw", "saving_per_percent_exchange"):
        assert scip[key] == pytest.approx(highs[key], rel=2e-4)


def knapsack(rows, columns):
    weights = np.random.default_rng(0).integers(1, 100, (rows, columns)).astype(float)
    none, limit = np.zeros(columns), weights.sum(axis=1) // 2
    return Program(
        -weights.mean(axis=0), none, none + 1, none == 0, sparse.csr_array(weights), limit - np.inf, limit, 7.0
    )


@needs_scip
def test_a_second_solver_stops_at_the_gap_or_the_time_with_a_true_bound():
    small, hard = knapsack(3, 14), knapsack(8, 70)
    best, rough = small.solve(SolverOptions(0.0)), solve_through_linopy(small, SolverOptions(0.5, solver="scip"))
    assert rough.bound < best.cost <= rough.cost + 1e-9
    assert rough.cost == pytest.approx(small.cost @ rough.values + 7)

    stopped = solve_through_linopy(hard, SolverOptions(0.0, time.monotonic() + 0.5, "scip"))
    assert stopped.status == "stopped" and stopped.bound < stopped.cost
    exact = replace(hard, row_lower=hard.row_upper)
    stopped = solve_through_linopy(exact, SolverOptions(0.0, time.monotonic() + 0.3, "scip"))
    assert (stopped.status, stopped.values) == ("stopped", None)


@needs_scip
def test_a_second_solver_tells_infeasible_from_unbounded():
    program, options = knapsack(1, 3), SolverOptions(solver="scip")
    endless = replace(program, upper=program.upper * np.inf, matrix=-program.matrix)
    assert solve_through_linopy(endless, options).status == "unbounded"
    assert solve_through_linopy(replace(program, lower=program.upper), options).status == "infeasible"
    assert solve_through_linopy(program.with_rows(np.zeros((1, 3)), [1], [2]), options).status == "infeasible"


def test_an_unknown_or_absent_solver_is_refused(run, monkeypatch):
    with pytest.raises(mg.InputError, match=r"solver\.name.*scip"):
        run(peak_load_kw=1, solver={"name": "skip"})
    monkeypatch.setattr("pypsa_mgplan.config.schema.find_spec", lambda _: None)
    with pytest.raises(mg.InputError, match=r"solver.*not installed\. Install gurobipy"):
        run(peak_load_kw=1, solver={"name": "gurobi"})
