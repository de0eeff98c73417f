"""Each audit passes a good plan and rejects one that is spoilt in its own way."""

import pytest
import yaml
from conftest import plan_of, problem_of

from pypsa_mgplan.checks.schedule import audit_cost, audit_schedule
from pypsa_mgplan.model.assets import planned_network


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    (folder / "day.csv").write_text("load,pv\n100,0\n100,1\n150,1\n100,0\n")
    study = {
        "profiles": "day.csv",
        "grid": {"capacity_kw": 60, "buy_per_kwh": 0.1, "co2_kg_per_kwh": 0.5},
        "technologies": {
            "pv": {"kind": "renewable", "capex_per_kw": 500},
            "battery": {"kind": "storage", "hours": 2, "capex_per_kwh": 3000},
        },
        "exchange": {"max_share": 0.5, "min_renewable_share": 0.5},
        "emissions": {"max_t": 1e4},
        "unserved_per_kwh": 5,
        "max_unserved_share": 0.01,
        "min_firm_share": 0.1,
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    problem, plan = problem_of(folder / "study.yaml")[0], plan_of(folder / "study.yaml")
    return problem, planned_network(problem, plan.design, plan.schedule), plan.cost


def failures(problem, n):
    return {name for name, check in audit_schedule(problem, n).items() if not check["passed"]}


def test_the_good_plan_passes_every_audit(good):
    problem, n, cost = good
    assert len(audit_schedule(problem, n)) == 9
    assert not failures(problem, n)
    assert audit_cost(problem, n, cost, 1e-6)["passed"]
    assert not audit_cost(problem, n, cost * 0.99, 1e-4)["passed"]


@pytest.mark.parametrize(
    ("edits", "caught"),
    [
        ([("generators_t", "p", "pv", 1, -0.01)], "balance"),
        ([("generators_t", "p", "pv", 0, 0.01), ("generators_t", "p", "grid import", 0, -0.01)], "limits"),
        ([("generators_t", "p", "grid import", 1, 0.01), ("generators_t", "p", "grid export", 1, -0.01)], "one_way"),
        (
            [
                ("storage_units_t", "p_store", "battery", 0, 0.001),
                ("storage_units_t", "p_dispatch", "battery", 0, 0.001),
            ],
            "one_way",
        ),
        ([("storage_units_t", "state_of_charge", "battery", 0, 0.001)], "state_of_charge"),
        ([("generators_t", "p", "pv", 1, float("nan"))], "limits"),
    ],
)
def test_a_spoilt_dispatch_is_caught(good, edits, caught):
    problem, n = good[0], good[1].copy()
    for table, name, column, step, change in edits:
        getattr(n, table)[name].loc[n.snapshots[step], column] += change
    assert caught in failures(problem, n)


@pytest.mark.parametrize(
    ("check", "stricter"),
    [("exchange", 1.0), ("emissions", 1.0), ("unserved", -1.0), ("renewable_capacity", 9.0), ("firm_capacity", 9.0)],
)
def test_a_missed_requirement_is_caught(good, check, stricter):
    assert failures(good[0].with_limit(check, stricter), good[1]) == {check}
