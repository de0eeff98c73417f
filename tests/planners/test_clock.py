"""A time-out or Ctrl-C keeps the best plan so far, and says what was not done."""

import signal
import time

import pytest
from conftest import chain

import pypsa_mgplan as mg
from pypsa_mgplan import clock
from pypsa_mgplan.planners.least_cost import planner

DIESEL = {"kind": "dispatchable", "capex_per_kw": 100, "lifetime": 10, "cost_per_kwh": 0.3}


@pytest.fixture
def stopped(write, tmp_path, monkeypatch):
    """The result on disk of a run in which `stop` is called just before a stage."""

    def stopped(stage, stop):
        work = getattr(planner, stage)
        monkeypatch.setattr(planner, stage, lambda *arguments: (stop(), work(*arguments))[1])
        keys = {"technologies": {"diesel": DIESEL}, "islanding": {"critical_buses": ["2"]}, "typical_days": 1}
        mg.run(write({"load": [1.0, 0.5] * 24}, chain([0, 10, 20], r=0.01), peak_days=0, **keys), tmp_path / "out")
        return mg.read_result(tmp_path / "out")

    return stopped


@pytest.fixture
def time_out(monkeypatch):
    later = type("Clock", (), {"monotonic": staticmethod(lambda: time.monotonic() + 1e4)})
    return lambda: monkeypatch.setattr(clock, "time", later)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("why", ["solver.time_limit_s was reached", "the run was interrupted"])
def test_a_plan_with_no_time_for_its_checks_is_written_and_does_not_pass(stopped, time_out, why):
    result = stopped("checked", ctrl_c if "interrupted" in why else time_out)
    flow = result.summary["checks"]["ac_power_flow"]
    assert result.assets.kw.sum() >= 20 and not result.passed
    assert flow["checked"] is False and why in flow["finding"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_bound_and_the_comparisons_are_dropped_first(stopped, time_out):
    summary = stopped("lower_bound", time_out).summary
    assert summary["status"] == "feasible" and summary["lower_bound"] is None and summary["cost_of_guarantee"] is None
    assert "There is no lower bound on the cost, because solver.time_limit_s was reached." in summary["notes"]
