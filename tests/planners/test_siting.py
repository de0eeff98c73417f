"""Installations of sensible size on few sites, and the ways in which a large feeder is made small."""

import numpy as np
import pandas as pd
import pytest
from conftest import built_kw, chain, plan_of, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.checks.siting import check_siting
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.grid.reduction import unavoidable_losses
from pypsa_mgplan.planners.network.shortlist import with_few_sites

DIESEL = {"kind": "dispatchable", "capex_per_kw": 100, "lifetime": 10, "cost_per_kwh": 0.3}
PV = {"kind": "renewable", "capex_per_kw": 500, "lifetime": 10}
PROFILES = {"load": [1.0, 0.5], "pv": [0.5, 0.0]}


def tree(buses, seed=0, r=0.002):
    """A random radial feeder with about 1 kW at each bus."""
    rng, tables = np.random.default_rng(seed), chain([0] + [1.0] * (buses - 1), r=r, q_share=0.3)
    tables["lines"]["bus0"] = [str(rng.integers(max(bus - 8, 0), bus)) for bus in range(1, buses)]
    tables["loads"]["p_set"] *= rng.uniform(0.5, 1.5, buses)
    return tables


@pytest.mark.parametrize(
    ("keys", "kw"),
    [
        ({}, 200),
        ({"min_kw": 300}, 300),  # at 50 a kW and year, 15,000 is still less than the 65,700 that it saves
        ({"min_kw": 1400}, 0),
        ({"capex_per_site": 550_000}, 200),  # 55,000 + 10,000 a year
        ({"capex_per_site": 560_000}, 0),
    ],
)
def test_the_smallest_installation_and_its_fixed_cost(write, keys, kw):
    path = write(
        PROFILES, peak_load_kw=100, grid={"buy_per_kwh": 0.15}, discount_rate=0, technologies={"pv": PV | keys}
    )
    plan = plan_of(path)
    assert built_kw(plan).get("pv", 0) == pytest.approx(kw)
    assert plan.cost == pytest.approx(32_850 + (50 * kw + keys.get("capex_per_site", 0) / 10 if kw else 65_700))


def test_among_equal_costs_one_site_is_taken(run):
    islanding = {"critical_buses": ["2", "4", "5"]}
    network = chain([0, 10, 20, 10, 30, 40], r=0.001)
    result = run(network=network, profiles=PROFILES, technologies={"diesel": DIESEL, "pv": PV}, islanding=islanding)
    assert result.passed and sorted(result.assets.technology) == ["diesel", "pv"]


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ([("1", 20), ("2", 20)], None),
        ([("0", 20)], "where it may not stand"),
        ([("1", 10)], "below its min_kw"),
        ([("1", 25)], "no whole number of units"),
        ([("1", 30), ("2", 30)], "above its limit of 50"),
        ([("1", 40)], "above max_units_per_bus"),
    ],
)
def test_the_audit_of_sites_rejects_each_broken_limit(write, rows, fault):
    diesel = DIESEL | {"buses": ["1", "2"], "unit_kw": 10, "min_kw": 20, "max_kw": 50}
    path = write(PROFILES, chain([0, 10, 20], r=0.001), technologies={"diesel": diesel}, max_units_per_bus=3)
    built = pd.DataFrame([("diesel", bus, kw / 1e3) for bus, kw in rows], columns=["technology", "bus", "p_nom"])
    check = check_siting(problem_of(path)[0], built)
    assert check["passed"] == (fault is None) and (fault or "keeps every limit") in check["finding"]


@pytest.mark.parametrize("seed", range(3))
def test_no_dispatch_loses_less_than_the_unavoidable_losses(write, seed):
    rng = np.random.default_rng(seed)
    sites = [str(bus) for bus in rng.choice(40, 3, replace=False)]
    problem, _ = problem_of(write(PROFILES, tree(40, seed, r=0.05), technologies={"diesel": DIESEL | {"buses": sites}}))
    least = unavoidable_losses(problem.feeder, problem.loads, problem.units.bus, problem.inside, (0.9, 1.05))
    injection = np.repeat(-problem.load[:, :1].T, 50, axis=0)
    injection[:, [int(site) for site in sites]] += rng.uniform(0, 0.02, (50, 3)) * (1 + 0.3j)
    flow = ac_flow(problem.feeder, injection)
    assert flow.voltage.max() <= 1.05
    assert 0 < least[0] <= (flow.supply.real.sum(axis=1) + injection.real.sum(axis=1)).min()


def test_a_large_feeder_is_planned_on_a_shortlist_and_bounded_over_all_sites(write):
    keys = {"technologies": {"diesel": DIESEL, "pv": PV}, "exchange": {"max_share": 0.5}}
    path = write(PROFILES, tree(600, r=0.0005), islanding={"critical_buses": ["150", "599"]}, **keys)
    problem, _ = problem_of(path)
    assert len(with_few_sites(problem).units) < 60 < 1000 < len(problem.units)

    result, everywhere = mg.run(path), plan_of(path, power_flow="none")
    summary = result.summary
    assert result.passed and len(result.assets) <= 3 and summary["exchange_share"] <= 0.5
    assert everywhere.bound <= summary["lower_bound"] <= summary["annual_cost"] <= 1.03 * everywhere.cost
    assert result.network.buses.v_min_pu.min() > 0.95
