"""Load following and cycle charging: the simulator, the search over designs, and what the reader is told."""

from itertools import product
from math import ceil

import numpy as np
import pandas as pd
import pypsa
import pytest
from conftest import ROOT, STUDIES, chain, problem_of
from references import annuity

import pypsa_mgplan as mg
from pypsa_mgplan.config.schema import RULES
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.control.plant import Plant, Sizes
from pypsa_mgplan.planners.control.rules import simulate
from pypsa_mgplan.report.console import headlines
from pypsa_mgplan.report.render import render_report
from pypsa_mgplan.requirements import catalogue

DIESEL = {"kind": "dispatchable", "unit_kw": 40, "capex_per_kw": 500, "lifetime": 10, "min_load": 0.3}
DIESEL |= {"fuel_per_kwh": 0.25, "idle_fuel_per_kw_hour": 0.08, "fuel_price": 1.2}
PV = {"kind": "renewable", "capex_per_kw": 900}
BATTERY = {"kind": "storage", "hours": 3, "capex_per_kwh": 250, "lifetime": 10, "efficiency": 0.9, "min_soc": 0.2}
TECHNOLOGIES = {"diesel": DIESEL, "pv": PV, "battery": BATTERY}


def weather(days, seed=0):
    hour, rng = np.arange(24 * days) % 24, np.random.default_rng(seed)
    sun = np.sin((hour - 6) / 12 * np.pi).clip(0) * rng.uniform(0.1, 1, days).repeat(24)
    return pd.DataFrame(
        {"load": 30 + 45 * np.exp(-(((hour - 19) / 3) ** 2)) + rng.uniform(0, 20, len(hour)), "pv": sun}
    )


def step_by_step(table, rule, sets, pv, battery, hours=1.0):
    """The rules off the grid as the manual states them, in kW. A row is sets running, their output, shed and level."""
    full, rows = 0.8 * 3 * battery, []
    level = full
    for net in [*(table.load - pv * table.pv)] * 2:
        give, take = min(battery, level * 0.9 / hours), min(battery, (full - level) / 0.9 / hours)
        running = min(max(ceil((net - give) / 40 - 1e-9), 0), sets)
        output = min(max(net + take if rule == "cycle_charging" else net - give, 12 * running), 40 * running)
        stored = min(max(output - net, -give), take)
        level += hours * (stored * 0.9 if stored > 0 else stored / 0.9)
        rows.append((running, output, max(net - output + stored, 0), level))
    return np.array(rows[len(table) :])


def cost_by_hand(table, rule, sets, pv, battery):
    running, output, shed, _ = step_by_step(table, rule, sets, pv, battery).T
    capital = (500 * 40 * sets + 250 * 3 * battery) * annuity(0.07, 10) + 900 * pv * annuity(0.07, 20)
    return np.inf if shed.max() > 1e-6 else capital + 8760 * 1.2 * (0.08 * 40 * running + 0.25 * output).mean()


def design(**kw):
    return [{"technology": name, "kw": size} for name, size in kw.items()]


@pytest.mark.parametrize(("seed", "rule"), list(product(range(3), RULES)))
def test_the_simulator_equals_a_plain_loop(write, seed, rule):
    rng, table, hours = np.random.default_rng(seed), weather([2, 21, 30][seed], seed), [1.0, 0.5, 1.0][seed]
    problem, _ = problem_of(write(table, technologies=TECHNOLOGIES, controller=rule, step_minutes=60 * hours))
    plant = Plant(problem, problem.units)
    # Some batteries are so large that they are never full or empty, and so never forget their start.
    kw = np.column_stack([40 * rng.integers(0, 4, 12), rng.uniform(0, 200, 12), 10 ** rng.uniform(0, 4, 12)])
    p_nom = pd.DataFrame(kw / 1e3, columns=list(TECHNOLOGIES))[plant.units.technology].to_numpy()
    run = simulate(plant, Sizes(p_nom, np.tile(plant.units.max_hours, (12, 1)), np.zeros(12)), rule)
    for row, (diesel, pv, battery) in enumerate(kw):
        ours = np.column_stack([run.status[0], *(1e3 * mw for mw in (run.output[0], run.missed, run.level[0]))])
        assert ours[:, row::12] == pytest.approx(step_by_step(table, rule, diesel / 40, pv, battery, hours), abs=1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_the_plan_is_as_cheap_as_any_on_a_grid_of_designs(run, rule):
    table = weather(7)
    result = run(profiles=table, technologies=TECHNOLOGIES, controller=rule)
    summary, kw = result.summary, result.summary["capacity_kw"]
    listed = product([2, 3], range(0, 260, 20), range(0, 130, 10))
    assert summary["lower_bound"] < summary["annual_cost"] <= 1.002 * min(cost_by_hand(table, rule, *d) for d in listed)
    assert summary["status"] == "feasible" and summary["dark_hours"] == 0 and summary["load_following"] is None

    # Every figure is the rule's.
    running, output, *_ = step_by_step(table, rule, kw["diesel"] / 40, kw["pv"], kw["battery"]).T
    assert summary["annual_cost"] == pytest.approx(
        cost_by_hand(table, rule, kw["diesel"] / 40, kw["pv"], kw["battery"])
    )
    assert summary["fuel"]["diesel"] == pytest.approx(8760 * (3.2 * running + 0.25 * output).mean())
    assert summary["running_hours"]["diesel"] == pytest.approx(8760 * running.mean())
    assert summary["starts"]["diesel"] == pytest.approx(8760 * (running - np.roll(running, 1)).clip(0).mean())
    statistics = result.network.statistics
    assert statistics.capex().sum() + statistics.opex().sum() == pytest.approx(summary["annual_cost"], rel=1e-5)
    assert summary["business_as_usual"]["annual_cost"] == pytest.approx(cost_by_hand(table, rule, 3, 0, 0))


@pytest.mark.parametrize(
    ("rule", "cost", "litres", "hours"),
    [("load_following", 1_598_601.86, 595_368.4, 4_216), ("cycle_charging", 1_537_368.13, 539_701.4, 2_727)],
)
def test_given_designs_on_the_measured_year(measured_year, rule, cost, litres, hours):
    given = design(diesel=1800, pv=2000, wind=1500, battery=500)
    summary = mg.run(
        STUDIES / "gensets.yaml", None, {"profiles": measured_year, "controller": rule, "design": given}
    ).summary
    figures = summary["annual_cost"], summary["fuel"]["diesel"], summary["running_hours"]["diesel"]
    assert figures == pytest.approx((cost, litres, hours), rel=1e-6)


@pytest.mark.slow
def test_the_search_on_the_measured_year(measured_year):
    summary = mg.run(STUDIES / "gensets.yaml", overrides={"profiles": measured_year}).summary
    assert summary["lower_bound"] == pytest.approx(1_459_103, rel=2e-4) and summary["unserved_kwh"] == 0
    assert summary["annual_cost"] <= 1.003 * 1_579_565


def test_the_week_of_microgrids_jl():
    if not (path := ROOT.parent / "shared/data/profiles/microgrids_jl_week/profiles.csv").exists():
        pytest.skip("needs the week in ../shared/data")
    week, n = pd.read_csv(path), pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=len(week), freq="h"))
    n.add("Bus", "site")
    n.add("Load", "load", bus="site", p_set=week.load.to_numpy() / 1e3)
    n.add("Generator", "pv", bus="site", p_nom=1, p_max_pu=week.pv.to_numpy())
    n.add("Generator", "diesel", bus="site", p_nom=0.5, marginal_cost=300)
    n.add("StorageUnit", "battery", bus="site", p_nom=6, max_hours=5 / 6, efficiency_store=0.95)
    n.storage_units["efficiency_dispatch"] = 1 / 1.05
    study = mg.config.schema.Study(technologies={}, grid={"capacity_kw": 0})
    problem, _ = catalogue.problem_of(Inputs(study, ROOT), n)
    plant = Plant(problem, problem.units)
    sizes = Sizes(plant.units.p_nom.to_numpy()[None], plant.units.max_hours.to_numpy()[None], np.zeros(1))
    run = simulate(plant, sizes, "load_following", start=np.ones((1, 1)))
    hours, kwh = run.status.sum(), 1e3 * run.output.sum()
    figures = hours, kwh, 0.05 * 500 * hours + 0.24 * kwh, 1e3 * run.missed.sum()
    assert figures == pytest.approx((48, 17_702.871, 5_448.689, 4_988.237), abs=1e-3)


def test_two_kinds_run_as_the_fewest_sets_and_dump_what_nothing_takes(write, tmp_path):
    technologies = {"large": DIESEL | {"unit_kw": 100}, "small": DIESEL | {"unit_kw": 30, "fuel_per_kwh": 0.3}}
    keys = {"technologies": technologies, "controller": "load_following", "design": design(large=100, small=60)}
    result = mg.run(write({"load": [5, 25, 50, 110, 150]}, **keys), tmp_path / "out")
    assert result.network.generators_t.status[["large", "small"]].T.to_numpy().tolist() == [
        [0, 0, 1, 1, 1],
        [1, 1, 0, 1, 2],
    ]
    table = pd.read_csv(tmp_path / "out" / "dispatch.csv")
    assert table.small_kw.tolist() == [9, 25, 0, 10, 50] and table.dump_kw.tolist() == [4, 0, 0, 0, 0]
    assert result.passed and "dump load" in render_report(mg.read_result(tmp_path / "out"))


def test_a_design_that_the_rule_cannot_run_fails_its_check(run):
    keys = {"technologies": TECHNOLOGIES, "controller": "load_following", "design": design(diesel=40)}
    summary = run(profiles={"load": [30, 50], "pv": 0}, **keys).summary
    assert summary["status"] == "check_failed" and not summary["checks"]["balance"]["passed"]
    assert (summary["dark_hours"], summary["unserved_kwh"]) == pytest.approx((4380, 43_800))


def test_the_default_is_shown_beside_load_following_and_its_advice_helps(run):
    table, diesel = weather(7), DIESEL | {"min_load": 0, "idle_fuel_per_kw_hour": 0, "unit_kw": None}
    keys = {"profiles": table, "technologies": TECHNOLOGIES | {"diesel": diesel}}
    result = run(**keys)
    rule, given = result.summary["load_following"], result.assets[["technology", "kw"]].to_dict("records")
    replayed = run(controller="load_following", design=given, **keys).summary
    assert rule["dark_hours"] == pytest.approx(replayed["dark_hours"]) and rule["dark_hours"] > 0
    assert (rule["annual_cost"], rule["fuel"]) == (
        pytest.approx(replayed["annual_cost"]),
        pytest.approx(replayed["fuel"]),
    )
    line = next(line for line in headlines(result.summary) if line.startswith("Under load following"))
    assert f"dark hours {rule['dark_hours']:,.0f} against 0" in line and "controller: load_following" in line
    assert "Under a real controller" in render_report(result)
    assert run(controller="load_following", **keys).summary["dark_hours"] == 0
    assert run(grid={"buy_per_kwh": 0.5}, design=given, **keys).summary["load_following"] is None


TARIFF = {"buy_per_kwh": [0.05] * 6 + [0.12] * 11 + [0.3] * 7, "sell_per_kwh": 0.02, "demand_per_kw_month": 3}


def test_on_a_grid_cycle_charging_buys_at_the_days_lowest_price(run):
    keys = {"technologies": TECHNOLOGIES, "grid": TARIFF, "design": design(battery=10)}
    keys["profiles"] = {"load": [20] * 24, "pv": 0}
    result = run(controller="cycle_charging", **keys)
    bought = 1e3 * result.network.generators_t.p["grid import"].to_numpy()
    assert result.passed and bought[:4] == pytest.approx([30, 30, 20 + 24 / 0.9 - 20, 20])
    assert bought[6:9] == pytest.approx([10, 10, 18.4]) and bought[9:] == pytest.approx(20)
    assert run(controller="load_following", **keys).summary["energy_kwh"]["battery"] == 0


@pytest.mark.parametrize("rule", RULES)
def test_requirements_hold_under_a_rule_with_a_weak_grid(run, rule):
    table = weather(7).assign(up=1.0 * ~np.isin(np.arange(168), [*range(40, 48), *range(112, 118)]))
    apart = {"kind": "storage", "capex_per_kw": 100, "capex_per_kwh": 200}
    result = run(
        profiles=table,
        technologies=TECHNOLOGIES | {"battery": apart, "diesel": DIESEL | {"co2_kg_per_kwh": 0.7}},
        grid=TARIFF | {"available": "up", "capex_per_kw": 100, "co2_kg_per_kwh": 0.4},
        exchange={"max_share": 0.6, "min_renewable_share": 1.5},
        emissions={"max_t": 150},
        operating_reserve={"load": 0.1, "pv": 0.25},
        islanding={},
        controller=rule,
    )
    summary, p = result.summary, result.network.generators_t.p
    assert summary["status"] == "feasible" and summary["lower_bound"] < summary["annual_cost"]
    assert {"exchange", "emissions", "renewable_capacity", "operating_reserve", "islanding"} <= summary["checks"].keys()
    assert not p[["grid import", "grid export"]][table.up.to_numpy() == 0].any(axis=None)


def test_a_controller_does_not_see_an_outage_coming(run):
    keys = {"technologies": TECHNOLOGIES, "design": design(diesel=120, pv=150, battery=40), "grid": {"available": "up"}}

    def level(controller, up):
        return run(
            profiles=weather(3).assign(up=up), controller=controller, **keys
        ).network.storage_units_t.state_of_charge

    fails = 1.0 * ~np.isin(np.arange(72), range(46, 50))
    assert level("load_following", fails)[:46].equals(level("load_following", 1.0)[:46])
    assert level("optimal", fails).iloc[45, 0] > level("load_following", fails).iloc[45, 0] + 0.01


def test_outages_are_drawn_with_their_number_and_length(write):
    def down(**keys):
        grid = {"outages": {"per_year": 120, "mean_hours": 5}}
        problem, _ = problem_of(write({"load": np.ones(8760)}, grid=grid, technologies={}, **keys))
        return 1 - problem.network.generators_t.p_max_pu["grid import"].to_numpy()

    first = down()
    assert (first.sum(), (first - np.roll(first, 1)).clip(0).sum()) == (600, 120)
    assert (first == down()).all() and (first != down(seed=1)).any()


def test_reserve_starts_a_further_set_and_a_plan_without_it_is_rejected(run):
    keys = {
        "profiles": {"load": [30, 38], "pv": 0},
        "technologies": TECHNOLOGIES,
        "controller": "load_following",
    }
    keys["operating_reserve"] = {"load": 0.1}
    assert run(design=design(diesel=80), **keys).network.generators_t.status.diesel.tolist() == [1, 2]
    check = run(design=design(diesel=40), **keys).summary["checks"]["operating_reserve"]
    assert not check["passed"] and "by up to 1.8 kW" in check["finding"]
    # A battery that is full offers its rating, so one set will do.
    keys["controller"] = "cycle_charging"
    assert run(design=design(diesel=40, battery=5), **keys).summary["checks"]["operating_reserve"]["passed"]


def test_use_shortens_the_life_of_sets_and_batteries(run):
    technologies = TECHNOLOGIES | {"battery": BATTERY | {"lifetime_cycles": 1000}}
    technologies["diesel"] = DIESEL | {"lifetime_hours": 12_000, "om_per_kw_hour": 0.02}
    table, given = weather(7), design(diesel=120, pv=150, battery=30)
    summary = run(profiles=table, technologies=technologies, controller="load_following", design=given).summary
    running, *_, level = step_by_step(table, "load_following", 3, 150, 30).T
    hours, delivered = 8760 * running.mean(), 8760 * 0.9 * (np.roll(level, 1) - level).clip(0).mean()
    lives = {"diesel": 12_000 / (hours / 3), "battery": 1000 * 90 / delivered}
    assert summary["life_years"] == pytest.approx(lives) and max(lives.values()) < 10
    prices = {"diesel": 500 * 120, "battery": 250 * 90}
    wear = sum(prices[name] * (annuity(0.07, life) - annuity(0.07, 10)) for name, life in lives.items())
    by_hand = cost_by_hand(table, "load_following", 3, 150, 30) + wear + 0.02 * 40 * hours
    assert summary["annual_cost"] == pytest.approx(by_hand) and summary["checks"]["cost"]["passed"]


def test_each_year_of_a_horizon_is_run_by_the_rule(run):
    keys = {"technologies": TECHNOLOGIES, "controller": "load_following", "horizon": {"years": 3, "load_growth": 0.2}}
    result = run(profiles=(table := weather(2)), **keys)
    kw, last = result.summary["capacity_kw"], table.assign(load=1.44 * table.load)
    expected = step_by_step(last, "load_following", kw["diesel"] / 40, kw["pv"], kw["battery"])
    assert result.passed and result.network.generators_t.status.diesel[-48:].tolist() == expected[:, 0].tolist()


@pytest.mark.parametrize("controller", ["optimal", "load_following"])
def test_each_plant_of_a_village(write, tmp_path, controller):
    pd.DataFrame({"x": [500_000, 500_020], "y": 9_000_000, "kw": 45}).to_csv(tmp_path / "houses.csv", index=False)
    ground = {"loads": "houses.csv", "crs": "EPSG:32737", "microgrid_cost": 100, "stand_alone": {"cost_per_kwh": 5}}
    technologies = TECHNOLOGIES | {"battery": BATTERY | {"capex_per_kwh": 500}}
    result = mg.run(write(weather(3), greenfield=ground, technologies=technologies, controller=controller))
    summary = result.summary
    assert result.passed and summary["capacity_kw"]["diesel"] % 40 == 0 and summary["running_hours"]["diesel"] > 0
    assert summary["lower_bound"] < summary["annual_cost"] and summary["dark_hours"] == 0
    assert ("Under a real controller" in render_report(result)) == (controller == "optimal")


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"network": chain([0, 50], r=0.01)}, "controller does not combine with a feeder"),
        ({"islanding": {"ride_through": True}}, "controller does not combine with islanding.ride_through"),
        ({"uncertainty": {"load": {"band": 0.1}}}, "uncertainty does not combine with controller"),
        ({"uncertainty": {"load": {"band": 0.1}}, "controller": None}, "does not combine with technologies.idle_fuel"),
        ({"operating_reserve": {"lod": 0.1}}, "operating_reserve: .*'lod'"),
        ({"grid": {"available": "load"}}, "grid.available: 'load' is .* Give 1 where the grid is up"),
        ({"grid": {"outages": {"per_year": 2, "mean_hours": 3}}}, "grid.outages: 24 steps of 1 h cannot hold"),
        ({"technologies": {"pv": PV | {"min_load": 0.2}}}, "min_load is only for kind 'dispatchable'"),
    ],
)
def test_refusals(run, keys, refusal):
    with pytest.raises(mg.InputError, match=refusal):
        run(**{"profiles": weather(1), "technologies": TECHNOLOGIES, "controller": "load_following"} | keys)
