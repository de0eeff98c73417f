"""Voltages and ratings in connected operation, and the AC check."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from conftest import built_kw, chain, plan_of, problem_of
from references import INF, Lp, add_power_flow, feeder_tables, random_feeder

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import YEAR
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.linear_flow import NetworkLimits
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.network.sizing import ActiveSet, Sizing
from pypsa_mgplan.solvers.program import SolverOptions

DG = {"kind": "dispatchable", "capex_per_kw": 100, "lifetime": 1, "cost_per_kwh": 0.3, "kvar_per_kw": 0}
FLAT = {"profiles": {"load": [1, 0.5]}, "grid": {"buy_per_kwh": 0.1}, "discount_rate": 0}


def full_program(lines, load, profiles, prices):
    """Every unit at every bus and step, with all of LinDistFlow."""
    lp, steps, weight = Lp(), range(len(prices)), 8760 / len(prices)
    injected = [[{bus: [] for bus in load} for _ in "pq"] for _ in steps]
    for bus in load:
        dg, pv, battery = (lp.var(cost, integer=True) for cost in (5000, 6000, 2000))
        lp.row([(dg, 1), (pv, 1), (battery, 1)], upper=2)
        level = [lp.var() for _ in steps]
        for s in steps:
            p, q, sun, out, into = lp.var(300 * weight), lp.var(lower=-INF), lp.var(), lp.var(), lp.var()
            for used, unit, each in (
                (p, dg, 0.05),
                (q, dg, 0.02),
                (sun, pv, 0.1 * profiles["pv"][s]),
                (out, battery, 0.04),
                (into, battery, 0.04),
                (level[s], battery, 0.04),
            ):
                lp.row([(used, 1), (unit, -each)], upper=0)
            lp.row([(q, 1), (dg, 0.02)], lower=0)
            lp.row([(level[s], 1), (level[s - 1], -1), (into, -0.9), (out, 1 / 0.9)], 0, 0)
            injected[s][0][bus] += [(p, 1), (sun, 1), (out, 1), (into, -1)]
            injected[s][1][bus].append((q, 1))
    for s in steps:
        injected[s][0]["0"] += [(lp.var(1e3 * prices[s] * weight), 1), (lp.var(-20 * weight), -1)]
        injected[s][1]["0"].append((lp.var(lower=-INF), 1))
        v_sq = {bus: lp.var(0, *((1, 1) if bus == "0" else (0.95**2, 1.05**2))) for bus in load}
        add_power_flow(lp, list(load), lines, injected[s], {bus: profiles["load"][s] * load[bus] for bus in load}, v_sq)
    return lp.solve()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_adding_rows_where_they_bind_equals_the_full_program(write, seed):
    rng = np.random.default_rng(seed)
    lines, load = random_feeder(rng, 5)
    lines[["r", "x"]] /= 2
    lines["s_nom"] *= 2
    profiles = {"load": [0.4, 0.6, 1.0, 0.9], "pv": [0.0, 0.9, 0.1, 0.0], "buy": [0.05, 0.1, 0.2, 0.2]}
    technologies = {
        "dg": DG | {"unit_kw": 50, "kvar_per_kw": 0.4},
        "pv": {"kind": "renewable", "unit_kw": 100, "capex_per_kw": 60, "lifetime": 1},
        "battery": {"kind": "storage", "unit_kw": 40, "hours": 1, "capex_per_kw": 50, "lifetime": 1, "efficiency": 0.9},
    }
    grid = {"buy_per_kwh": "buy", "sell_per_kwh": 0.02}
    study = write(
        network=feeder_tables(lines, load),
        profiles=profiles,
        grid=grid,
        technologies=technologies,
        max_units_per_bus=2,
        discount_rate=0,
    )
    expected, plan = full_program(lines, load, profiles, profiles["buy"]), plan_of(study)
    assert plan.cost == pytest.approx(expected, rel=2e-4)
    assert plan.bound <= expected * (1 + 1e-6)


def test_the_unit_goes_where_the_voltage_needs_it(write):
    study = write(network=chain([0, 0, 100], 0.5, x=1e-6), technologies={"dg": DG}, **FLAT)
    plan = plan_of(study)
    # 1 − 0.95² = 2 (r₁ + r₂) P
    assert built_kw(plan) == {"dg": 100 - 48.75}
    assert plan.design.units.bus.tolist() == ["2"]
    with pytest.raises(mg.NoPlanError, match="lowest voltage at bus '2'"):
        plan_of(study, **{"technologies.dg.buses": [0]})


def test_cutting_planes_take_on_tighter_limits_at_the_same_steps(write, monkeypatch):
    monkeypatch.setattr("pypsa_mgplan.planners.network.sizing.MOST_STEPS_AT_ONCE", 1)
    problem, _ = problem_of(write(network=chain([0, 100], 1.0, x=1e-6), technologies={"dg": DG}, **FLAT))
    sizing, limits = Sizing(problem, ActiveSet(steps={0}, limits={1})), problem.limits
    for lowest in (0.95, 0.97):
        tighter = limits.tightened(np.full(2, lowest), limits.highest, limits.rating)
        sizing.problem = replace(problem, limits=tighter)
        assert built_kw(sizing.solve(SolverOptions(1e-6))) == {
            "dg": pytest.approx(100 - 500 * (1 - lowest**2), abs=0.01)
        }


@pytest.mark.parametrize(("spares", "built"), [(1, ["dg 0", "spare 1"]), (0, ["dg 1"])])
def test_a_design_that_misses_is_built_on_unless_that_leaves_no_plan(write, spares, built):
    # The unit that pays goes to the larger load at first, but the voltage needs one at the smaller.
    dg = DG | {"unit_kw": 80, "max_units": 1, "cost_per_kwh": 0}
    technologies = {"dg": dg, "spare": DG | {"unit_kw": 80, "max_units": spares}}
    problem, _ = problem_of(write(network=chain([500, 100], 1.0), technologies=technologies, **FLAT))
    plan = least_cost(problem, SolverOptions(0.02), ActiveSet(), cautious=True, build_on=True)
    assert plan.design.units["name"].tolist() == built


def test_a_regulators_own_bus_is_the_last_choice(write):
    network = chain([50, 0, 50, 50], 0.01)
    network["lines"] = {"name": ["a", "b"], "bus0": "1", "bus1": ["2", "3"], "r": 0.01, "x": 0.01}
    network["transformers"] = {"name": ["t"], "bus0": "0", "bus1": "1", "x": 1e-3, "s_nom": 1, "regulator": True}
    dg = DG | {"unit_kw": 10, "max_units": 3, "cost_per_kwh": 0}
    study = write(network=network, technologies={"dg": dg}, max_units_per_bus=1, power_flow="none", **FLAT)
    assert plan_of(study).design.units.bus.tolist() == ["0", "2", "3"]


def test_a_transformers_tap_and_rating_count(write):
    network = chain([0, 100], 0.1)
    del network["lines"]
    network["transformers"] = {
        "name": ["t"],
        "bus0": "0",
        "bus1": "1",
        "r": 0.04,
        "x": 0.04,
        "s_nom": 0.08,
        "tap_ratio": 0.98,
    }
    assert built_kw(plan_of(write(network=network, technologies={"dg": DG}, **FLAT))) == {"dg": 20}


def test_ac_rejects_what_the_linear_model_accepts_and_the_repair_mends_it(write, tmp_path):
    study = write(network=chain([0, 0, 100], 0.5), technologies={"dg": DG}, **FLAT)
    reported = mg.run(study, overrides={"verify": "report"}).summary
    check = reported["checks"]["ac_power_flow"]
    assert (reported["status"], check["v_min_bus"]) == ("check_failed", "2")
    assert 0.94 < check["v_min_pu"] < 0.95

    repaired = mg.run(study, tmp_path / "out").summary
    assert repaired["status"] == "feasible"
    assert reported["capacity_kw"]["dg"] < repaired["capacity_kw"]["dg"] < 1.1 * reported["capacity_kw"]["dg"]

    n = pypsa.Network(tmp_path / "out" / "network.nc")
    stored = n.generators_t.p["grid import"].copy()
    assert n.pf().converged.all().all()
    assert (
        n.buses_t.v_mag_pu.min().min() == pytest.approx(repaired["checks"]["ac_power_flow"]["v_min_pu"])
        and n.buses_t.v_mag_pu.min().min() >= 0.95
    )
    assert n.generators_t.p["grid import"].to_numpy() == pytest.approx(stored.to_numpy(), abs=1e-6)


@pytest.mark.slow
def test_the_repair_adds_the_day_that_typical_days_lost(run):
    summary = run(
        network=chain([0, 0, 100], 0.5, s_nom=0.09), profiles=pd.read_csv(YEAR)[: 24 * 10], grid={"buy_per_kwh": 0.1},
        technologies={"dg": DG}, typical_days=1, peak_days=0, exchange={"max_share": 0.9},
    ).summary  # fmt: skip
    assert summary["status"] == "feasible", summary["checks"]
    assert "the days 2016-01-" in summary["planning"]["repairs"][0]
    assert summary["lower_bound"] <= summary["annual_cost"]


def test_one_balance_is_told_its_voltages(run):
    summary = run(network=chain([0, 0, 100], 0.5), technologies={"dg": DG}, power_flow="none", **FLAT).summary
    assert summary["status"] == "optimal"
    assert summary["observations"]["ac_power_flow"]["v_min_pu"] < 0.9
    assert any("were not enforced" in note and "do not hold" in note for note in summary["notes"])


def test_a_power_flow_that_fails_is_reported_as_such(run):
    summary = run(network=chain([0, 100], 3.0), technologies={}, power_flow="none", **FLAT).summary
    assert summary["observations"]["ac_power_flow"]["failed_steps"] == 1
    assert "did not converge" in summary["observations"]["ac_power_flow"]["finding"]


def test_shedding_relieves_the_bus_that_needs_it(run):
    result = run(network=chain([50, 0, 100], 0.5, x=1e-6), technologies={}, unserved_per_kwh=2, verify="none", **FLAT)
    shed = 1e3 * result.network.generators_t.p.iloc[0]
    assert (shed["unserved 0"], shed["unserved 2"]) == pytest.approx((0, 51.25))


def test_the_users_own_units_and_series_count(tmp_path):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2020-06-01", periods=2, freq="h"))
    n.add("Bus", ["a", "b"], v_nom=1.0)
    n.add("Line", "ab", bus0="a", bus1="b", r=0.01, x=0.01, s_nom=0.06)
    n.add("Load", "works", bus="b", p_set=[0.1, 0.03])
    n.add("Generator", "old", bus="b", p_nom=0.025, marginal_cost=200, carrier="diesel", kvar_per_kw=0.0)
    result = mg.plan(n, grid={"bus": "a", "buy_per_kwh": 0.1}, technologies={"dg": DG}, verify="none")
    assert result.assets.to_numpy().tolist() == [["dg", "b", pytest.approx(15), 0]]
    assert result.network.generators_t.p["old"].tolist() == pytest.approx([0.025, 0])
    assert list(n.generators.index) == ["old"]


def test_both_flows_agree_with_pypsa_on_a_mesh_with_taps_and_shunts():
    n = pypsa.Network()
    n.add("Bus", list("abcde"), v_nom=[20, 10, 10, 10, 0.4], v_mag_pu_set=1.02)
    n.add("Line", ["bc", "cd", "db"], bus0=list("bcd"), bus1=list("cdb"), r=[1, 2, 0.5], x=[2, 1, 1], b=1e-4, s_nom=1)
    n.add(
        "Transformer",
        ["ab", "de"],
        bus0=["a", "d"],
        bus1=["b", "e"],
        r=0.01,
        x=0.05,
        s_nom=[5, 0.4],
        tap_ratio=[1.025, 0.975],
        tap_side=[0, 1],
        model="pi",
    )
    n.add("ShuntImpedance", "capacitor", bus="c", b=1e-3)
    n.add("Load", ["c", "e"], bus=["c", "e"], p_set=[0.5, 0.1], q_set=[0.2, 0.03])
    n.add("Generator", "grid", bus="a", control="Slack", p_set=0.0)
    n.pf()
    feeder, injection = Feeder.of(n), -np.array([[0, 0, 0.5 + 0.2j, 0, 0.1 + 0.03j]])
    expected = n.buses_t.v_mag_pu.to_numpy()
    assert ac_flow(feeder, injection).voltage == pytest.approx(expected, abs=1e-7)
    v_sq, flow = NetworkLimits(feeder, (0.9, 1.1)).flow(injection.T)
    assert np.sqrt(v_sq.T) == pytest.approx(expected, abs=3e-4)
    assert pytest.approx(n.lines_t.p0.to_numpy(), abs=3e-3) == flow.real[:3].T


def test_a_sized_connection_gets_room_for_the_losses(run):
    grid = {"capex_per_kw": 10, "buy_per_kwh": 0.1}
    summary = run(network=chain([0, 100], 0.1), technologies={}, **FLAT | {"grid": grid}).summary
    assert summary["status"] == "feasible"
    assert summary["capacity_kw"]["grid"] == pytest.approx(100 + 0.1**2 * 0.1 / 0.99**2 * 1e3, rel=1e-3)
