"""The arithmetic of the after-tax life-cycle cost, without solving."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import problem_of

from pypsa_mgplan.checks.cash_flow import check_cash_flow
from pypsa_mgplan.config.loading import validated
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.grid.units import IMPORT, UNSERVED
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.model.costs import annual_costs
from pypsa_mgplan.model.finance import ageing, annual_capital, escalation, present_worth, project_of, upkeep_escalation
from pypsa_mgplan.model.finance.business_case import business_case, irr, payback_years
from pypsa_mgplan.model.finance.cash_flow import ITEMS, CashFlow, cash_flow
from pypsa_mgplan.model.finance.notes import finance_notes
from pypsa_mgplan.model.finance.schedules import MACRS
from pypsa_mgplan.model.horizon import over_years
from pypsa_mgplan.model.problem import Design, Schedule
from pypsa_mgplan.model.wear import add_wear, with_wear_priced
from pypsa_mgplan.planners.choice import planner_for
from pypsa_mgplan.planners.support import used_keys

PV = {"kind": "renewable", "capex_per_kw": 1000, "lifetime": 25}


def study_of(unit=PV, **keys):
    study = validated(Study, {"technologies": {"unit": unit}, "finance": {}} | keys, "study")
    return study, study.technologies["unit"]


def present_price(unit, kw=1, kwh=0, **keys):
    study, technology = study_of(unit, **keys)
    return annual_capital(study, technology, kw, kwh) * present_worth(study)


def test_the_present_values_of_reopt():
    """Those that reproduce its stored runs."""
    keys = {"discount_rate": 0.083, "project_years": 25}
    keys["finance"] = {"tax_rate": 0.26, "price_growth": 0.023, "om_growth": 0.025}
    battery = {"kind": "storage", "capex_per_kw": 840, "capex_per_kwh": 420, "lifetime": 25, "macrs_years": 7}
    battery |= {"bonus_depreciation": 1, "replacement": {"year": 10, "per_kw": 410, "per_kwh": 200}}
    assert present_price(battery, **keys) == pytest.approx(775.026146)
    assert present_price(battery, 0, 1, **keys) == pytest.approx(385.846144)

    keys = {"discount_rate": 0.0564, "finance": {"tax_rate": 0.4, "price_growth": 0.026, "om_growth": 0.025}}
    pv = PV | {"capex_per_kw": 1592, "tax_credit": 0.3, "macrs_years": 5, "bonus_depreciation": 0.8}
    study, technology = study_of(pv | {"degradation": 0.005}, **keys)
    assert escalation(study) * present_worth(study) == pytest.approx(8.957128)
    upkeep = 17 * upkeep_escalation(study) * present_worth(study)
    assert present_price(pv, **keys) + upkeep == pytest.approx(787.710867)
    assert ageing(study, technology) == pytest.approx(0.958515)


@pytest.mark.parametrize(
    ("unit", "finance", "expected"),
    [
        ({"grant_share": 0.2, "grant_per_kw": 300, "tax_credit": 0.1}, {}, 500 - 50 / 1.1),
        ({"depreciation_years": 2}, {}, 1000 - 150 / 1.1 - 150 / 1.1**2),
        ({"depreciation_years": 10}, {}, 1000 - sum(30 / 1.1**year for year in range(1, 5)) - 180 / 1.1**5),
        ({"lifetime": 1.5}, {}, 1000 + 700 * (1.1**-2 + 1.1**-3 + 1.1**-5)),
        ({"lifetime": 4}, {"salvage": True}, 1000 + 700 / 1.1**4 - 0.75 * 700 / 1.1**5),
        ({"lifetime": 2, "replacement": {"year": 2, "per_kw": 100}}, {}, 1000 + 70 / 1.1**2 + 700 / 1.1**4),
        ({"replacement": {"year": 5, "per_kw": 100}}, {}, 1000),
    ],
)
def test_a_price_by_hand(unit, finance, expected):
    keys = {"discount_rate": 0.1, "project_years": 5, "finance": {"tax_rate": 0.3} | finance}
    assert present_price(PV | unit, **keys) == pytest.approx(expected)


def test_each_class_of_macrs_writes_off_the_whole_basis():
    for years, percent in MACRS.items():
        assert (len(percent), sum(percent)) == (years + 1, pytest.approx(100))


def test_a_horizon_gives_the_years_and_the_growth():
    finance = {"tax_rate": 0.5, "price_growth": 0.2}
    study, _ = study_of(horizon={"years": 2, "price_growth": 0.1}, finance=finance, discount_rate=0)
    assert present_worth(study) == 2
    assert escalation(study) == upkeep_escalation(study) == pytest.approx(0.5 * (1 + 1.1) / 2)


def any_plan(write, seed):
    """Sizes and a dispatch at random, which need not serve the load to have a cost."""
    rng = np.random.default_rng(seed)

    def bought(**keys):
        schedule = {"macrs_years": int(rng.choice([0, *MACRS]))} if seed % 2 else {"depreciation_years": 12}
        shares = {key: rng.uniform(0, 0.5) for key in ("tax_credit", "grant_share", "bonus_depreciation")}
        prices = {"capex_per_kw": 900, "capex_per_site": 4000, "om_per_kw_year": 20, "grant_per_kw": 50}
        life = {"lifetime": float(rng.choice([3, 4.5, 30])), "replacement": {"year": 3, "per_kw": 70}}
        return schedule | shares | prices | life | keys

    years = {"horizon": {"years": 9, "load_growth": rng.uniform(-0.1, 0.1), "price_growth": 0.04}}
    path = write(
        profiles={"load": [80, 100, 60], "pv": [0, 0.9, 0.4]},
        technologies={
            "pv": bought(
                kind="renewable", degradation=0.01, existing_kw=5, cost_per_kwh=0.02, curtailment_per_kwh=0.01
            ),
            "diesel": bought(kind="dispatchable", cost_per_kwh=0.3, om_per_kw_hour=0.02, lifetime_hours=20_000),
            "battery": bought(kind="storage", hours=2, capex_per_kwh=200, min_soc=0.2, cost_per_kwh=0.01),
        },
        grid={"buy_per_kwh": 0.2, "demand_per_kw_month": 9, "fixed_per_month": 40, "capex_per_kw": 80, "lifetime": 4}
        | {"reserve_per_kw_month": 2},
        finance={"tax_rate": rng.uniform(0, 0.5), "om_growth": 0.01, "salvage": seed > 1}
        | ({} if seed % 3 else {"price_growth": 0.03}),
        retail_per_kwh=0.25,
        unserved_per_kwh=1,
        **(years if seed % 3 else {"project_years": 11}),
    )
    problem, study = problem_of(path)
    problem = over_years(problem, project_of(study).spanned(3))
    design = Design(problem.units.assign(p_nom=problem.units.p_nom.mask(problem.units.planned, 0.05)), 0.1)
    assets = design.units.groupby("component").asset.agg(list)

    def at_random(names):
        return pd.DataFrame(rng.uniform(0, 0.004, (len(problem.weights), len(names))), columns=names)

    p, stored = at_random([*assets["Generator"], IMPORT, UNSERVED]), at_random(assets["StorageUnit"])
    status = p[["new diesel"]] * 0 + 1
    n = planned_network(problem, design, Schedule(p, stored, stored, stored, p.iloc[:, :0], status))
    add_wear(n, study)
    return problem, study, design, n


@pytest.mark.parametrize("seed", range(4))
def test_the_cash_flow_of_any_plan_has_the_present_value_that_planning_gives_it(write, seed):
    problem, study, design, n = any_plan(write, seed)
    project, rate = project_of(study), study.discount_rate
    planned = annual_costs(problem, n).to_numpy().sum() * present_worth(study)
    flow = cash_flow(problem, study, project, design, n)
    assert check_cash_flow(rate, (flow, planned))["value"] == pytest.approx(planned, rel=1e-9)
    assert any("ages" in note for note in finance_notes(problem, study))

    # A plan that was priced without its tax is rejected, and so is such a business as usual.
    untaxed = cash_flow(problem, study, replace(project, tax_rate=0), design, n)
    assert not check_cash_flow(rate, (untaxed, planned))["passed"]
    assert check_cash_flow(rate, (flow, planned), (untaxed, planned))["finding"].startswith("Without the project")


def test_a_price_on_wear_never_makes_a_unit_cheaper_to_own(write):
    problem, study, _, n = any_plan(write, 0)
    before, after = (one.network.generators.loc["new diesel"] for one in (problem, with_wear_priced(problem, study, n)))
    assert after.capital_cost == pytest.approx(before.capital_cost)
    assert after.no_load_cost > before.no_load_cost


@pytest.mark.parametrize(
    ("flows", "rate", "years"),
    [
        ([-100, 110], 0.1, 10 / 11),
        ([-100, 0, 121, 0], 0.1, 1 + 100 / 121),
        ([-100, 50], -0.5, None),
        ([-100, 150, -160, 127.6], 0.1, 2 + 110 / 127.6),  # paid back for good only after the replacement
        ([-100, -10], None, None),
        ([50, 10], None, 0),
        ([0, 0], None, None),
    ],
)
def test_irr_and_payback(flows, rate, years):
    flows = np.array(flows, float)
    assert (irr(flows), payback_years(flows)) == (pytest.approx(rate, abs=1e-5), pytest.approx(years))


def test_a_loan_by_hand():
    def flow(**items):
        return CashFlow(pd.DataFrame(items).reindex(columns=ITEMS, fill_value=0.0), np.array([0, 1000, 1000]))

    loan = {"share": 0.5, "rate": 0.1, "years": 2}
    study, _ = study_of(project_years=2, discount_rate=0, finance={"loan": loan})
    bought = {"investment": [-500, 0, 0], "grants": [80, 0, 0], "electricity": [0, -100, -100]}
    case = business_case(study, project_of(study), flow(**bought), flow(electricity=[0, -342, -463]))
    assert case["loan"]["debt_service"] == pytest.approx(121)
    table = pd.DataFrame(case["cash_flow"])
    assert table.loan_interest.tolist() == pytest.approx([0, -21, -11])
    assert table.debt_service_cover[1:].tolist() == pytest.approx([2, 3])
    assert table.equity.tolist() == pytest.approx([-210, 121, 242])

    case = business_case(study, project_of(study), flow(**bought, revenue=[0, 221, 221]), None)
    assert (case["loan"]["repaid_from"], case["loan"]["min_debt_service_cover"]) == ("sales", pytest.approx(1))
    assert (case["levelised_cost_per_kwh"], case["levelised_revenue_per_kwh"]) == pytest.approx((0.31, 0.221))
    assert case["net_present_value"] is None


@pytest.mark.parametrize(
    ("unit", "keys", "message"),
    [
        ({"tax_credit": 0.3}, {"finance": None}, "technologies.unit.tax_credit counts only with finance"),
        ({}, {"project_years": 7.5}, "whole number"),
        ({}, {"capital": "replacements"}, "does not combine with finance"),
        ({}, {"finance": {"tax_rate": 26}}, "tax_rate"),
        ({}, {"finance": {"loan": {"share": 0.5, "rate": 0.05, "years": 21}}}, "Shorten the loan"),
        ({"macrs_years": 6}, {}, "macrs_years"),
        ({"macrs_years": 5, "depreciation_years": 5}, {}, "two schedules"),
        ({"grant_share": 0.5, "grant_per_kw": 501}, {}, "more than the price"),
        ({"replacement": {"year": 5, "per_kwh": 1}}, {}, "only for kind 'storage'"),
    ],
)
def test_keys_that_do_not_fit(unit, keys, message):
    with pytest.raises(InputError, match=message):
        study_of(PV | unit, **keys)


@pytest.mark.parametrize("keys", [{"uncertainty": {"load": {"band": 0.1}}}, {"greenfield": {"loads": "homes.csv"}}])
def test_a_planner_that_cannot_take_it_refuses_it_by_name(keys):
    study, _ = study_of(**keys)
    with pytest.raises(InputError, match=r"finance does not combine|not combine with finance"):
        planner_for(study).require_support(used_keys(study))


def test_a_leap_day_that_the_meter_lacks_is_not_billed(write):
    times = pd.date_range("2024-02-27", "2024-03-02 12:00", freq="12h").drop(["2024-02-29 00:00", "2024-02-29 12:00"])
    path = write(profiles={"time": times, "load": np.arange(8) + 1}, grid={"buy_per_kwh": 0.1}, technologies={})
    assert (1e3 * problem_of(path)[0].total_load).tolist() == pytest.approx([1, 2, 3, 4, 3, 4, 5, 6, 7, 8])
    assert (1e3 * problem_of(path, finance={})[0].total_load).tolist() == pytest.approx(np.arange(8) + 1)
