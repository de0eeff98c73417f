"""One site, against a plain linear program and against arithmetic."""

import numpy as np
import pandas as pd
import pytest
from conftest import plan_of, problem_of
from references import annuity, site_optimum

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import YEAR


def random_study(seed):
    """January and February, which is enough steps for the cutting planes, with a random choice of features."""
    rng = np.random.default_rng(seed)

    def about(value):
        return round(float(value * rng.uniform(0.6, 1.4)), 4)

    def sometimes(keys, chance=0.4):
        return keys if rng.random() < chance else {}

    profiles = pd.read_csv(YEAR)[: 60 * 24]
    profiles["pv"] = pd.read_csv(YEAR).pv[3000 : 3000 + len(profiles)].to_numpy()
    whole = seed % 3 == 0
    technologies = {
        "diesel": {
            "kind": "dispatchable",
            "capex_per_kw": about(500),
            "lifetime": 12,
            "cost_per_kwh": about(0.3),
            "co2_kg_per_kwh": 0.7,
        }
        | sometimes({"existing_kw": 150, "om_per_kw_year": 10})
        | sometimes({"unit_kw": 170}, whole),
        "pv": {"kind": "renewable", "capex_per_kw": about(900), "lifetime": 25, "max_kw": 3000}
        | sometimes({"unit_kw": 300}, whole),
        "wind": {"kind": "renewable", "capex_per_kw": about(2200), "lifetime": 20, "max_kw": 1500},
        "battery": {
            "kind": "storage",
            "capex_per_kw": about(100),
            "capex_per_kwh": about(150),
            "lifetime": 12,
            "efficiency": 0.92,
            "min_soc": 0.15,
        }
        | sometimes({"hours": 3}, 0.6)
        | sometimes({"charge_ratio": 0.5})
        | sometimes({"unit_kw": 130}, whole),
    }
    study = {"peak_load_kw": 1000, "discount_rate": about(0.07), "technologies": technologies}
    if seed % 4:
        prices = [about(0.15) for _ in range(24)]
        study["grid"] = {
            "capex_per_kw": about(80),
            "lifetime": 20,
            "reserve_per_kw_month": about(2),
            "buy_per_kwh": prices,
            "sell_per_kwh": 0.04,
            "co2_kg_per_kwh": 0.3,
        }
        study["grid"] |= sometimes({"demand_per_kw_month": about(9), "fixed_per_month": 200})
        study |= sometimes({"exchange": {"max_share": about(0.25), "min_renewable_share": about(1.5)}}, 0.8)
    study |= sometimes({"emissions": {"price_per_t": 40, "max_t": about(500)}})
    study |= sometimes({"unserved_per_kwh": about(0.5), "max_unserved_share": 0.01})
    return study | sometimes({"min_firm_share": 1.2}), profiles


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_cutting_planes_agree_with_the_plain_program(run, seed):
    study, profiles = random_study(seed)
    expected = site_optimum(study, profiles)
    summary = run(profiles=profiles, **study).summary
    assert summary["status"] == "optimal", summary["checks"]
    assert summary["lower_bound"] <= expected * (1 + 1e-7)
    assert expected * (1 - 1e-7) <= summary["annual_cost"] <= expected * (1 + 1.01e-4)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"technologies.diesel.max_kw": 300, "grid.capacity_kw": 300}, "supply falls short by .* kW at 2016-"),
        (
            {"technologies.diesel.max_kw": 300, "exchange.max_share": 0.1},
            r"exchange\.max_share allows .* the least is about",
        ),
        ({"exchange.min_renewable_share": 0.1}, r"min_renewable_share asks for 100 kW more"),
    ],
)
@pytest.mark.parametrize("hours", [48, 1440])
def test_no_plan_says_what_is_short(write, change, reason, hours):
    technologies = {"diesel": {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3}}
    study = write(profiles=pd.read_csv(YEAR)[:hours], peak_load_kw=1000, grid={}, technologies=technologies)
    with pytest.raises(mg.NoPlanError, match=reason):
        plan_of(study, **change)


@pytest.mark.parametrize("hours", [48, 1440])
def test_a_technology_that_earns_without_limit_is_refused(run, hours):
    technologies = {"wind": {"kind": "renewable", "capex_per_kw": 100}}
    with pytest.raises(mg.InputError, match=r"no lower limit.*max_kw"):
        run(profiles=pd.read_csv(YEAR)[:hours], peak_load_kw=100, grid={"sell_per_kwh": 0.1}, technologies=technologies)


def test_the_bill_of_a_seasonal_tariff_with_demand_and_fixed_charges(run):
    times = pd.date_range("2023-01-01", periods=8760, freq="h")
    load = pd.Series(100.0, times).mask(times == "2023-07-12 15:00", 300)
    periods = [
        {"price": 0.1},
        {"price": 0.2, "days": "weekdays"},
        {"price": 0.4, "days": "weekdays", "months": [7], "hours": [15]},
    ]
    grid = {
        "buy_per_kwh": periods,
        "demand_per_kw_month": [5] * 6 + [20] + [5] * 5,
        "fixed_per_month": 30,
        "co2_kg_per_kwh": 0.5,
    }
    result = run(profiles={"time": times, "load": load.to_numpy()}, grid=grid, technologies={})

    # 2023 has 260 weekdays, 21 of them in July.
    energy = 100 * 24 * (105 * 0.1 + 260 * 0.2) + 21 * 100 * 0.2 + 200 * 0.4
    bill = energy + 11 * 5 * 100 + 20 * 300 + 12 * 30
    assert result.summary["annual_cost"] == pytest.approx(bill)
    assert result.summary["co2_t"] == pytest.approx(load.sum() * 0.5 / 1e3)
    assert result.summary["capacity_kw"] == {"grid": pytest.approx(300)}
    assert result.network.statistics.capex().sum() + result.network.statistics.opex().sum() == pytest.approx(bill)


def test_a_given_design_beside_business_as_usual(run):
    summary = run(
        profiles={"load": [100, 100], "pv": [0, 0.5]},
        grid={"buy_per_kwh": 0.2},
        technologies={"pv": {"kind": "renewable", "capex_per_kw": 1000, "lifetime": 20, "om_per_kw_year": 10}},
        design=[{"technology": "pv", "kw": 120}],
        discount_rate=0.05,
    ).summary
    saved_on_bills = 60 * 4380 * 0.2 - 120 * 10
    usual = summary["business_as_usual"]
    assert (summary["status"], summary["lower_bound"], summary["investment"]) == (
        "evaluated",
        None,
        pytest.approx(120_000),
    )
    assert usual["annual_cost"] == pytest.approx(100 * 8760 * 0.2)
    assert usual["payback_years"] == pytest.approx(120_000 / saved_on_bills)
    assert usual["net_present_value"] == pytest.approx(
        sum(saved_on_bills / 1.05**year for year in range(1, 21)) - 120_000
    )
    assert summary["renewable_share"] == pytest.approx(0.3)
    assert summary["cost_per_kwh"] == pytest.approx(summary["annual_cost"] / 876_000)


def test_the_assets_of_a_plan_can_be_evaluated_again(write, tmp_path):
    study, profiles = random_study(5)
    study["technologies"]["battery"].pop("hours", None)
    path = write(profiles=profiles[:96], **study)
    planned = mg.run(path, tmp_path / "plan")
    evaluated = mg.run(path, overrides={"design": "plan/assets.csv"})
    assert evaluated.passed, evaluated.summary["checks"]
    assert evaluated.summary["annual_cost"] == pytest.approx(planned.summary["annual_cost"], rel=1e-4)


@pytest.mark.parametrize("hours", [2, 1440])
def test_the_price_of_the_cap_is_fuel_less_the_tariff(run, hours):
    diesel = {"kind": "dispatchable", "existing_kw": 200, "max_kw": 0, "cost_per_kwh": 0.3, "fuel_per_kwh": 0.25}
    summary = run(
        profiles={"load": [100] * hours},
        grid={"buy_per_kwh": 0.1},
        technologies={"diesel": diesel},
        exchange={"max_share": 0.4},
    ).summary
    assert summary["saving_per_percent_exchange"] == pytest.approx(8760 * (0.3 - 0.1), rel=1e-3)
    assert summary["fuel"] == {"diesel": pytest.approx(0.6 * 876_000 * 0.25)}
    assert summary["capacity_kw"]["diesel"] == 0


def test_replacements_are_counted_as_in_the_paper(write):
    technologies = {"diesel": {"kind": "dispatchable", "capex_per_kw": 100, "lifetime": 10}}
    problem, _ = problem_of(
        write(profiles={"load": [1]}, technologies=technologies, capital="replacements", project_years=15)
    )
    assert problem.network.generators.capital_cost.iloc[0] == pytest.approx(2 * 100e3 * annuity(0.07, 15))


def test_quarter_hours_cost_what_the_same_hours_cost(write):
    study, hours = random_study(1)
    study.pop("emissions", None)
    hours = hours[:48]
    quarters = hours.loc[hours.index.repeat(4)].assign(time=pd.date_range("2016-01-01", periods=192, freq="15min"))
    assert plan_of(write(profiles=quarters, **study)).cost == pytest.approx(site_optimum(study, hours), rel=1e-4)


def test_negative_prices_without_storage_curtail_the_sun(run):
    summary = run(
        profiles={"load": [100, 100], "pv": [1, 1], "buy": [-0.1, 0.2], "sell": [-0.2, 0.1]},
        grid={"buy_per_kwh": "buy", "sell_per_kwh": "sell"},
        technologies={"pv": {"kind": "renewable", "existing_kw": 150, "max_kw": 0}},
    ).summary
    assert summary["annual_cost"] == pytest.approx(4380 * (-0.1 * 100 - 0.1 * 50))
    assert summary["status"] == "optimal"
