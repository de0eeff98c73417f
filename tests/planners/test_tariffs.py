"""Plans under a tariff, against hand calculations. One day stands for the year, so a month has 730 hours."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import built_kw, chain, plan_of, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.checks.bill import check_bill
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.report.render import render_report

HOURS = np.arange(24)
SUNNY = {"load": np.full(24, 100.0), "pv": 1.0 * (abs(HOURS - 11.5) < 6)}  # a kW of PV gives 365 kWh a month
PEAKY = {"load": np.where(HOURS == 18, 160.0, 100.0)}
FLAT = [{"price": 0.1}]
EVENING = {"energy": FLAT, "demand": [{"price": 10, "hours": [18, 19]}], "fixed": {"per_day": 1}}
BATTERY = {"kind": "storage", "hours": 1, "capex_per_kw": 1600, "efficiency": 1}  # 80 a year


def pv(per_kwh, **keys):
    return {"pv": {"kind": "renewable", "capex_per_kw": 20 * 4380 * per_kwh, **keys}}


def tiers(first, limit, second, **keys):
    return [{"tiers": [{"price": first, "up_to": limit}, {"price": second}], **keys}]


@pytest.mark.parametrize(
    ("tariff", "per_kwh", "kw", "cost"),
    [
        # PV takes off the dear tier, and no more.
        ({"energy": tiers(0.05, 54_750, 0.2)}, 0.1, 50, 12 * (54_750 * 0.05 + 18_250 * 0.1)),
        # The first kW of PV saves only the cheap tier, but all of it together pays.
        ({"energy": tiers(0.2, 60_000, 0.05)}, 0.1, 100, 12 * 36_500 * (0.2 + 0.1)),
        ({"energy": tiers(0.2, 400, 0.05, tier_unit="kWh/kW")}, 0.1, 0, 12 * (40_000 * 0.2 + 33_000 * 0.05)),
        ({"energy": FLAT, "minimum": {"per_month": 5_475}}, 0.05, 50, 12 * (5_475 + 18_250 * 0.05)),
        ({"energy": FLAT, "exports": "net_metering"}, 0.05, 200, 876_000 * 0.05),
        ({"energy": FLAT, "exports": "net_metering", "minimum": {"per_month": 1_825}}, 0.05, 150, 21_900 + 32_850),
        ({"energy": FLAT, "exports": "buy_all_sell_all"}, 0.05, 0, 87_600),
    ],
)
def test_pv_is_sized_for_the_charges(write, tariff, per_kwh, kw, cost):
    plan = plan_of(
        write(SUNNY, grid={"tariff": tariff, "sell_per_kwh": 0.01}, technologies=pv(per_kwh), discount_rate=0)
    )
    assert built_kw(plan).get("pv", 0) == pytest.approx(kw, abs=0.01)
    assert (plan.cost, plan.bound) == pytest.approx((cost, cost), rel=1e-4)


def test_a_long_series_finds_the_tier_that_pays(write):
    """The load ends in the cheap tier, where PV does not pay. With a battery on offer, no integer program follows."""
    days = {name: np.tile(values, 59) for name, values in SUNNY.items()}
    grid = {"tariff": {"energy": tiers(0.2, 2_000, 0.05, tier_unit="kWh daily")}}
    technologies = pv(0.1) | {"battery": BATTERY | {"capex_per_kw": 1e5}}
    plan = plan_of(write(days, grid=grid, technologies=technologies, discount_rate=0))
    assert plan.bound <= plan.cost == pytest.approx(12 * 36_500 * (0.2 + 0.1), rel=1e-4)


def test_a_large_standing_plant_still_pays_the_minimum(write):
    grid = {"tariff": {"energy": FLAT, "exports": "net_metering", "minimum": {"per_month": 10}}}
    assert plan_of(write(SUNNY, grid=grid, technologies=pv(0.05, existing_kw=9e3))).cost == pytest.approx(120)


def test_net_metering_is_priced_on_a_long_series(write):
    days = {name: np.tile(values, 59) for name, values in SUNNY.items()}
    grid = {"tariff": {"energy": FLAT, "exports": "net_metering"}, "sell_per_kwh": 0.01}
    plan = plan_of(write(days, grid=grid, technologies=pv(0.05, existing_kw=300), discount_rate=0))
    assert (plan.cost, plan.bound) == pytest.approx((-4_380, -4_380), rel=2e-4)


def test_a_battery_shaves_a_timed_peak_and_the_report_shows_both_bills(run):
    result = run(profiles=PEAKY, grid={"tariff": EVENING}, technologies={"battery": BATTERY}, discount_rate=0)
    summary = result.summary
    # Down to 100 kW, a kW saves 120 a year. Below that it takes two kWh, which cost 160.
    assert (summary["status"], summary["capacity_kw"]["battery"]) == ("optimal", pytest.approx(60))
    before, after = summary["bill"]["before"], summary["bill"]["after"]
    assert (before["timed_demand"], after["timed_demand"], after["fixed"]) == pytest.approx((19_200, 12_000, 365))
    assert before["total"] == pytest.approx(summary["business_as_usual"]["annual_cost"])
    assert after["total"] + 60 * 80 == pytest.approx(summary["annual_cost"])
    assert all(text in render_report(result) for text in ("Timed demand", "19,200", "12,000"))


def test_tiers_that_rise_unevenly_are_billed_exactly(run):
    energy = tiers(0.1, 36_500, 0.1) + tiers(0.1, 36_500, 0.3, hours=[0, 1, 2, 3, 4, 5])
    summary = run(profiles=SUNNY, grid={"tariff": {"energy": energy}}, technologies={}).summary
    assert (summary["status"], summary["lower_bound"]) == ("feasible", pytest.approx(87_600))
    assert summary["annual_cost"] == pytest.approx(87_600 + 438_000 * 0.2 / 4)


def test_a_plan_that_misses_a_charge_is_rejected(write):
    path = write(PEAKY, grid={"tariff": EVENING}, technologies={})
    (problem, _), plan = problem_of(path), plan_of(path)
    n = planned_network(problem, replace(plan.design, grid_mw=1.0), plan.schedule)
    assert check_bill(problem, n, 0.0)["passed"]
    assert not check_bill(replace(problem, billing=replace(problem.billing, charges={})), n, 0.0)["passed"]


def test_a_design_is_billed_in_the_tier_that_it_reaches_in_each_year(run):
    keys = {
        "design": [{"technology": "pv", "kw": 100}],
        "horizon": {"years": 2, "load_growth": 0.4, "price_growth": 0.1},
    }
    grid = {"tariff": {"energy": tiers(0.2, 60_000, 0.05)}}
    summary = run(profiles=SUNNY, grid=grid, technologies=pv(0), discount_rate=0, **keys).summary
    assert summary["status"] == "evaluated"
    assert summary["annual_cost"] == pytest.approx(6 * (36_500 * 0.2 + 1.1 * (12_000 + 5_700 * 0.05)))


def test_load_following_is_sized_for_the_bill(run):
    grid = {"tariff": {"energy": tiers(0.05, 54_750, 0.2)}}
    summary = run(profiles=SUNNY, grid=grid, technologies=pv(0.1), discount_rate=0, controller="load_following").summary
    assert summary["checks"]["bill"]["passed"]
    assert summary["annual_cost"] == pytest.approx(54_750, rel=1e-3)


def test_a_feeder_pays_for_its_losses_under_the_cap_and_the_guarantee(run):
    days = {name: np.tile(values, 3) for name, values in (SUNNY | PEAKY).items()}
    days["load"] *= np.repeat([1.0, 0.9, 0.8], 24)
    summary = run(
        profiles=days, network=chain([0, 100, 60], 0.05), typical_days=1, exchange={"max_share": 0.7},
        grid={"tariff": EVENING | {"energy": tiers(0.12, 20_000, 0.1), "exports": "net_metering"}},
        technologies=pv(0.2) | {"battery": BATTERY | {"grid_forming": True, "kvar_per_kw": 1}},
        islanding={"critical_buses": {"2": 0.2}, "duration_hours": 1},
    ).summary  # fmt: skip
    assert all(check["passed"] for check in summary["checks"].values())
    assert summary["lower_bound"] <= summary["annual_cost"]
    before = summary["bill"]["before"]
    assert before["peak_kw"] > 160.5
    assert before["total"] == pytest.approx(summary["business_as_usual"]["annual_cost"])


def test_a_robust_plan_refuses_a_tariff(write):
    with pytest.raises(InputError, match=r"does not combine with grid\.tariff"):
        mg.run(write(SUNNY, grid={"tariff": EVENING}, uncertainty={"load": {"band": 0.1}}))


@pytest.mark.parametrize("given", [None, [{"technology": "pv", "kw": 150}]], ids=["planned", "given"])
def test_nothing_is_bought_in_a_cheap_tier_to_be_sold(run, given):
    grid = {"tariff": {"energy": tiers(0.2, 10_000, 0.05)}, "sell_per_kwh": 0.1}
    summary = run(profiles=SUNNY, grid=grid, technologies=pv(0.02, max_kw=150), design=given, discount_rate=0).summary
    by_month = 10_000 * 0.2 + 26_500 * 0.05 - 18_250 * 0.1 + 54_750 * 0.02
    assert summary["status"] in ("optimal", "evaluated") and summary["annual_cost"] == pytest.approx(12 * by_month)
