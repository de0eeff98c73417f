"""Planning under uncertainty, against enumeration of the sets' vertices."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from conftest import STUDIES, chain, problem_of
from references import vertices
from scipy.optimize import linprog

import pypsa_mgplan as mg
from pypsa_mgplan.model.design import given_design
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.uncertainty import estimate
from pypsa_mgplan.planners.network.operation import Operation
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.planners.robust.ccg import robust_plan
from pypsa_mgplan.planners.robust.columns import sizes_of
from pypsa_mgplan.planners.robust.dispatch import Dispatch
from pypsa_mgplan.planners.robust.first_stage import capital_cost
from pypsa_mgplan.planners.robust.sets import uncertainty_of
from pypsa_mgplan.planners.robust.worst_case import run as run_year
from pypsa_mgplan.solvers.program import SolverOptions

ROBUST = STUDIES / "robust.yaml"


def every(key, value):
    return {f"uncertainty.{profile}.{key}": value for profile in ("load", "wind", "pv")}


def planned(path, overrides=None, gap=1e-4):
    uncertainty = uncertainty_of(*problem_of(path, **(overrides or {})), [])
    return uncertainty, robust_plan(uncertainty, SolverOptions(gap), ActiveSet())


@pytest.mark.parametrize(
    ("overrides", "cost", "kw"),
    [
        pytest.param(every("band", 0) | every("budget", 0), 3_124_778.48, [240, 450, 810], marks=pytest.mark.slow),
        pytest.param(every("budget", 0.1), 3_923_898.12, [300, 90, 810], marks=pytest.mark.slow),
        ({}, 4_576_196.11, [360, 180, 810]),
        pytest.param(every("budget", 0.3), 5_157_880.71, [360, 360, 990], marks=pytest.mark.slow),
    ],
)
def test_reference_optima(overrides, cost, kw):
    summary = mg.run(ROBUST, overrides=overrides).summary
    robust, plain = (summary["robust"]["comparison"][plan] for plan in ("robust", "deterministic"))
    assert summary["status"] == "optimal"
    assert summary["lower_bound"] - 0.01 <= cost <= summary["net_present_cost"] + 0.01 <= cost * (1 + 1e-4)
    assert [summary["capacity_kw"][name] for name in ("turbine", "wind", "pv")] == kw
    assert summary["robust"]["worst_found_as_checked"] == pytest.approx(summary["robust"]["worst_found"], rel=1e-6)
    assert max(sample["cost"] for sample in robust["sampled"]) <= summary["net_present_cost"] + 0.01
    assert plain["mean"]["cost"] == pytest.approx(3_124_778.48, rel=1e-4)
    assert plain["worst"]["cost"] >= 0.99 * summary["lower_bound"]


class Fork:
    """Bus 1 feeds buses 2 and 3, at 1 kV. A turbine may stand at either end, and wind at bus 2."""

    shape, wind, buy = np.array([1.0, 0.6]), np.array([0.5, 0.8]), 100.0
    paths = np.array([[1, 1, 1], [0, 1, 0], [0, 0, 1]])

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.load, self.tan, self.r = rng.uniform([0.1, 0.1, 0.05], [0.3, 0.8, 0.15], (3, 3)).T
        self.retail, self.budget = [0.0, 350.0, 200.0][seed % 3], rng.uniform(0.05, 0.3)

    def study(self, write):
        turbine = {
            "kind": "dispatchable",
            "cost_per_kwh": 0.4,
            "kvar_per_kw": 0.2,
            "buses": [2, 3],
            "capex_per_kw": 1500,
        }
        wind = {"kind": "renewable", "buses": [2], "capex_per_kw": 4000, "unit_kw": 500, "max_units": 1}
        return write(
            network={
                "buses": {"name": range(4), "v_nom": 1.0},
                "lines": {
                    "name": list("abc"),
                    "bus0": [0, 1, 1],
                    "bus1": [1, 2, 3],
                    "r": self.r,
                    "x": self.r / 2,
                    "s_nom": 99,
                },
                "loads": {"name": [1, 2, 3], "bus": [1, 2, 3], "p_set": self.load, "q_set": self.load * self.tan},
            },
            profiles={"load": self.shape, "wind": self.wind},
            technologies={"turbine": turbine | {"unit_kw": 150, "max_units": 2}, "wind": wind},
            grid={"bus": 0, "buy_per_kwh": 0.1, "sell_per_kwh": 0.05},
            uncertainty={name: {"band": 0.4, "budget": self.budget} for name in ("load", "wind")},
            retail_per_kwh=self.retail / 1e3,
            unserved_per_kwh=1,
            discount_rate=0,
            verify="none",
        )

    def hour(self, turbines, wind, load):
        """Turbines' P and Q, wind, shedding, import, export."""
        at_ends = np.eye(3)[:, 1:]
        p = np.hstack([at_ends, 0 * at_ends, at_ends[:, :1], np.eye(3), np.zeros((3, 2))])
        q = np.hstack([0 * at_ends, at_ends, np.zeros((3, 1)), np.diag(self.tan), np.zeros((3, 2))])
        rise = 2 * self.paths.T @ np.diag(self.r) @ self.paths
        v_sq = 1 - rise @ (load + load * self.tan / 2)
        limits = [
            *((0, mw) for mw in turbines),
            *((-0.2 * mw, 0.2 * mw) for mw in turbines),
            (0, wind),
            *((0, mw) for mw in load),
        ]
        cost = [400, 400, 0, 0, 0, *[1000 + self.retail] * 3, self.buy, -50]
        rows, headroom = np.vstack([rise @ (p + q / 2), -rise @ (p + q / 2)]), np.append(1.05**2 - v_sq, v_sq - 0.95**2)
        balance = p.sum(axis=0) + np.append(np.zeros(8), [1, -1])
        return (
            linprog(cost, rows, headroom, [balance], [load.sum()], [*limits, (0, None), (0, None)]).fun
            - self.retail * load.sum()
        )

    def worst(self, turbines, wind):
        @cache
        def dearest(step, mw):
            return max(
                self.hour(turbines, mw, load) for load in vertices(self.load * self.shape[step], 0.4, self.budget)
            )

        running = max(
            sum(dearest(*pair) for pair in enumerate(wind * day)) for day in vertices(self.wind, 0.4, self.budget)
        )
        return 4380 * running + (1500e3 * sum(turbines) + 4000e3 * wind) / 20


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 4))])
def test_a_feeder_whose_voltage_binds_against_every_vertex(write, seed):
    fork = Fork(seed)
    designs = product([(0, 0), (0.15, 0), (0, 0.15), (0.3, 0), (0.15, 0.15), (0, 0.3)], [0, 0.5])
    least = min(fork.worst(*design) for design in designs)
    _, plan = planned(fork.study(write))
    assert fork.hour((0, 0), 0, fork.load * 1.05) > (fork.buy - fork.retail) * 1.05 * fork.load.sum() + 1
    assert plan.lower - 1e-2 <= least <= plan.worst.bound + 1e-2
    assert plan.worst.bound == pytest.approx(least, rel=1.1e-4)


def small_site(write, **keys):
    technologies = {
        "turbine": {"kind": "dispatchable", "unit_kw": 20, "capex_per_kw": 3000, "cost_per_kwh": 0.3},
        "wind": {"kind": "renewable", "unit_kw": 60, "max_units": 4, "capex_per_kw": 3000},
    }
    return write(
        profiles={"load": [60, 100, 80], "wind": [0.6, 0.2, 0.5]},
        technologies=technologies | keys.pop("technologies", {}),
        grid={"buy_per_kwh": 0.15, "sell_per_kwh": 0.04, "capacity_kw": 70},
        uncertainty={"load": {"band": 0.1}, "wind": {"band": 0.4, "budget": 0.15}},
        **keys,
    )


@pytest.mark.parametrize(
    ("keys", "gap"),
    [
        ({"exchange": {"max_share": 0.15}}, 1e-3),
        ({"technologies": {"battery": {"kind": "storage", "hours": 2, "unit_kw": 10, "capex_per_kw": 300}}}, 0.3),
        ({"retail_per_kwh": 0.35, "unserved_per_kwh": 0.5, "fuel_weight": 1.2, "min_installed_share": 3}, 1e-4),
        (
            {
                "technologies": {
                    "pv": {
                        "kind": "renewable",
                        "profile": "wind",
                        "existing_kw": 300,
                        "curtailment_per_kwh": 0.1,
                        "max_kw": 0,
                    }
                }
            },
            1e-4,
        ),
    ],
    ids=["exchange", "storage", "retail", "curtailment"],
)
def test_no_vertex_costs_more_than_the_bound_or_breaks_a_requirement(write, keys, gap):
    uncertainty, plan = planned(small_site(write, **keys))
    dispatch, steps, worst = Dispatch(uncertainty), np.arange(3), plan.worst
    mean, sizes = uncertainty.mean(steps), sizes_of(uncertainty.problem, worst.design)
    runs = [
        run_year(
            dispatch, sizes, mean._replace(load=mean.load * np.c_[list(load)], weather=np.c_[wind / [0.6, 0.2, 0.5]])
        )
        for load in product([0.9, 1.1], repeat=3)
        for wind in vertices(np.array([0.6, 0.2, 0.5]), 0.4, 0.15)
    ]
    dearest = max(runs, key=lambda year: year.cost)
    assert not any(year.falls_short for year in runs)
    assert plan.lower - 1e-3 <= worst.capital + dearest.cost <= worst.bound + 1e-3
    assert worst.bound - plan.lower <= gap * abs(worst.bound)
    # The planner's own dispatch against PyPSA's.
    outcome = Operation(uncertainty.realised(dearest.scenario), worst.design).solve(SolverOptions(1e-7))
    assert outcome.cost == pytest.approx(worst.capital + dearest.cost, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_dispatch_kernel_costs_what_the_pypsa_model_does(write, seed):
    """On a random study, design and scenario. Odd seeds are feeders whose voltage binds."""
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    battery = {"kind": "storage", "hours": draw(1, 4), "efficiency": draw(0.8, 1), "min_soc": draw(0, 0.3)}
    technologies = {
        "turbine": {"kind": "dispatchable", "cost_per_kwh": draw(0.2, 0.4), "co2_kg_per_kwh": 0.7, "kvar_per_kw": 0.3},
        "wind": {"kind": "renewable", "cost_per_kwh": draw(0, 0.02), "om_per_kw_year": draw(0, 40)},
        "battery": battery | {"charge_ratio": draw(0.5, 1), "cost_per_kwh": draw(0, 0.02)},
    }
    path = write(
        {"load": rng.uniform(0.4, 1, 24), "wind": rng.uniform(0, 0.7, 24)},
        chain([0, 40, 60], r=0.4, q_share=0.3) if seed % 2 else None,
        technologies={name: keys | {"capex_per_kw": draw(500, 2000)} for name, keys in technologies.items()},
        grid={"buy_per_kwh": rng.uniform(0.1, 0.5, 24).tolist(), "sell_per_kwh": draw(0, 0.1), "fixed_per_month": 30},
        design=[{"technology": name, "kw": draw(60, 90), "bus": "2" if seed % 2 else None} for name in technologies],
        uncertainty={"load": {"band": 0.2}, "wind": {"band": 0.3}},
        exchange={"max_share": draw(0.1, 0.4)},
        emissions={"price_per_t": draw(0, 80)},
        peak_load_kw=100,
        unserved_per_kwh=draw(1, 2),
        retail_per_kwh=draw(0, 0.3),
        typical_days="all",
    )
    problem, study = problem_of(path)
    uncertainty = uncertainty_of(problem, study, [])
    design = given_design(uncertainty.problem, study, Inputs(study, path.parent))
    mean = uncertainty.mean(np.arange(24))
    scenario = mean._replace(
        load=mean.load * rng.uniform(0.8, 1.2, mean.load.shape), weather=rng.uniform(0.7, 1.3, mean.weather.shape)
    )
    kernel = run_year(Dispatch(uncertainty), sizes_of(uncertainty.problem, design), scenario)
    outcome = Operation(uncertainty.realised(scenario), design).solve(SolverOptions(1e-7))
    assert outcome.feasible and not kernel.falls_short
    assert outcome.cost == pytest.approx(capital_cost(uncertainty.problem, design) + kernel.cost, rel=1e-4)


def test_samples_lie_in_the_sets():
    uncertainty, rng = uncertainty_of(*problem_of(ROBUST), []), np.random.default_rng(0)
    steps = uncertainty.problem.years[-1]
    samples, mean = [uncertainty.sample(steps, rng) for _ in range(50)], uncertainty.mean_weather[steps]
    weather, load = np.array([own.weather for own in samples]), np.array([own.load for own in samples])
    assert 0.3 < np.abs(weather - 1).max() <= 0.4 + 1e-9
    assert 0.15 < np.abs((weather * mean).sum(axis=1) / mean.sum(axis=0) - 1).max() <= 0.2 + 1e-9
    assert 0.15 < np.abs(load / uncertainty.mean_load[steps] - 1).max() <= 0.2 + 1e-9


def test_a_design_that_fails_in_some_scenario_is_rejected(write):
    # With the grid's 70 kW it serves the mean peak of 100 kW, but not 110 kW.
    checks = mg.run(small_site(write, design=[{"technology": "turbine", "kw": 35}])).summary["checks"]
    assert checks["real_year"]["passed"]
    assert not checks["worst_case"]["passed"]


def test_islands_are_sized_for_the_highest_load_of_the_last_year(write):
    result = mg.run(small_site(write, islanding={}, horizon={"years": 3, "load_growth": 0.1}))
    assert result.passed
    assert result.summary["capacity_kw"]["turbine"] == 140  # 100 × 1.1² × 1.1, in steps of 20


def test_a_time_limit_keeps_a_plan_and_its_gap():
    _, plan = (
        (uncertainty := uncertainty_of(*problem_of(ROBUST), [])),
        robust_plan(uncertainty, SolverOptions(1e-4, 0.0), ActiveSet()),
    )
    assert len(plan.rounds) == 1
    assert plan.lower * 4.329477 < 4_576_196 < plan.worst.bound * 4.329477 < np.inf


def test_bands_and_budgets_from_the_users_year(write):
    assert estimate(np.array([[1.1, 0.9], [1.5, 1.1], [0.8, 1.0], [1.0, 1.0]]), np.ones((4, 2)), 0.75) == pytest.approx(
        (0.1, 0.1)
    )
    days = np.array([0.7, 0.9, 1.1, 1.3]).repeat(24)
    study = write(
        pd.DataFrame({"load": 100 * days, "pv": 0.2 * days}), typical_days=1, uncertainty={"pv": {"coverage": 0.9}}
    )
    assert uncertainty_of(*problem_of(study), []).weather["pv"].range == pytest.approx((0.3, 0.3))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"uncertainty.solar": {"band": 0.1}}, "no load or renewable profile 'solar'"),
        ({"uncertainty.pv": {"budget": 0.1}}, "give a band"),
        ({"uncertainty.pv": {"coverage": 0.9}}, "Give a year of profiles"),
        ({"grid.demand_per_kw_month": 5}, "does not combine with grid.demand_per_kw_month"),
    ],
)
def test_refusals(overrides, message):
    with pytest.raises(mg.InputError, match=message):
        mg.run(ROBUST, overrides=overrides)


def test_no_plan_for_the_worst_case():
    with pytest.raises(mg.NoPlanError, match="in every scenario"):
        planned(ROBUST, {"unserved_per_kwh": None, "technologies.turbine.max_units": 5})
