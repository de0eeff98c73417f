"""What the reader is told: warnings, the cost per kWh, and a bound only where it holds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import chain, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.model.assets import one_bus_network
from pypsa_mgplan.model.problem import Schedule
from pypsa_mgplan.planners.least_cost import planner
from pypsa_mgplan.planners.network.one_way import one_way
from pypsa_mgplan.report.console import headlines
from pypsa_mgplan.report.render import render_report

DIESEL = {"kind": "dispatchable", "capex_per_kw": 500, "lifetime": 10, "cost_per_kwh": 0.4}
FLAT = {"profiles": {"load": [10, 10]}, "discount_rate": 0}


def told(result, words):
    """Whether the console and the first section of the report both have the words."""
    top = render_report(result).partition('id="answer"')[2].partition("</section>")[0]
    return words in top and any(line.startswith("Warning:") and words in line for line in headlines(result.summary))


@pytest.fixture
def village(write, tmp_path):
    def village(greenfield=None, **keys):
        pd.DataFrame({"x": [500_000, 500_020], "y": 9_000_000, "kw": 5}).to_csv(tmp_path / "houses.csv", index=False)
        ground = {"loads": "houses.csv", "crs": "EPSG:32737", "microgrid_cost": 100} | (greenfield or {})
        return mg.run(write(greenfield=ground, **keys))

    return village


def test_shed_load_and_a_size_at_its_limit_are_warnings(run):
    result = run(technologies={"diesel": DIESEL | {"max_kw": 9}}, unserved_per_kwh=1, **FLAT)
    assert told(result, "leaves 8,760 kWh a year unserved, 10 % of demand") and told(
        result, "builds all that it may of"
    )
    assert result.summary["cost_per_kwh"] == pytest.approx((9 * 50 + 8760 * (9 * 0.4 + 1)) / (9 * 8760))
    # The advice leads to a cheaper plan, of which there is nothing to warn.
    freed = run(technologies={"diesel": DIESEL | {"max_kw": 20}}, unserved_per_kwh=1, **FLAT).summary
    assert freed["annual_cost"] < result.summary["annual_cost"] and freed["warnings"] == []


def test_a_village_shows_its_shedding(village):
    result = village(technologies={"diesel": DIESEL}, max_unserved_share=0.1, **FLAT)
    summary = result.summary
    assert summary["unserved_kwh"] == pytest.approx(0.1 * summary["demand_kwh"], rel=0.02) and told(result, "unserved")
    assert summary["cost_per_kwh"] == pytest.approx(summary["annual_cost"] / (0.9 * summary["demand_kwh"]), rel=0.01)


def test_default_dollar_prices_beside_shillings_are_named(village, run):
    shillings = {"diesel": DIESEL | {"capex_per_kw": 2e6, "cost_per_kwh": 1100}}
    works = {"pole_cost": 5e5, "connection_cost": 3e5, "microgrid_cost": 9e6}
    works["stand_alone"] = {"cost": 1e6, "cost_per_kwh": 2e3}
    assert told(village(works, technologies=shillings), "in dollars: greenfield.cables.")
    works["cables"] = {"abc": {"r_ohm_per_km": 1, "ampacity_a": 100, "cost_per_m": 9e3}}
    assert village(works, technologies=shillings).summary["warnings"] == []
    assert told(run(technologies=shillings, grid={}, **FLAT), "in dollars: grid.buy_per_kwh.")


def test_replacements_reach_the_cables_too(village):
    keys = {"technologies": {"diesel": DIESEL}, "discount_rate": 0, "project_years": 30}
    once, twice = (
        village(capital=rule, **keys).summary["costs"]["cables"]["capital"] for rule in ("annuity", "replacements")
    )
    assert twice / once == pytest.approx((2 / 30) / (1 / 25))


def test_the_cost_per_kwh_leaves_the_revenue_apart(run):
    summary = run(technologies={"diesel": DIESEL}, retail_per_kwh=0.6, **FLAT).summary
    assert summary["cost_per_kwh"] == pytest.approx(0.4 + 50 / 8760)
    assert summary["retail_revenue"] == pytest.approx(0.6 * 87_600)


def test_on_a_horizon_a_constant_price_is_the_cost_per_kwh(run):
    keys = {"horizon": {"years": 20, "load_growth": 0.03}, "grid": {"buy_per_kwh": 0.2}, "technologies": {}}
    assert run(profiles={"load": [10, 5]}, **keys).summary["cost_per_kwh"] == pytest.approx(0.2)


def test_where_losses_earn_money_the_bound_still_holds(run):
    keys = {"grid": {"buy_per_kwh": -0.1, "sell_per_kwh": -0.1}, "technologies": {}, "voltage_limits": [0.9, 1.1]}
    summary = run(network=chain([0, 100], r=0.5), profiles={"load": [1, 1]}, **keys).summary
    assert summary["lower_bound"] < summary["annual_cost"] < -87_600 and summary["status"] == "feasible"


def test_a_bound_above_the_cost_is_withheld_and_not_clamped(run, monkeypatch):
    monkeypatch.setattr(planner, "lower_bound", lambda *_: 1e9)
    summary = run(profiles={"load": [1] * 48}, typical_days=1, technologies={"diesel": DIESEL}).summary
    assert (summary["lower_bound"], summary["gap"], summary["status"]) == (None, None, "feasible")
    assert any("There is no lower bound" in note for note in summary["notes"])


def test_a_battery_that_runs_both_ways_at_night_is_charged_less_by_day(write):
    battery = {"kind": "storage", "hours": 4, "efficiency": 0.5, "existing_kw": 1e4, "max_kw": 0}
    technologies = {"pv": {"kind": "renewable", "existing_kw": 2e4, "max_kw": 0}, "battery": battery}
    problem, _ = problem_of(write({"load": [1e3, 1e3], "pv": [1, 0]}, technologies=technologies))
    n = one_bus_network(replace(problem, units=problem.units[~problem.units.extendable]))

    def stored(*values):
        return pd.DataFrame({"existing battery": np.array(values, float)})

    # At night it gives 2 MW and takes 1, which drains 3.5 MWh where 2 would do.
    wasteful = Schedule(pd.DataFrame({"existing pv": [8.0, 0]}), stored(0, 2), stored(7, 1), stored(3.5, 0), stored())
    mended = one_way(n, problem, wasteful)
    assert mended.p["existing pv"].tolist() == pytest.approx([5, 0])
    assert [frame.iloc[:, 0].tolist() for frame in (mended.p_dispatch, mended.p_store)] == [[0, 1], [4, 0]]
    assert mended.state_of_charge.iloc[:, 0].tolist() == pytest.approx([3.5, 1.5])
