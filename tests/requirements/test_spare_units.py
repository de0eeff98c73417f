"""Islands that hold with units out, and sets that an island cannot run, against enumeration and hand calculation."""

from itertools import combinations, product

import numpy as np
import pypsa
import pytest
from conftest import built_kw, chain, plan_of, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.grid.islands.contingencies import lowest_load
from pypsa_mgplan.grid.islands.formations import smallest_islands

DIESEL = {"kind": "dispatchable", "capex_per_kw": 100, "cost_per_kwh": 1, "lifetime": 1}
BATTERY = {"kind": "storage", "capex_per_kw": 100, "hours": 4, "efficiency": 1, "grid_forming": True, "lifetime": 1}
SITE = {"profiles": {"load": [20] + [100] * 23}, "grid": {"buy_per_kwh": 0}, "discount_rate": 0}
FEEDER = {"profiles": {"load": [0.2, 1]}, "grid": {"buy_per_kwh": 0}, "discount_rate": 0, "power_flow": "none"}


def holds(units, load, lowest, spare):
    """`units` are (technology, count). A battery's `hours` cover the outage."""
    single = [technology for technology, count in units for _ in range(count)]
    storage = sorted(unit["unit_kw"] for unit in single if unit["kind"] == "storage" and unit["grid_forming"])
    intake = max(lowest, sum(storage[: max(len(storage) - spare, 0)]))
    single = [unit for unit in single if unit.get("min_load", 0) * unit["unit_kw"] <= intake]
    return len(single) > spare and all(
        sum(unit["unit_kw"] for unit in left) >= load.real
        and sum(unit["unit_kw"] * unit["kvar_per_kw"] for unit in left) >= load.imag
        and any(unit["grid_forming"] for unit in left)
        for left in combinations(single, len(single) - spare)
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_the_cheapest_of_all_that_hold(write, seed):
    rng, spare, loads = np.random.default_rng(seed), seed % 3, [*np.random.default_rng(seed).uniform(40, 110, 2)]

    def technology(base, sizes, **keys):
        drawn = {"unit_kw": float(rng.uniform(*sizes)), "capex_per_kw": float(rng.uniform(50, 150))}
        return base | drawn | {"buses": [0, 2], "grid_forming": True, "kvar_per_kw": 0.75} | keys

    offered = {
        "small": technology(DIESEL, (40, 60), capex_per_kw=200),
        "large": technology(DIESEL, (80, 200), min_load=0.2),
        "battery": technology(BATTERY, (30, 70), grid_forming=bool(seed % 2), kvar_per_kw=0.2),
    }
    network = chain([loads[0], 0, loads[1]], 0.001, q_share=0.5)
    islanding = {"critical_buses": [0, 2], "max_islands": 2, "spare_units": spare}
    plan = plan_of(write(network=network, technologies=offered, islanding=islanding, **FEEDER))

    def cheapest(load):
        designs = (
            list(zip(offered.values(), counts, strict=True)) for counts in product(range(7), range(5), range(16))
        )
        priced = sorted(
            ((sum(t["capex_per_kw"] * t["unit_kw"] * k for t, k in units), units) for units in designs),
            key=lambda pair: pair[0],
        )
        return next(cost for cost, units in priced if holds(units, load * (1 + 0.5j), 0.2 * load, spare))

    assert plan.cost == pytest.approx(sum(map(cheapest, loads)), rel=2e-4)
    assert plan.islands.proven and not plan.islands.short


@pytest.mark.parametrize("controller", ["optimal", "load_following"])
def test_a_site_gets_a_spare_set(run, controller):
    result = run(
        technologies={"dg": DIESEL | {"unit_kw": 40}}, islanding={"spare_units": 1}, controller=controller, **SITE
    )
    assert (result.passed, result.summary["capacity_kw"]["dg"]) == (True, pytest.approx(160))
    assert result.summary["checks"]["islanding"]["margin_kw"] == pytest.approx(20)


def test_an_installation_of_any_size_is_one_unit(write):
    with pytest.raises(mg.NoPlanError, match=r"give technologies\.dg a unit_kw"):
        plan_of(write(technologies={"dg": DIESEL}, islanding={"spare_units": 1}, **SITE))
    three = write(technologies=dict.fromkeys("abc", DIESEL), islanding={"spare_units": 1}, **SITE)
    assert built_kw(plan_of(three)) == dict.fromkeys("abc", 50)


def test_units_that_stand_are_lost_one_by_one(write):
    offered = {"old": DIESEL | {"unit_kw": 45, "existing_kw": 135, "max_kw": 0}, "new": DIESEL}
    assert built_kw(plan_of(write(technologies=offered, islanding={"spare_units": 1}, **SITE))) == {"new": 10}


def test_spare_batteries_hold_a_reserve_too(run):
    islanding = {"spare_units": 1, "ride_through": True}
    result = run(technologies={"battery": BATTERY | {"unit_kw": 50}}, islanding=islanding, **SITE)
    assert (result.passed, result.summary["capacity_kw"]["battery"]) == (True, pytest.approx(150))
    assert result.network.storage_units_t.state_of_charge["battery"].min() == pytest.approx(0.6)


def test_a_design_without_a_spare_fails(run):
    offered = {"large": DIESEL, "small": DIESEL | {"unit_kw": 40}}
    design = [{"technology": "large", "kw": 150}, {"technology": "small", "kw": 80}]
    check = run(technologies=offered, design=design, islanding={"spare_units": 1}, **SITE).summary["checks"][
        "islanding"
    ]
    assert not check["passed"]
    assert "with a unit of 'large' out, lacks 20.0 kW" in check["finding"]


@pytest.mark.parametrize("algorithm", ["tree", "ccg"])
def test_a_spare_behind_a_weak_line_is_no_spare(run, write, algorithm):
    offered = {
        "far": DIESEL | {"unit_kw": 100, "buses": [0]},
        "near": DIESEL | {"unit_kw": 100, "buses": [1], "capex_per_kw": 200},
    }
    keys = {"network": chain([0, 90], 0.01, s_nom=0.05), "technologies": offered, **FEEDER}
    keys["islanding"] = {"critical_buses": [1], "spare_units": 1, "algorithm": algorithm}
    assert built_kw(plan_of(write(**keys))) == {"near": 200}
    check = run(design=[{"technology": name, "kw": 100} for name in offered], **keys).summary["checks"]["islanding"]
    assert "with a unit of 'near 1' out, has the capacity, but no dispatch" in check["finding"]


def test_the_ac_check_takes_units_out_and_its_repair_pays_their_losses(run):
    offered = {"dg": DIESEL | {"unit_kw": 50, "buses": [0]}}
    keys = {"network": chain([0, 100], 0.1), "technologies": offered, **FEEDER}
    keys["islanding"] = {"critical_buses": [1], "spare_units": 1}
    checks = run(verify="report", **keys).summary["checks"]
    assert (checks["islanding"]["passed"], checks["islanding_ac"]["passed"]) == (True, False)
    repaired = run(**keys)
    assert (repaired.passed, repaired.summary["capacity_kw"]["dg"]) == (True, pytest.approx(200))


def test_in_a_users_own_model():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"], v_nom=1.0)
    n.add("Line", "weak", bus0="a", bus1="b", r=0.01, x=0.01, s_nom=0.05)
    n.add("Load", "load", bus="b", p_set=0.09)
    n.add("Generator", "grid", bus="b", p_nom=1, marginal_cost=1)
    n.add(
        "Generator",
        ["far", "near"],
        bus=["a", "b"],
        p_nom_extendable=True,
        p_nom_mod=0.05,
        capital_cost=[1, 2],
        marginal_cost=2,
    )
    n.optimize(extra_functionality=mg.Islanding(["b"], spare_units=1, grid="grid"), include_objective_constant=False)
    assert n.generators.p_nom_opt[["far", "near"]].tolist() == pytest.approx([0.05, 0.1])


def test_a_set_is_sized_for_the_lightest_load_of_its_island(write):
    offered = {"dg": DIESEL | {"min_load": 0.4}, "dear": DIESEL | {"capex_per_kw": 300}}
    assert built_kw(plan_of(write(technologies=offered, islanding={}, **SITE))) == {"dg": 50, "dear": 50}
    # Storage that can carry the minimum load alone lets a larger set run in bursts.
    offered["battery"] = BATTERY | {"capex_per_kw": 300}
    sizes = built_kw(plan_of(write(technologies=offered, islanding={}, **SITE)))
    assert sizes == pytest.approx({"dg": 100 / 1.4, "battery": 40 / 1.4}, abs=0.01)


def test_the_lowest_load_of_an_island_is_that_of_its_loads_together(write):
    profiles, islanding = (
        {"load": [1, 1], "shop": [0.3, 1], "night": [1, 0.1]},
        {"critical_buses": [8, 25], "max_islands": 2},
    )
    path = write(network="ieee33", profiles=profiles, load_profiles={"shop": [8], "night": [25]}, islanding=islanding)
    guarantee = problem_of(path)[0].guarantee
    # The two buses draw 200 and 420 kW at their peaks.
    assert set((1e3 * lowest_load(guarantee, smallest_islands(guarantee, 1000))).round(6)) == {60, 42, 200 + 42}


def test_each_plant_of_a_village_gets_a_spare_set(run, tmp_path):
    (tmp_path / "homes.csv").write_text("lon,lat,kw\n10,5,20\n10.0002,5,15\n")
    keys = {"greenfield": {"loads": "homes.csv"}, "profiles": SITE["profiles"], "islanding": {"spare_units": 1}}
    result = run(technologies={"dg": DIESEL | {"unit_kw": 20, "cost_per_kwh": 0.3}}, **keys)
    assert (result.passed, result.summary["capacity_kw"]["dg"]) == (True, pytest.approx(60))


def test_sets_that_are_too_large_leave_no_plan_until_they_are_smaller(run):
    with pytest.raises(mg.NoPlanError, match=r"lowest critical load is 20\.0 kW.*smaller unit_kw"):
        run(technologies={"dg": DIESEL | {"min_load": 0.4, "unit_kw": 100}}, islanding={}, **SITE)
    assert run(technologies={"dg": DIESEL | {"min_load": 0.4, "unit_kw": 50}}, islanding={}, **SITE).passed


def test_each_check_rejects_a_set_that_its_island_cannot_run(run):
    design = [{"technology": "dg", "kw": 100}]
    result = run(
        technologies={"dg": DIESEL | {"min_load": 0.3}}, design=design, islanding={"ride_through": True}, **SITE
    )
    checks = result.summary["checks"]
    assert "'dg' does not count there" in checks["islanding"]["finding"]
    assert (checks["islanding"]["passed"], checks["outages"]["passed"], checks["outages"]["worst_hours"]) == (
        False,
        False,
        0,
    )


def test_ccg_refuses_sets_that_only_some_islands_can_run(write):
    keys = {
        "network": chain([50, 0, 100], 0.01),
        "technologies": {"dg": DIESEL | {"min_load": 0.3, "unit_kw": 50}},
        **FEEDER,
    }
    with pytest.raises(mg.InputError, match="in which islands 'dg' keeps its min_load"):
        plan_of(write(islanding={"critical_buses": [0, 2], "max_islands": 2, "algorithm": "ccg"}, **keys))
