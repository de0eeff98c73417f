"""Plans under the islanding guarantee, against one program that holds every island of every formation."""

import numpy as np
import pytest
from conftest import built_kw, chain, plan_of, problem_of
from references import Lp, add_island, all_islands, feeder_tables, random_feeder

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import FOLDER

FREE_GRID = {"profiles": {"load": [1, 0.5]}, "grid": {"buy_per_kwh": 0}, "discount_rate": 0, "power_flow": "none"}


def dg(**keys):
    return {"kind": "dispatchable", "unit_kw": 100, "capex_per_kw": 10, "lifetime": 1, "cost_per_kwh": 1} | keys


def battery(**keys):
    return {"kind": "storage", "unit_kw": 100, "capex_per_kw": 3, "lifetime": 1, "hours": 2, "efficiency": 1} | keys


@pytest.mark.parametrize(
    ("seed", "loops", "algorithms"),
    [(seed, 0, ["tree", "ccg"]) for seed in range(6)]
    + [(seed, 0, ["tree"]) for seed in range(6, 12)]
    + [(20, 1, ["ccg"]), (21, 2, ["ccg"]), (22, 1, ["ccg"])],
)
@pytest.mark.slow
def test_cost_and_infeasibility_equal_brute_force(write, seed, loops, algorithms):
    rng = np.random.default_rng(seed)
    lines, load = random_feeder(rng, 7, loops)
    shares = {bus: float(rng.choice([0.6, 1.0])) for bus in rng.choice(list(load), 3, replace=False).tolist()}
    formation, most, band = ["critical", "any"][seed % 2], int(rng.integers(2, 4)), float(rng.choice([0.01, 0.04]))
    most_dg = 1 if seed % 6 == 5 else 5

    lp = Lp()
    generators = [(bus, lp.var(1000, integer=True), 0.1, 0.075, True) for bus in load]
    batteries = [(bus, lp.var(300, integer=True), 0.05, 0.0, False) for bus in load]
    lp.row([(unit[1], 1) for unit in generators], upper=most_dg)
    for pair in zip(generators, batteries, strict=True):
        lp.row([(unit[1], 1) for unit in pair], upper=2)
    critical_load = {bus: share * load[bus] for bus, share in shares.items()}
    for island in all_islands(lines, shares, most, formation):
        add_island(lp, island, lines, critical_load, generators + batteries, (1 - band, 1 + band))
    expected = lp.solve()

    study = write(
        network=feeder_tables(lines, load),
        technologies={"dg": dg(max_units=most_dg), "battery": battery()},
        islanding={"critical_buses": shares, "max_islands": most, "formation": formation},
        max_units_per_bus=2,
        voltage_limits=[1 - band, 1 + band],
        **FREE_GRID,
    )
    for algorithm in algorithms:
        if expected is None:
            with pytest.raises(mg.NoPlanError, match="the island of critical bus"):
                plan_of(study, **{"islanding.algorithm": algorithm})
        else:
            plan = plan_of(study, **{"islanding.algorithm": algorithm})
            assert plan.cost == pytest.approx(expected)
            assert plan.islands.proven


def test_the_papers_three_cases_cost_more_in_turn(write):
    study = write(
        network=chain([30, 0, 30, 0, 30], 0.01),
        technologies={"dg": dg()},
        islanding={"critical_buses": [0, 2, 4], "switches": ["0-1", "3-4"], "max_islands": 2},
        **FREE_GRID,
    )
    assert built_kw(plan_of(study, **{"islanding.max_islands": 1})) == {"dg": 100}
    assert built_kw(plan_of(study, **{"islanding.formation": "given"})) == {"dg": 200}
    assert built_kw(plan_of(study, **{"islanding.max_islands": 3})) == {"dg": 300}


def test_a_named_tie_adds_the_formations_that_it_makes_possible(write):
    network = chain([30, 0, 30, 0, 30], 0.01)
    lines = network["lines"]
    network["lines"] = lines | {
        key: [*lines[key], new] for key, new in {"name": "tie", "bus0": "1", "bus1": "3"}.items()
    }
    network["lines"]["active"] = [True] * 4 + [False]
    study = write(
        network=network,
        technologies={"dg": dg()},
        islanding={"critical_buses": [0, 2, 4], "max_islands": 2},
        **FREE_GRID,
    )
    assert built_kw(plan_of(study)) == {"dg": 200}
    # Through the tie, bus 2 can be cut off alone.
    assert built_kw(plan_of(study, **{"islanding.switches": network["lines"]["name"]})) == {"dg": 300}


def test_annuities_are_those_of_the_papers_table_4():
    problem, _ = problem_of(FOLDER / "islands33.yaml")
    n = problem.network
    each = {
        unit.carrier: unit.capital_cost * unit.p_nom_mod
        for table in (n.generators, n.storage_units)
        for unit in table.itertuples()
        if unit.planned
    }
    # The paper prints 1870 for the generator.
    assert each == pytest.approx({"wind": 26_291, "pv": 43_818, "battery": 16_003, "dg": 18_698}, abs=1)


def test_no_plan_names_the_island_its_switches_the_shortfall_and_the_limit(write):
    study = write(
        network=chain([90, 0, 250], 0.01),
        technologies={"dg": dg(max_units=3)},
        islanding={"critical_buses": [0, 2], "max_islands": 2},
        **FREE_GRID,
    )
    with pytest.raises(
        mg.NoPlanError, match=r"critical bus '2', formed by opening '1-2', lacks 50\.0 kW.*technologies\.dg\.max_units"
    ):
        plan_of(study)


def test_no_plan_names_voltage_where_that_is_the_cause(write):
    study = write(
        network=chain([0, 0, 90], 1.0),
        technologies={"dg": dg(buses=[0])},
        islanding={"critical_buses": [2]},
        **FREE_GRID,
    )
    with pytest.raises(mg.NoPlanError, match=r"0\.0800 pu more room\. Widen voltage_limits.*technologies\.dg\.buses"):
        plan_of(study)


def test_a_users_own_design_gets_its_worst_formation(run):
    result = run(
        network=chain([30, 0, 130], 0.01),
        technologies={"dg": dg()},
        islanding={"critical_buses": [0, 2], "max_islands": 2},
        design=[{"technology": "dg", "bus": 0, "kw": 100}, {"technology": "dg", "bus": 2, "kw": 100}],
        **FREE_GRID,
    )
    check = result.summary["checks"]["islanding"]
    assert (result.summary["status"], check["passed"], check["worst_opened"]) == ("check_failed", False, ["1-2"])
    assert check["margin_kw"] == pytest.approx(-30)


def test_ac_losses_break_an_exact_fit_and_the_repair_mends_it(write):
    study = write(
        network=chain([0, 100], 0.3), technologies={"dg": dg(buses=[0])}, islanding={"critical_buses": [1]}, **FREE_GRID
    )
    reported = mg.run(study, overrides={"verify": "report"})
    assert reported.summary["checks"]["islanding"]["passed"]
    assert not reported.summary["checks"]["islanding_ac"]["passed"]
    # P² r / V², at about 0.985 pu.
    assert reported.islands.losses_kw[0] == pytest.approx(0.1**2 * 0.3 / 0.985**2 * 1e3, rel=0.01)

    repaired = mg.run(study).summary
    assert (repaired["status"], repaired["capacity_kw"]["dg"]) == ("feasible", 200)
    assert repaired["lower_bound"] == pytest.approx(1000)
    assert repaired["cost_of_guarantee"]["annual_cost"] == pytest.approx(2000)

    hopeless = mg.run(study, overrides={"technologies.dg.max_units": 1}).summary
    assert hopeless["status"] == "check_failed"
    assert "the repair found no plan" in hopeless["planning"]["repairs"][-1]


def test_a_continuous_grid_forming_unit_is_no_token(write):
    study = write(
        profiles={"load": [100, 50]}, discount_rate=0, grid={"buy_per_kwh": 0}, islanding={},
        technologies={"dg": dg(unit_kw=None), "battery": battery(unit_kw=None, hours=4)},
    )  # fmt: skip
    assert built_kw(plan_of(study)) == {"dg": 10, "battery": 90}


def test_storage_sized_apart_gets_the_energy_that_its_credit_needs(run):
    storage = battery(unit_kw=None, hours=None, capex_per_kwh=2, efficiency=0.8, min_soc=0.5, grid_forming=True)
    result = run(
        profiles={"load": [100, 50]},
        grid={"buy_per_kwh": 0},
        islanding={"duration_hours": 3},
        technologies={"battery": storage},
    )
    assert result.assets[["kw", "kwh"]].to_numpy().tolist() == [pytest.approx([100, 100 * 3 / 0.8 / 0.5])]
