"""The report says what the result says, on its own and in a browser."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from browser import reading

import pypsa_mgplan as mg
from pypsa_mgplan.report.figures.diagram import VOLTAGE_COLOURS, one_line_diagram
from pypsa_mgplan.report.figures.dispatch import ShownDispatch, dispatch_charts, energy_chart
from pypsa_mgplan.report.figures.layout import lay_out
from pypsa_mgplan.report.render import render_report

HOSTILE = '</script><b id="x">&\''
DIESEL = {"kind": "dispatchable", "capex_per_kw": 300, "lifetime": 10, "cost_per_kwh": 0.3}
PV = {"kind": "renewable", "capex_per_kw": 900, "lifetime": 20}
BATTERY = {"kind": "storage", "hours": 4, "capex_per_kwh": 100, "lifetime": 15}


def write_profiles(folder, days, steps_per_day=24):
    day = np.arange(days * steps_per_day) / steps_per_day
    times = pd.date_range("2021-01-01", periods=len(day), freq=pd.Timedelta(days=1) / steps_per_day, name="time")
    table = pd.DataFrame({"load": 100 + day + 20 * np.sin(2 * np.pi * day), "pv": -np.cos(2 * np.pi * day)}, times)
    table.clip(lower=0).to_csv(folder / "profiles.csv")
    return folder / "profiles.csv"


def plan_feeder(folder):
    """grid - a - b - HOSTILE, with a spur from a. Buses a (100 kW) and HOSTILE (150 kW) are critical."""
    n = pypsa.Network(name=HOSTILE)
    n.add("Bus", ["head", "a", "b", HOSTILE, "spur"], v_nom=11.0)
    ends = {"bus0": ["head", "a", "b", "a"], "bus1": ["a", "b", HOSTILE, "spur"]}
    n.add("Line", ["in", "a-b", HOSTILE, "a-spur"], **ends, r=4.0, x=2.0, s_nom=5.0)
    n.add("Load", ["a", "far", "spur"], bus=["a", HOSTILE, "spur"], p_set=[0.1, 0.15, 0.05], q_set=0.02)
    return mg.plan(
        n,
        profiles=write_profiles(folder, 1),
        grid={"bus": "head", "capacity_kw": 1000, "buy_per_kwh": 0.1},
        technologies={"diesel": DIESEL | {"unit_kw": 200, "max_units": 3}},
        islanding={"critical_buses": ["a", HOSTILE], "max_islands": 2},
    )


def plan_site(folder, days, steps_per_day=24, **keys):
    (folder / "study.yaml").write_text("profiles: profiles.csv")
    write_profiles(folder, days, steps_per_day)
    technologies = {"diesel": DIESEL, "pv": PV, "battery": BATTERY}
    return mg.run(folder / "study.yaml", overrides={"technologies": technologies, **keys})


def text(page, element=None):
    """What a reader sees of the page, or of the section or box with that id."""
    if element:
        page = re.search(rf'<(\w+) id="{element}".*?</\1>', page, re.S)[0]
    page = re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.S)
    return " ".join(html.unescape(page).split())


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    return plan_feeder(tmp_path_factory.mktemp("feeder"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return plan_site(tmp_path_factory.mktemp("site"), 6, typical_days=3, verify="none")


@pytest.fixture(scope="module")
def page(feeder):
    return render_report(feeder)


@pytest.fixture(scope="module")
def figures(feeder):
    return feeder.figures()


def test_the_figures_are_those_of_the_summary(feeder, page):
    summary, answer = feeder.summary, text(page, "answer")
    assert f"It passes all {len(summary['checks'])} checks" in answer
    assert f"Annual cost {summary['annual_cost']:,.0f}" in answer
    assert f"Lower bound {summary['lower_bound']:,.0f}" in answer
    assert f"Grid exchange {100 * summary['exchange_share']:.1f} %" in answer
    assert "The grid connection is 1,000 kW, at bus head." in answer
    assert "Investment 120,000" in answer
    assert "diesel 400 200 kW at each of buses" in answer
    assert f"Business as usual {summary['business_as_usual']['annual_cost']:,.0f}" in text(page, "costs")
    assert "payback" not in text(page, "costs")  # the diesels never run, so they save nothing
    assert f"Cost of the guarantee {summary['cost_of_guarantee']['annual_cost']:,.0f}" in text(page, "islanding")
    for verdict in (summary["checks"] | summary["observations"]).values():
        assert verdict["finding"] in text(page, "checks")


def test_names_stay_text(page):
    assert "<b id=" not in page
    assert page.count("</script>") == page.count("<script")
    assert f"Bus {HOSTILE}" in text(page, "feeder")


def test_the_page_refers_to_nothing_outside_itself(page):
    assert not re.search(r"https?:|\bsrc=|url\(|@import", page)
    assert all(target.startswith(("#", "data:")) for target in re.findall(r'href="(.*?)"', page))


@pytest.mark.parametrize(
    ("status", "words"),
    [("feasible", "not proven to be the cheapest"), ("gap_not_reached", "stopped early"), ("evaluated", "as given")],
)
def test_only_an_optimal_plan_is_called_optimal(feeder, status, words):
    changes = {"status": status, "gap": None, "lower_bound": None, "cost_of_guarantee": None, "planning": None}
    page = render_report(replace(feeder, summary=feeder.summary | changes))
    assert words in text(page, "status")
    assert "optimal" not in text(page)


def test_a_failed_check_comes_first(feeder):
    checks = feeder.summary["checks"] | {"balance": {"passed": False, "finding": "Supply misses the load."}}
    page = render_report(replace(feeder, summary=feeder.summary | {"status": "check_failed", "checks": checks}))
    assert re.fullmatch(r"This plan fails a check\..* Power balance\. Supply misses the load\.", text(page, "status"))
    assert text(page, "checks").startswith("What was checked Failed Power balance")


def test_a_bus_is_coloured_by_the_voltage_nearest_to_a_limit(feeder):
    n = feeder.network.copy()
    n.buses = n.buses.drop(columns=["v_min_pu", "v_max_pu"])  # as in a result of the first release
    n.buses_t.v_mag_pu.loc[:, :] = 1.001
    n.buses_t.v_mag_pu.loc[n.snapshots[3], ["a", "b", "spur"]] = [0.949, 0.95, 1.051]
    colours = {bus.name: bus.colour for bus in one_line_diagram(replace(feeder, network=n)).buses}
    assert [VOLTAGE_COLOURS.index(colours[bus]) for bus in ("a", "b", "head", "spur")] == [0, 1, 6, 11]


def test_a_deep_meshed_feeder_gives_each_bus_its_own_place():
    size, random = 5_000, np.random.default_rng(0)
    buses = np.arange(1, size)
    tree = np.column_stack([(buses - random.choice([1, 1, 1, 2, 9], size - 1)).clip(0), buses])
    ends = np.vstack([tree, [[10, 4_000], [20, 20]]])
    closed = np.arange(len(ends)) != 4_500
    layout = lay_out(pd.DataFrame(0.0, range(size), ["x", "y"]), ends, closed, 0, np.zeros(size, bool))
    assert len(np.unique(layout.xy.round(), axis=0)) == size


def test_coordinates_are_drawn_north_up_and_true_to_shape():
    buses = pd.DataFrame({"x": [10, 10.02, 10, 0], "y": [60, 60, 60.01, 0]})
    layout = lay_out(buses, np.array([[0, 1], [0, 2], [2, 3]]), np.ones(3, bool), 0, np.zeros(4, bool))
    east, north, unplaced = layout.xy[1:] - layout.xy[0]
    assert north == pytest.approx([0, -east[0]], rel=1e-3)
    assert unplaced == pytest.approx(north)


def test_months_and_weeks_of_a_quarter_hourly_series(tmp_path):
    design = [{"technology": name, "kw": 200} for name in ("diesel", "pv", "battery")]
    operation = ShownDispatch.of(plan_site(tmp_path, 59, 96, design=design))
    assert operation.flows.sum(axis=1).to_numpy() == pytest.approx(operation.load.to_numpy(), abs=0.02)
    months = energy_chart(operation)
    assert [tick.label for tick in months.x_ticks] == ["Jan", "Feb"]
    assert (months.unit, months.y_ticks[-1].label) == ("MWh", "120")  # not weighted up to a year
    week, stored = dispatch_charts(operation)[0]
    assert week.title == "The week of the peak load, from 22 February 2021"
    assert [layer.label for layer in stored.layers] == ["battery"]


def test_typical_days_are_not_passed_off_as_dates(site):
    page = render_report(site)
    assert "optimal on the typical days" in text(page, "status")
    assert "not tested over the full year" in text(page, "status")
    assert "typical days" in text(page, "dispatch")
    assert not re.search("Jan|2021", text(page, "dispatch"))


def test_the_figures_are_the_reports_own(figures, page):
    assert list(figures) == ["network", "islands", "dispatch"]
    for figure in figures.values():
        drawn = re.findall(r"<figure.*?</figure>", figure.html, re.S)
        assert drawn and all(part in page for part in drawn)
        assert not re.search(r"https?:|<b id=|<footer|fails a check", figure.html)


def test_a_figure_of_a_failed_plan_says_so(site):
    failed = replace(site, summary=site.summary | {"status": "check_failed"}).figures()
    assert list(failed) == ["energy", "dispatch"]
    assert re.search("This plan fails a check.* Energy over the year", text(failed["energy"].html))


def test_a_result_read_again_saves_the_same_figures(feeder, figures, tmp_path):
    feeder.write(tmp_path)
    assert mg.read_result(tmp_path).figures() == figures
    figures["network"].save(str(tmp_path / "new" / "network.html"))
    assert (tmp_path / "new" / "network.html").read_text(encoding="utf-8") == figures["network"].html
    assert repr(figures["network"]) == "Figure(name='network')"
    with pytest.raises(mg.InputError, match=r"End the name in \.html"):
        figures["network"].save(tmp_path / "network.png")


@pytest.mark.slow
def test_a_reader_sees_a_site_and_splits_a_feeder_in_a_browser(site, page, figures, tmp_path):
    with reading(tmp_path) as reader:
        reader.check_report(render_report(site))
        assert re.search("Period 2021-01-01 .* Buses 1 Critical load none", reader.text("#understood"))
        tab = reader.check_report(page)
        assert "The study asks for this formation" in reader.text("#coverage")
        first = reader.text("#islands")
        assert f"buses {HOSTILE} Units diesel 200 kW Critical load 150 kW, 20 kvar Margin 50 kW, 130 kvar" in first
        assert "Critical load 100 kW, 20 kvar Margin 100 kW, 130 kvar" in first
        assert "AC voltage" in first
        tab.locator("#explorer .branch").nth(3).dispatch_event("click")  # the spur
        assert "more than the guarantee covers: there are 3 parts" in reader.text("#coverage")
        assert "Dead section Buses spur" in reader.text("#islands")
        reader.check_figures(figures)
