"""Whole runs under `finance`."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, chain
from reopt_peer import compared

import pypsa_mgplan as mg
from pypsa_mgplan.report.console import headlines

FINANCE = {"tax_rate": 0.25, "price_growth": 0.02, "om_growth": 0.04}
PV = {"kind": "renewable", "capex_per_kw": 2000, "om_per_kw_year": 20, "lifetime": 10, "tax_credit": 0.3}
PV |= {"bonus_depreciation": 1}


def test_a_site_by_hand_and_its_files(write, tmp_path):
    """Without its tax relief, this PV would not be built."""
    study = write(
        profiles={"load": [100, 100], "pv": [0.4, 0]},
        technologies={"=pv": PV | {"profile": "pv"}},
        grid={"buy_per_kwh": 0.15, "fixed_per_month": 100},
        finance=FINANCE | {"loan": {"share": 0.8, "rate": 0, "years": 5}},
        project_years=10,
        discount_rate=0.08,
    )
    result = mg.run(study, out := tmp_path / "out")
    summary, finance, years = result.summary, result.summary["finance"], np.arange(11)
    assert (summary["status"], summary["capacity_kw"]["=pv"]) == ("optimal", pytest.approx(250))

    after_tax = 0.75 * (years > 0)
    without = -after_tax * (876_000 * 0.15 + 1200) * 1.02**years
    flows = -after_tax * ((438_000 * 0.15 + 1200) * 1.02**years + 250 * 20 * 1.04**years)
    flows[:2] += -500_000, 500_000 * (0.3 + 0.25 * 0.85)
    cost = -flows @ 1.08**-years
    assert (finance["life_cycle_cost"], summary["net_present_cost"]) == pytest.approx((cost, cost))
    assert summary["lower_bound"] == pytest.approx(cost, rel=1e-4)
    value = (flows - without) @ 1.08**-years
    assert (finance["net_present_value"], summary["business_as_usual"]["net_present_value"]) == pytest.approx(
        [value] * 2
    )
    assert (flows - without) @ (1 + finance["irr"]) ** -years == pytest.approx(0, abs=1)
    assert np.interp(finance["payback_years"], years, (flows - without).cumsum()) == pytest.approx(0, abs=1)
    assert finance["levelised_cost_per_kwh"] == pytest.approx(cost / (876_000 * (1.08 ** -years[1:]).sum()))
    assert finance["loan"]["min_debt_service_cover"] == pytest.approx((65_700 * 1.02 - 5000 * 1.04) / 80_000)
    assert any("do not cover the loan" in warning for warning in summary["warnings"])
    upkeep = (after_tax * 5000 * 1.04**years) @ 1.08**-years
    assert summary["upkeep"]["=pv"] * finance["present_worth"] == pytest.approx(upkeep)

    table, sheets = pd.read_csv(out / "cash_flow.csv"), pd.read_excel(out / "plan.xlsx", sheet_name=None)
    assert pytest.approx(np.array([flows, without])) == table[["with_project", "without_project"]].to_numpy().T
    pd.testing.assert_frame_equal(sheets["cash_flow"], table, check_dtype=False)
    assert (sheets["assets"].technology[0], sheets["dispatch"].grid_kw.tolist()) == ("=pv", [0, 100])
    assert sheets["costs"].total.sum() == pytest.approx(summary["annual_cost"])
    assert f"life-cycle cost {cost:,.0f}" in headlines(summary)[0]
    assert f"net present value {value:,.0f}, IRR" in headlines(summary)[2]
    report = (out / "report.html").read_text(encoding="utf-8")
    assert all(text in report for text in (f"{value:,.0f}", "Upkeep", "Debt service cover", "Cumulative cash flow"))

    (stored := mg.read_result(out)).write(again := tmp_path / "again")
    assert (again / "cash_flow.csv").read_bytes() == (out / "cash_flow.csv").read_bytes()
    assert "Cumulative cash flow" in stored.figures()["cash_flow"].html


def test_a_feeder_with_the_cap_and_the_guarantee_over_a_horizon(run):
    diesel = {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3, "lifetime": 2, "capex_per_site": 900}
    summary = run(
        network=chain([0, 100, 100], r=0.05),
        profiles={"load": [1, 0.8], "pv": [0.5, 0]},
        technologies={"pv": PV | {"degradation": 0.01}, "diesel": diesel},
        grid={"buy_per_kwh": 0.1, "demand_per_kw_month": 5},
        exchange={"max_share": 0.6},
        islanding={"critical_buses": ["2"]},
        horizon={"years": 3, "load_growth": 0.05, "price_growth": 0.03},
        finance=FINANCE,
    ).summary
    finance = summary["finance"]
    assert all(summary["checks"][name]["passed"] for name in ("cash_flow", "exchange", "islanding", "ac_power_flow"))
    assert summary["lower_bound"] == pytest.approx(finance["life_cycle_cost"] * (1 - summary["gap"]))
    assert any("finance.price_growth is not used" in warning for warning in summary["warnings"])
    assert [row["delivered_kwh"] / 8760 for row in finance["cash_flow"]] == pytest.approx([0, 180, 189, 198.45])
    losses = -finance["cash_flow"][1]["electricity_without"] - (180 * 876 + 200 * 60)
    assert 0 < losses < 0.03 * 180 * 876


def test_a_given_set_under_a_controller_is_bought_again_when_worn_out(run):
    diesel = {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3, "min_load": 0.3}
    summary = run(
        profiles={"load": [100, 50]},
        technologies={"diesel": diesel | {"lifetime_hours": 2.5 * 8760, "om_per_kw_hour": 0.01}},
        design=[{"technology": "diesel", "kw": 120}],
        controller="load_following",
        retail_per_kwh=0.5,
        finance={"tax_rate": 0.2},
        project_years=6,
    ).summary
    table = pd.DataFrame(summary["finance"]["cash_flow"])
    assert summary["status"] == "evaluated"
    assert table.replacements.tolist() == pytest.approx([0, 0, 0, -60_000, 0, -60_000, 0])
    assert table.with_project[1] == pytest.approx(0.8 * 8760 * (75 * (0.5 - 0.3) - 1.2))
    assert summary["finance"]["levelised_revenue_per_kwh"] == pytest.approx(0.4)
    assert table.investment_without[0] == pytest.approx(-50_000, rel=1e-2)


@pytest.mark.slow
def test_a_stored_run_of_reopt():
    """Its year has no 29 February, and its battery is too small a part of the cost for the usual gap to size it."""
    if not (stored := ROOT.parent / "shared" / "data" / "reopt" / "ladwp_pv_battery").exists():
        pytest.skip("needs REopt's stored runs in ../shared/data/reopt")
    for name, (ours, theirs) in compared(stored).items():
        assert ours == pytest.approx(theirs, rel=2e-5 if name.startswith("lcc") else 0.01), name
