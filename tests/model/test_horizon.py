"""Net present cost over a horizon of years."""

import numpy as np
import pytest
from conftest import STUDIES, chain, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.model.finance import Horizon
from pypsa_mgplan.model.horizon import over_years
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.least_cost.strategy import least_cost_by_year
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.solvers.program import SolverOptions


def test_the_reference_study_without_uncertainty():
    summary = mg.run(STUDIES / "robust.yaml", overrides={"uncertainty": None}).summary
    assert summary["net_present_cost"] == pytest.approx(3_124_778.48, rel=1e-6)
    assert summary["lower_bound"] == pytest.approx(3_124_778.48, rel=1e-4)


def test_replacement_salvage_growth_and_revenue_by_hand(run):
    diesel = {"kind": "dispatchable", "capex_per_kw": 500, "lifetime": 2, "om_per_kw_year": 10, "cost_per_kwh": 0.2}
    result = run(
        profiles={"load": [100]},
        technologies={"diesel": diesel},
        horizon={"years": 3, "load_growth": 0.1, "price_growth": 0.05},
        discount_rate=0.1,
        retail_per_kwh=0.15,
    )
    capital = 121 * 500 * (1 + 1.1**-2 - 0.5 * 1.1**-3)
    running = sum(1.05**y * (121 * 10 + 100 * 1.1**y * 8760 * (0.2 - 0.15)) / 1.1 ** (y + 1) for y in range(3))
    assert result.summary["net_present_cost"] == pytest.approx(capital + running, rel=1e-6)
    statistics = result.network.statistics
    assert statistics.capex().sum() + statistics.opex().sum() == pytest.approx(result.summary["annual_cost"], rel=1e-5)


def test_the_cap_holds_in_each_year_and_storage_cycles_within_it(run):
    keys = {
        "profiles": {"load": [100, 100], "pv": [1, 0]},
        "technologies": {
            "pv": {"kind": "renewable", "capex_per_kw": 9000},
            "battery": {"kind": "storage", "hours": 5, "capex_per_kw": 2000, "efficiency": 1},
        },
        "grid": {"buy_per_kwh": 0.01},
        "exchange": {"max_share": 0.25},
    }
    summary = run(**keys, horizon={"years": 3, "load_growth": 0.2}).summary
    assert summary["capacity_kw"]["pv"] == pytest.approx(1.5 * 144)
    assert summary["capacity_kw"]["battery"] == pytest.approx(0.5 * 144)
    assert summary["exchange_share"] == pytest.approx(0.25)


@pytest.mark.parametrize("growth", [0.04, -0.03])
def test_fewer_years_bracket_any_convex_cost(growth):
    horizon = Horizon(20, growth, 0.02, 0.07)
    below, exact, above = (
        years.objective_weighting @ np.exp(3 * years.growth)
        for years in (horizon.averaged(4), horizon.every_year, horizon.spanned(4))
    )
    assert below < exact < above
    assert horizon.spanned(4).objective_weighting.sum() == pytest.approx(horizon.escalation)


@pytest.mark.slow
def test_both_planners_agree_on_a_growing_feeder(write):
    technologies = {
        "turbine": {"kind": "dispatchable", "unit_kw": 50, "capex_per_kw": 900, "cost_per_kwh": 0.3},
        "battery": {"kind": "storage", "hours": 1, "capex_per_kw": 400, "buses": [3]},
    }
    study = write({"load": [0.4, 1, 0.7]}, chain([0, 100, 150, 200], 0.06, q_share=0.4), technologies=technologies)
    problem = over_years(problem_of(study)[0], Horizon(3, 0.15, 0.0, 0.07).every_year)
    by_year, at_once = (
        planner(problem, SolverOptions(1e-3), ActiveSet()) for planner in (least_cost_by_year, least_cost)
    )
    assert len(by_year.design.units)
    assert by_year.cost == pytest.approx(at_once.cost, rel=1e-3)
