"""The files of a Pareto plan say what its result says, on their own and in a browser."""

import html
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from browser import reading

import pypsa_mgplan as mg
from pypsa_mgplan.report.console import headlines
from pypsa_mgplan.report.figures.clusters import NEW_LINE
from pypsa_mgplan.report.figures.front import RAMP, axes_of
from pypsa_mgplan.report.render import render_report
from pypsa_mgplan.results.sweep import comparison_row

HOSTILE = "</script><b>&"
PROFILES = Path(mg.__file__).parent / "examples" / "year.csv"


def plan_chain(verify="repair", **pareto):
    """Five buses in a row, without coordinates. The one candidate line closes the only possible loop."""
    n, buses = pypsa.Network(name=HOSTILE), ["head", "a", "b", "c", HOSTILE]
    n.add("Bus", buses, v_nom=11.0)
    n.add("Line", list("1234"), bus0=buses[:-1], bus1=buses[1:], r=1.0, x=0.5, s_nom=5.0, length=1.0)
    n.add("Load", buses[1:], bus=buses[1:], p_set=0.1, q_set=0.02)
    return mg.plan(
        n,
        profiles=PROFILES,
        verify=verify,
        grid={"bus": "head", "buy_per_kwh": 0.1, "sell_per_kwh": 0.04},
        technologies={
            "engine": {"kind": "dispatchable", "capex_per_kw": 900, "lifetime": 20, "cost_per_kwh": 0.09},
            "battery": {"kind": "storage", "hours": 2, "capex_per_kwh": 300, "lifetime": 12},
        },
        pareto={
            "population": 8,
            "generations": 2,
            "units": {
                "engine": {"count": 1, "min_kw": 600, "max_kw": 900},
                "battery": {"count": 1, "min_kw": 10, "max_kw": 50},
            },
            "lines": {"candidates": [{"bus0": "head", "bus1": HOSTILE, "length_km": 2}]},
            "markets": {"spinning": {"price_per_kwh": 0.002}},
        }
        | pareto,
    )


def text(page, element):
    found = re.search(rf'<(\w+)[^>]* id="{element}".*?</\1>', page, re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", found.group())).split())


def with_summary(result, **changes):
    return replace(result, summary=result.summary | changes)


@pytest.fixture(scope="module")
def result():
    return plan_chain()


@pytest.fixture(scope="module")
def page(result):
    return render_report(result)


def test_the_front_is_written_and_goes_with_its_result(result, tmp_path, monkeypatch):
    (tmp_path / "search.npz").write_bytes(b"kept")
    result.write(tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "pareto.csv"), result.front, check_dtype=False)
    figures = mg.read_result(tmp_path).figures()
    assert (list(figures), figures) == (["front", "network"], result.figures())
    monkeypatch.setattr("pypsa_mgplan.results.files.render_report", lambda result: "")
    replace(with_summary(result), front=None).write(tmp_path)
    assert not (tmp_path / "pareto.csv").exists()
    assert (tmp_path / "search.npz").read_bytes() == b"kept"


def test_the_report_gives_the_chosen_plan_and_claims_no_optimum(result, page):
    chosen, answer = result.front[result.front.chosen].iloc[0], text(page, "answer")
    assert f"Residual power {chosen.residual_kw:,.0f} kW" in answer
    assert f"Losses {chosen.losses_kw:.2f} kW" in answer
    assert f"Annual cost {chosen.annual_cost:,.0f}" in answer
    assert "residual power 63.7 % , losses 10.5 % , annual cost 25.8 %" in answer
    assert "consistency ratio is 0.033" in answer
    assert not re.search("optimal|bound", text(page, "answer") + text(page, "front"))
    assert f"{-result.summary['costs']['spinning']['running']:,.0f} Total" in text(page, "markets")
    assert "fresh draws" in text(page, "checks")
    assert HOSTILE not in page
    assert "://" not in page


def test_the_front_and_the_topology_are_drawn_without_a_script(result, page):
    assert page.count("<title>Point ") == len(result.front) > 1
    assert f"--set pareto.point={result.summary['pareto']['point']}" in text(page, "point")
    assert "Schematic" in text(page, "feeder")
    assert text(page, "new-lines").endswith(f"head {HOSTILE} 2.00")
    assert page.count(f'color="{NEW_LINE}"><title>') == page.count("<title>Cluster ") == 1


def test_the_best_point_is_the_darkest_whichever_way_is_better():
    axes = axes_of(pd.DataFrame({"residual_kw": [1, 2], "losses_kw": [1, 2], "annual_cost": [-5e4, 5e4]}))
    assert axes["residual_kw"].colours == [RAMP[0], RAMP[-1]]
    assert axes["losses_kw"].colours == axes["annual_cost"].colours == [RAMP[-1], RAMP[0]]
    assert all(0 < axis.places[0] < axis.places[1] < 100 for axis in axes.values())


def test_one_unverified_point_on_a_fixed_feeder():
    result = plan_chain("none", topology="fixed")
    result = with_summary(result, pareto=result.summary["pareto"] | {"points": 1})
    page = render_report(replace(result, front=result.front[result.front.chosen]))
    assert "It passes all 7 checks. It is the only point" in text(page, "status")
    assert "Only the topology was checked" in text(page, "checks")
    assert text(page, "opened") == "No line is built. No line is opened."
    assert not re.search(r"\bnan\b", page, re.IGNORECASE)


def test_failures_and_repairs_are_told(result):
    checks = result.summary["checks"] | {"clusters_ac": {"passed": False, "finding": "Too low."}}
    failed = render_report(with_summary(result, status="check_failed", checks=checks))
    assert "Do not build it as it stands. AC power flow, by cluster. Too low." in text(failed, "status")
    repaired = render_report(with_summary(result, planning={"repairs": ["point 2 failed limits"]}))
    assert "among those that pass" in text(repaired, "status")
    assert "passed over. Point 2 failed limits." in text(repaired, "checks")


def test_headlines_and_the_comparison_name_the_point(result):
    pareto, row = result.summary["pareto"], comparison_row(result.summary)
    assert f"Front: point {pareto['point']} of {len(result.front)} found" in headlines(result.summary)[2]
    assert (row["residual_kw"], row["losses_kw"]) == (pareto["residual_kw"], pareto["losses_kw"])


@pytest.mark.slow
def test_a_reader_swaps_the_axes_and_clicks_a_point_in_a_browser(result, page, tmp_path):
    with reading(tmp_path) as reader:
        tab = reader.check_report(page)
        tab.select_option("#front-x", "residual_kw")
        tab.locator("#dots circle").first.click(force=True)  # another point may lie over it
        assert reader.text("#x-title").startswith("Residual power")
        assert reader.text("#y-title").startswith("Annual cost")
        assert f"Annual cost {result.front.annual_cost[0]:,.0f}" in reader.text("#point")
        assert reader.text("#point code") == "--set pareto.point=1"
        reader.check_figures(result.figures())
