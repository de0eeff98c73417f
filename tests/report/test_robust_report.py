"""The outputs of studies over a horizon of years, and under uncertainty."""

import re
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from browser import reading
from test_report import DIESEL, PV, plan_site, text, write_profiles

import pypsa_mgplan as mg
from pypsa_mgplan.report.console import headlines
from pypsa_mgplan.report.figures.chart import SIZE
from pypsa_mgplan.report.figures.dispatch import ShownDispatch, dispatch_charts, energy_chart
from pypsa_mgplan.report.figures.robust import ShownIteration, bounds_chart
from pypsa_mgplan.report.render import render_report
from pypsa_mgplan.results.sweep import _cost_figure, comparison_row

HORIZON = {"years": 2, "load_growth": 0.4}


def shown(value):
    return f"{value:,.0f}".replace("-", "−")


def changed(result, robust=None, **keys):
    summary = deepcopy(result.summary) | keys
    summary["robust"] |= robust or {}
    return replace(result, summary=summary)


@pytest.fixture(scope="module")
def robust(tmp_path_factory):
    """A profitable plan on a line with losses."""
    n = pypsa.Network()
    n.add("Bus", ["head", "end"], v_nom=11.0)
    n.add("Line", "line", bus0="head", bus1="end", r=10.0, x=2.0, s_nom=5.0)
    n.add("Load", "load", bus="end", p_set=0.2)
    return mg.plan(
        n,
        profiles=write_profiles(tmp_path_factory.mktemp("robust"), 1, 4),
        grid={"bus": "head", "capacity_kw": 1000, "buy_per_kwh": 0.1},
        technologies={"diesel": DIESEL | {"unit_kw": 100}, "pv": PV | {"unit_kw": 100, "max_units": 1}},
        retail_per_kwh=0.3,
        horizon=HORIZON,
        uncertainty={"load": {"band": 0.2}, "pv": {"band": 0.4, "budget": 0.2}},
    )


def test_the_bound_and_the_cost_with_losses_are_both_up_front(robust):
    summary, found = robust.summary, robust.summary["robust"]
    added, answer = found["worst_found_as_checked"] - found["worst_found"], text(render_report(robust), "answer")
    assert added > 1
    assert f"Net present cost {shown(summary['net_present_cost'])} a profit" in answer
    assert f"Lower bound {shown(summary['lower_bound'])}" in answer
    assert f"With AC losses, the worst case costs {shown(added)} more" in answer
    first, second, *_ = headlines(summary)
    assert f"net present cost {summary['net_present_cost']:,.0f} (a profit) in the worst case; lower bound" in first
    assert second.startswith(f"With AC losses: {found['worst_found_as_checked']:,.0f}")


def test_the_sections_hold_the_figures_of_the_summary(robust):
    page, plans = render_report(robust), robust.summary["robust"]["comparison"].values()
    assert "At the mean " + " ".join(shown(plan["mean"]["cost"]) for plan in plans) in text(page, "plans")
    assert "First stage alone " + " ".join(shown(plan["first_stage_cost"]) for plan in plans) in text(page, "plans")
    assert text(page, "robust").count("Total load (kW)") == 2
    assert f"2 {robust.summary['peak_load_kw']:.0f}" in text(page, "years")
    assert "Year 2. The whole series" in text(page, "dispatch")
    assert not re.search(r"worst_case|real_year|\bnan\b|None", text(page))


def test_a_plan_that_fails_has_no_cost(robust):
    plans = deepcopy(robust.summary["robust"]["comparison"])
    plans["deterministic"]["worst"]["cost"] = plans["deterministic"]["sampled"][0]["cost"] = None
    section = text(render_report(changed(robust, {"comparison": plans})), "robust")
    assert "the deterministic plan cannot meet the load" in section
    assert re.search(r"Average cost \S+ fails Highest cost \S+ fails Samples that fail 0 1", section)
    del plans["deterministic"]
    assert "Deterministic" not in text(render_report(changed(robust, {"comparison": plans})), "robust")


def test_an_unproven_cost_is_not_called_a_bound(robust):
    nothing = {"upper_bound": None, "rounds": [], "comparison": None}
    given = changed(robust, nothing, status="evaluated", gap=None, lower_bound=None)
    assert "not a bound" in text(render_report(given), "answer")
    assert "no bound" in headlines(given.summary)[0]
    assert comparison_row(given.summary)["first_stage_cost"] is None


def test_without_a_horizon_the_bounds_are_annual(robust):
    annual = changed(robust, {"upper_bound": 1234.0, "worst_days": robust.summary["robust"]["worst_days"][:1]})
    annual.summary["horizon"] = annual.summary["study"]["horizon"] = None
    del annual.summary["net_present_cost"]
    assert "Annual cost 1,234 no scenario is worse" in text(render_report(annual), "answer")
    assert "1,234 a year in the worst case" in headlines(annual.summary)[0]


def test_early_rounds_do_not_flatten_the_last():
    chart = bounds_chart(
        [ShownIteration(1, -900, None), ShownIteration(2, 95, 5_000), ShownIteration(3, 99, 101)], "cost"
    )
    assert (chart.y_ticks[0].label, chart.y_ticks[-1].label) == ("94", "102")
    assert all(0 <= float(at) <= SIZE for layer in chart.layers for at in re.findall(r"-?[\d.]+", layer.path))


def test_a_sweep_compares_present_values(robust):
    row, found = comparison_row(robust.summary), robust.summary["robust"]
    assert row["first_stage_cost"] == found["comparison"]["robust"]["first_stage_cost"]
    assert (row["rounds"], row["gap"]) == (len(found["rounds"]), robust.summary["gap"])
    table = pd.DataFrame([row | {"budget": 0.1}, {"budget": 0.2, "status": "no_plan"}])
    (axes,) = _cost_figure(table, ["budget"]).axes
    assert axes.get_ylabel() == "Net present cost"
    assert [line.get_ydata()[0] for line in axes.lines] == [row["net_present_cost"], found["worst_found_as_checked"]]


def test_years_side_by_side_are_not_drawn_as_one_series(tmp_path):
    design = [{"technology": "diesel", "kw": 400}]
    operation = ShownDispatch.of(plan_site(tmp_path, 59, 4, design=design, horizon=HORIZON))
    months = energy_chart(operation)
    assert [tick.label for tick in months.x_ticks] == ["Jan", "Feb"]
    january_mwh = 1.2 * 6 * operation.load.iloc[: 31 * 4].sum() / 1e3  # the mean of the two years
    height = float(re.match(r"M\S+ (\d+)", months.layers[-1].path)[1])
    assert np.isclose(float(months.y_ticks[-1].label) * (1 - height / SIZE), january_mwh, rtol=0.01)
    assert dispatch_charts(operation)[0][0].title == "Year 2. The week of the peak load, from 22 February"


def test_typical_days_over_years(tmp_path):
    keys = {"technologies": {"diesel": DIESEL}, "typical_days": 2, "verify": "none", "horizon": HORIZON}
    result = plan_site(tmp_path, 6, 4, **keys)
    summary = result.summary
    assert "Year 2. The typical days" in text(render_report(result), "dispatch")

    # Had they been verified, their annual bound would stand beside an annual one.
    summary["study"]["verify"] = "report"
    bounds = summary["planning"]["lower_bound"], summary["lower_bound"] / summary["horizon"]["present_worth"]
    assert "Lower bound on it " + " ".join(map(shown, bounds)) in text(render_report(result), "checks")


@pytest.mark.slow
def test_the_report_and_its_figures_in_a_browser(robust, tmp_path):
    figures = robust.figures()
    assert list(figures) == ["network", "worst_days", "bounds", "energy_by_year", "dispatch"]
    with reading(tmp_path) as reader:
        reader.check_report(render_report(robust))
        reader.check_figures(figures)
