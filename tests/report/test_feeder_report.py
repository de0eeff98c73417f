"""The report of a real feeder: phases, a boundary, existing violations, checks that did not run, and a crowded map."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from browser import reading
from test_report import HOSTILE, plan_feeder, text

from pypsa_mgplan.report.figures.diagram import VOLTAGE_COLOURS, one_line_diagram
from pypsa_mgplan.report.figures.dispatch import ShownDispatch
from pypsa_mgplan.report.render import render_report

UNCHECKED = {"passed": False, "checked": False, "finding": "The time ran out."}


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    return plan_feeder(tmp_path_factory.mktemp("feeder"))


@pytest.fixture(scope="module")
def crowded(feeder):
    """The same plan behind a boundary, with 100 laterals of 25 poles from bus b, and a house at each pole."""
    n = feeder.network.copy()
    n.buses["x"], n.buses["y"], n.buses["phases"] = [-2e3, -1e3, 0, 1e3, -1e3], [1, 1, 1, 1, 500], "abc"
    lateral, pole = np.divmod(np.arange(2_500), 25)
    poles, houses = (pd.Index([f"{kind}{k}" for k in range(2_500)]) for kind in ("pole", "house"))
    xy, phases = 100 * (pole + 8) * np.exp(2j * np.pi * (lateral + 0.5) / 100), np.array(list("abc"))[lateral % 3]
    n.add("Bus", poles, v_nom=11.0, x=xy.real, y=xy.imag, phases=phases)
    n.add("Bus", houses, v_nom=0.4, phases=phases)
    n.add("Line", poles, bus0=np.where(pole == 0, "b", np.roll(poles, 1)), bus1=poles, x=0.1)
    n.add("Transformer", houses, bus0=poles, bus1=houses, x=0.02, s_nom=0.025)
    n.buses["outside"] = n.buses.index == "head"
    n.buses["v_min_pu"], n.buses["v_max_pu"] = np.where(n.buses.index == "house30", 0.94, 0.99), 1.0
    n.lines["max_loading"], n.transformers["max_loading"] = 0.25, np.where(houses == "house7", 1.2, 0.6)
    return replace(feeder, network=n, summary=feeder.summary | {"study": feeder.summary["study"] | {"boundary": "in"}})


def page_with(result, checks=(), **keys):
    summary = result.summary | {"checks": result.summary["checks"] | dict(checks)} | keys
    return render_report(replace(result, summary=summary))


def test_a_check_that_did_not_run_is_neither_passed_nor_failed(feeder):
    missing = dict.fromkeys(["islanding", "outages", "opendss"], UNCHECKED)
    dropped = {"business_as_usual": None, "lower_bound": None, "gap": None, "cost_of_guarantee": None}
    page = page_with(feeder, missing, status="check_failed", **dropped)
    assert "Not checked: Islands; Outages; OpenDSS by phase, connected." in text(page, "status")
    assert "Not checked Islands The time ran out." in text(page, "checks")
    assert "<title>NOT FULLY CHECKED" in page
    assert not any(words in text(page) for words in ("fails a check", "Failed", "passes all"))

    failed = missing | {"siting": {"passed": False, "finding": "A unit is too small."}}
    status = text(page_with(feeder, failed, status="check_failed"), "status")
    assert "Sites and sizes. A unit is too small. Not checked: Islands;" in status


def test_the_balanced_flow_is_told_apart_from_opendss(feeder):
    page = page_with(feeder, {"opendss": {"passed": True, "finding": "It holds.", "steps": 10, "of_steps": 24}})
    assert "Balanced AC power flow, connected" in text(page, "checks")
    assert "Worst voltage on any phase" in text(page, "feeder")
    assert "the 10 steps, of 24, that OpenDSS solved" in text(page, "feeder")


def test_existing_violations_are_counted_and_the_worst_listed(feeder):
    worst = {"kind": "overload", "element": HOSTILE, "value": 1.31, "time": "1 Jan 18:00", "tolerated": False}
    rest = [worst | {"kind": "undervoltage", "element": "m.1", "value": 0.9421, "tolerated": True}] * 2_000
    today = {"policy": "default", "count": 2_001, "tolerated": 2_000, "violations": [worst, *rest]}
    page = page_with(feeder, existing_violations=today)
    said = text(page, "today")
    assert "2,001 violations of its limits: 1 overload, 2,000 undervoltages." in said
    assert "tolerates 2,000" in said and "must fix 1." in said and "The worst 50, of 2,001" in said
    assert f"{HOSTILE} overload 131.0 % 1 Jan 18:00 to be fixed m.1 undervoltage 0.9421 pu" in said
    assert said.count("m.1") == 49 and "<b id=" not in page
    assert "tolerates 2,000 such violations" in text(page, "status")


def test_loads_outside_the_boundary_are_not_the_microgrids(feeder):
    n = feeder.network.copy()
    n.loads["outside"] = n.loads.index == "spur"
    assert ShownDispatch.of(replace(feeder, network=n)).load.max() == pytest.approx(250)


def test_a_crowded_map_ranks_its_branches_and_marks_few_buses(crowded):
    diagram = one_line_diagram(crowded)
    branches = {branch.name: branch for branch in diagram.branches}
    assert diagram.geographic
    drawn = [(branches[name].tier, branches[name].phases) for name in ("a-b", "pole25", "house50")]
    assert drawn == [("trunk", "abc"), ("lateral", "b"), ("secondary", "c")]
    assert [name for name, branch in branches.items() if branch.boundary] == ["in"]
    assert [name for name, branch in branches.items() if branch.loading_band == 3] == ["house7"]
    assert [name for name, branch in branches.items() if branch.colour == VOLTAGE_COLOURS[0]] == ["house30"]
    assert {bus.name for bus in diagram.buses if bus.marked} <= {"head", "a", "b", HOSTILE, "house30"}


@pytest.mark.slow
def test_a_reader_finds_a_bus_and_splits_a_crowded_feeder_in_a_browser(crowded, tmp_path):
    page = render_report(crowded)
    assert len(page) < 2e6 and "<b id=" not in page
    with reading(tmp_path) as reader:
        tab = reader.check_report(page)
        tab.select_option("[name=colour]", "phase")
        colours = "shapes => new Set(shapes.map((shape) => getComputedStyle(shape).color)).size"
        assert tab.eval_on_selector_all("#feeder .sheet .lateral", colours) == 3

        tab.fill("[name=bus]", "POLE30")
        tab.press("[name=bus]", "Enter")
        tab.hover("#feeder .sheet")
        assert "(b): 0.9900 to 1.0000 pu" in reader.text("#feeder .readout")

        assert "The study asks for this formation" in reader.text("#coverage")
        spur = tab.locator("#explorer .branch", has_text="Line a-spur")
        spur.scroll_into_view_if_needed()
        box = spur.bounding_box()
        tab.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] * 0.9)
        assert "a-spur" in reader.text("#coverage")
        assert "Dead section Buses spur" in reader.text("#islands") and "head" not in reader.text("#islands")
        reader.check_figures(crowded.figures())
