"""Selling above the buying price, negative prices, a limit on exports and no load, against an integer program."""

import numpy as np
import pytest
from conftest import chain, problem_of
from scipy.optimize import Bounds, LinearConstraint, milp

import pypsa_mgplan as mg
from pypsa_mgplan.checks.requirements import audit_requirements
from pypsa_mgplan.checks.schedule import audit_schedule
from pypsa_mgplan.report.render import render_report

PV = {"kind": "renewable", "capex_per_kw": 2000, "max_kw": 100}
BATTERY = {"kind": "storage", "hours": 2, "capex_per_kw": 1000, "efficiency": 0.9, "max_kw": 40}
GRID = {"buy_per_kwh": "buy", "sell_per_kwh": "sell", "capacity_kw": 150}
KEYS = {"technologies": {"pv": PV, "battery": BATTERY}, "grid": GRID, "discount_rate": 0}


def day(seed, steps=12):
    rng = np.random.default_rng(seed)
    buy = rng.uniform(-0.1, 0.25, steps)
    sun = np.sin(np.linspace(0, np.pi, steps)) ** 2
    return {"load": rng.uniform(10, 40, steps), "pv": sun, "buy": buy, "sell": buy + rng.uniform(-0.1, 0.1, steps)}


def integer_optimum(table):
    """Columns: PV and battery kW, then by step PV, import, export, charge, discharge, level and two directions."""
    count = len(table["load"])
    eye, sun, one = np.eye(count), table["pv"][:, None], np.ones((count, 1))

    def rows(sizes=(0, 0), **blocks):
        names = ("pv", "buy", "sell", "into", "out", "level", "selling", "giving")
        return np.hstack([sizes[0] * sun, sizes[1] * one, *(blocks.get(name, 0 * eye) for name in names)])

    equal = [
        (rows(pv=eye, buy=eye, sell=-eye, into=-eye, out=eye), table["load"]),
        (rows(level=eye - np.roll(eye, 1, axis=0), into=-0.9 * eye, out=eye / 0.9), 0),
    ]
    at_most = [
        *((rows(sizes, **{name: eye}), 0) for name, sizes in {"pv": (-1, 0), "into": (0, -1), "out": (0, -1)}.items()),
        (rows((0, -2), level=eye), 0),
        *((rows(buy=eye, selling=150 * eye), 150), (rows(sell=eye, selling=-150 * eye), 0)),
        *((rows(into=eye, giving=40 * eye), 40), (rows(out=eye, giving=-40 * eye), 0)),
    ]
    cost = rows(buy=np.diag(table["buy"]), sell=-np.diag(table["sell"])).sum(axis=0) * 8760 / count
    cost[:2] = 100, 50
    binary = np.arange(len(cost)) >= 2 + 6 * count
    upper = np.append([100, 40], np.where(binary, 1, np.inf)[2:])
    constraints = [LinearConstraint(a, b, b) for a, b in equal] + [LinearConstraint(a, ub=b) for a, b in at_most]
    return milp(cost, constraints=constraints, integrality=binary, bounds=Bounds(0, upper)).fun


@pytest.mark.parametrize("seed", range(2))
def test_a_short_series_is_planned_exactly(run, seed):
    summary = run(profiles=day(seed), **KEYS).summary
    assert summary["status"] == "optimal" and summary["annual_cost"] == pytest.approx(
        integer_optimum(day(seed)), rel=3e-4
    )


def test_a_long_series_runs_one_way_and_its_bound_is_true(run):
    """Any plan for the day serves the series that repeats it, so the day's optimum is at least the series' own."""
    optimum = integer_optimum(day(0))
    summary = run(profiles={name: np.tile(values, 90) for name, values in day(0).items()}, **KEYS).summary
    assert summary["status"] in ("optimal", "feasible") and summary["checks"]["one_way"]["passed"]
    assert summary["lower_bound"] <= optimum and summary["annual_cost"] <= optimum + 0.02 * abs(optimum)


def test_on_a_feeder_and_under_a_rule(run):
    keys = KEYS | {"profiles": day(1, 24), "peak_load_kw": 40, "grid": GRID | {"max_export_kw": 30}}
    for more in ({"network": chain([0, 40], r=0.05)}, {"controller": "cycle_charging"}):
        result = run(**keys, **more)
        assert result.passed and result.summary["lower_bound"] <= result.summary["annual_cost"]
        assert result.summary["checks"]["export"]["value"] == pytest.approx(30, abs=0.1)


def test_a_plant_with_no_load_sells_up_to_its_limit_and_a_plan_past_it_is_rejected(write):
    pv = {"kind": "renewable", "capex_per_kw": 1000}
    grid = {"sell_per_kwh": 0.1, "max_export_kw": 100}
    path = write({"load": [0, 0, 0], "pv": [0, 0.5, 1]}, technologies={"pv": pv}, grid=grid, discount_rate=0)
    result = mg.run(path)
    assert result.summary["annual_cost"] == pytest.approx(200 * 50 - 2920 * 200 * 0.1)
    assert result.summary["exchange_share"] is None and "nan" not in render_report(result).partition("<main")[2].split()

    problem, n = problem_of(path)[0], result.network
    n.generators_t.p.iloc[2, n.generators.index.get_indexer(["grid export", "grid import"])] = -0.12, 0.02
    assert (
        not audit_requirements(problem, n)["export"]["passed"] and not audit_schedule(problem, n)["one_way"]["passed"]
    )


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"uncertainty": {"load": {"band": 0.1}}}, "uncertainty does not combine with a selling price above"),
        ({"profiles": day(0) | {"load": 0}, "exchange": {"max_share": 1}}, "is a share of the load, and there is none"),
        ({"profiles": day(0) | {"load": 0}, "grid": {}}, "is 0 throughout.* needs grid.sell_per_kwh"),
    ],
)
def test_refusals(run, keys, refusal):
    with pytest.raises(mg.InputError, match=refusal):
        run(**{"profiles": day(0, 24)} | KEYS | keys)
