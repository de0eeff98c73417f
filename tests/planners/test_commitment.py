"""Generator sets under a controller with foresight, against an integer program and by hand."""

import numpy as np
import pypsa
import pytest
from conftest import chain, problem_of
from references import annuity
from test_controllers import BATTERY, DIESEL, TECHNOLOGIES, design, weather

import pypsa_mgplan as mg
from pypsa_mgplan.checks.sets import check_commitment
from pypsa_mgplan.report.render import render_report

CLOUDY = weather(2) * [1, 0.15]


def integer_optimum(table):
    """Plain PyPSA in kW, with three committable sets and a dump load."""
    n = pypsa.Network()
    n.set_snapshots(table.index)
    n.snapshot_weightings["objective"] = 8760 / len(table)
    n.add("Bus", "site")
    n.add("Load", "load", bus="site", p_set=table.load)
    n.add("Generator", "dump", bus="site", p_nom=100, p_min_pu=-1, p_max_pu=0)
    n.add("Generator", "pv", bus="site", p_max_pu=table.pv, p_nom_extendable=True, capital_cost=900 * annuity(0.07, 20))
    n.add("Generator", "diesel", bus="site", p_nom=120, marginal_cost=0.3)
    battery = {"max_hours": 2.4, "efficiency_store": 0.9, "efficiency_dispatch": 0.9, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "battery", bus="site", p_nom_extendable=True, capital_cost=750 * annuity(0.07, 10), **battery)
    m = n.optimize.create_model(include_objective_constant=False)
    sets, p = m.add_variables(0, 3, name="sets", integer=True), m["Generator-p"].sel(name="diesel", drop=True)
    running = m.add_variables(0, 3, coords=[n.snapshots], name="running", integer=True)
    for row in (running - sets, p - 40 * running, 12 * running - p):
        m.add_constraints(row <= 0)
    m.objective += 500 * 40 * annuity(0.07, 10) * sets + 8760 / len(table) * 1.2 * 3.2 * running.sum()
    m.solve("highs", mip_rel_gap=1e-4, output_flag=False)
    return m.objective.value


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sets")
    CLOUDY.to_csv(folder / "profiles.csv", index=False)
    (study := folder / "study.yaml").write_text(f"{{profiles: profiles.csv, technologies: {TECHNOLOGIES}}}")
    return study, mg.run(study)


def test_the_plan_lies_between_its_bound_and_the_rules_and_near_the_integer_optimum(planned):
    study, result = planned
    summary, optimum = result.summary, integer_optimum(CLOUDY)
    assert summary["lower_bound"] < optimum * (1 - 1e-4) <= summary["annual_cost"] <= 1.01 * optimum
    assert summary["status"] == "feasible" and summary["checks"]["commitment"]["passed"]
    assert summary["annual_cost"] <= mg.run(study, overrides={"controller": "cycle_charging"}).summary["annual_cost"]
    status, kw = result.network.generators_t.status.diesel, 1e3 * result.network.generators_t.p.diesel
    assert kw.between(12 * status - 1e-4, 40 * status + 1e-4).all()
    assert summary["fuel"]["diesel"] == pytest.approx(8760 * (3.2 * status + 0.25 * kw).mean())


@pytest.mark.parametrize(
    ("series", "value", "fault"),
    [("p", 1e-3, "below its minimum"), ("status", 0, "more than its running sets"), ("status", 9, "more sets than it")],
)
def test_the_audit_rejects_what_sets_cannot_run(planned, series, value, fault):
    n = planned[1].network.copy()
    n.generators_t[series].loc[n.generators_t.p.diesel.idxmax(), "diesel"] = value
    verdict = check_commitment(problem_of(planned[0])[0], n)
    assert not verdict["passed"] and fault in verdict["finding"]


def test_a_given_design_runs_its_set_hard_and_seldom(run):
    """40 kWh are needed in four hours. One hour at 40 kW burns 13.2 litres, where four at the minimum burn 24.8."""
    battery = BATTERY | {"efficiency": 1, "min_soc": 0}
    keys = {"technologies": {"diesel": DIESEL, "battery": battery}, "design": design(diesel=40, battery=40)}
    summary = run(profiles={"load": [9] * 4}, **keys).summary
    assert summary["fuel"]["diesel"] == pytest.approx(2190 * (3.2 + 0.25 * 36)) and summary["starts"]["diesel"] == 2190


def test_reserve_caps_and_typical_days_hold_with_sets(run):
    technologies = TECHNOLOGIES | {"diesel": DIESEL | {"co2_kg_per_kwh": 0.7}}
    keys = {"profiles": weather(4), "technologies": technologies, "operating_reserve": {"load": 0.2, "pv": 0.25}}
    for more in ({"emissions": {"max_t": 60}}, {"typical_days": 2}):
        summary = run(**keys, **more).summary
        assert summary["status"] == "feasible" and {"commitment", "operating_reserve"} <= summary["checks"].keys()


def test_reserve_in_the_linear_model(run):
    diesel = {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3}
    pv = {"kind": "renewable", "existing_kw": 100, "max_kw": 0}
    keys = {"technologies": {"diesel": diesel, "pv": pv}, "operating_reserve": {"load": 0.1, "pv": 0.25}}
    summary = run(profiles={"load": [100, 40], "pv": [0.6, 0]}, **keys).summary
    assert summary["capacity_kw"]["diesel"] == pytest.approx(110 - 0.75 * 60) and summary["status"] == "optimal"


def test_a_price_on_wear_spares_the_battery(run):
    """The spread of 0.1 pays for a battery that lasts ten years, and not for one that wears out at 0.25 a kWh."""
    grid = {"buy_per_kwh": [0.05] * 12 + [0.15] * 12}
    battery = {"kind": "storage", "hours": 4, "capex_per_kwh": 125, "lifetime": 10, "efficiency": 1}
    lasting, wearing = (
        run(profiles={"load": [10] * 24}, grid=grid, technologies={"battery": battery | more}).summary
        for more in ({}, {"lifetime_cycles": 500})
    )
    assert lasting["capacity_kw"]["battery"] == pytest.approx(30) and wearing["capacity_kw"]["battery"] == 0
    assert wearing["annual_cost"] == pytest.approx(8760) and wearing["status"] == "optimal"


def test_on_a_feeder_a_set_with_a_minimum_load_gives_kvar_only_while_it_runs(run):
    """At the peak the far end needs kvar, which is free from a set that may idle."""
    network = chain([0, 100], r=0.2, x=0.8, q_share=0.6)
    keys = {"profiles": {"load": [1, 0.3]}, "network": network, "grid": {"buy_per_kwh": 0.1}}
    free = run(technologies={"diesel": DIESEL | {"min_load": 0, "idle_fuel_per_kw_hour": 0}}, **keys)
    assert free.summary["kvar_only_hours"] == {"diesel": 4380} and "kvar at no output" in render_report(free)

    result = run(technologies={"diesel": DIESEL}, **keys)
    series, summary = result.network.generators_t, result.summary
    assert result.passed and summary["kvar_only_hours"] == {} and series.status["diesel 1"].tolist() == [1, 0]
    assert 1e3 * series.p["diesel 1"].to_numpy() == pytest.approx([12, 0], abs=1e-3)
    assert np.sign(series.q_set["diesel 1"].round(9)).tolist() == [1, 0]
    assert any("The sets were then committed" in note for note in summary["notes"])
