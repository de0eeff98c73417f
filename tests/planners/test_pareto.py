"""The Pareto search, against enumeration, power-grid-model and pandapower."""

from dataclasses import replace
from itertools import combinations, islice, product

import networkx as nx
import numpy as np
import pandas as pd
import pypsa
import pytest
from pareto import EXAMPLE, setting_of

import pypsa_mgplan as mg
from pypsa_mgplan.checks.clusters import check_clusters
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.planners.pareto.case import Individual, MarketArrays
from pypsa_mgplan.planners.pareto.choice import choose
from pypsa_mgplan.planners.pareto.clusters import Wanted, partition
from pypsa_mgplan.planners.pareto.evaluation import injection, judge
from pypsa_mgplan.planners.pareto.flow import power_flow
from pypsa_mgplan.planners.pareto.network import check
from pypsa_mgplan.planners.pareto.operation import connected, trade
from pypsa_mgplan.planners.pareto.search import generations
from pypsa_mgplan.planners.pareto.topology import examine, repaired

SMALL = {"pareto.population": 24, "pareto.generations": 4, "pareto.units.turbine.min_kw": 1560}


@pytest.fixture(scope="module")
def setting():
    return setting_of()


@pytest.fixture(scope="module")
def case(setting):
    return setting.case(0)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pareto")
    return folder, mg.run(EXAMPLE, folder, SMALL)


def random_plans(case, count):
    for genome in np.random.default_rng(0).random((count, case.gene_count)):
        genome, topology = repaired(case, genome)
        yield case.plan(genome), topology


def test_draws_follow_the_year_and_differ_when_fresh(setting, case):
    year, steps = pd.read_csv(EXAMPLE.with_name("year.csv")), case.steps
    assert steps.hours.sum() == pytest.approx(8760)
    assert case.mean_load.sum() == pytest.approx(2.457 * year.load.mean(), rel=0.01)
    for name in ("pv", "wind"):
        first, second = np.flatnonzero(case.units.technology == name)
        assert case.mean_available[first] == pytest.approx(year[name].mean(), rel=0.06)
        assert (steps.available[first] == steps.available[second]).all()
    assert not steps.available[case.units.technology == "pv", ::24].any()
    assert (setting.case(0).steps.load == steps.load).all()
    assert (setting.case(1).steps.load != steps.load).any()


def test_the_flow_of_meshed_plans_against_power_grid_model(setting, case):
    for plan, _ in random_plans(case, 3):
        injected = injection(case, plan, connected(case, plan))
        thin = case.branches._replace(rating=case.branches.rating / 10)
        ours = power_flow(thin, plan.closed, case.shunt, np.array([case.grid_bus]), 1.0, injected, False)
        theirs = ac_flow(replace(setting.problem.feeder, closed=plan.closed), injected.T)
        assert (ours.lowest, ours.highest) == pytest.approx((theirs.voltage.min(), theirs.voltage.max()), abs=1e-5)
        assert (1 + ours.overload) / 10 == pytest.approx(theirs.loading.max(), rel=1e-4)
        assert ours.losses == pytest.approx((theirs.p0 + theirs.p1).sum(axis=1), rel=1e-3)
        assert ours.supply[0] == pytest.approx(theirs.supply[:, 0], abs=1e-4)
    assert (
        power_flow(case.branches, plan.closed, case.shunt, np.array([case.grid_bus]), 1.0, 90 * injected, False) is None
    )


@pytest.mark.parametrize("loops", [(0, 0), (1, 1), (2, 2), (0, 2)])
def test_repaired_topologies_are_what_they_claim(case, loops):
    case = replace(case, loops=loops)
    sound = [(plan, topology) for plan, topology in random_plans(case, 30) if topology.is_sound]
    assert len(sound) >= 20
    for plan, topology in sound:
        graph = nx.Graph(zip(case.branches.bus0[plan.closed], case.branches.bus1[plan.closed], strict=True))
        assert nx.is_connected(graph)
        assert nx.girth(graph) >= 5
        for number, seed in enumerate(topology.seeds):
            cluster = graph.subgraph(np.flatnonzero(topology.cluster_of == number))
            assert nx.is_connected(cluster)
            assert loops[0] <= len(nx.cycle_basis(cluster)) <= loops[1]
            assert plan.bus[seed] in cluster
            assert set(plan.bus[case.is_kind["storage"] & (plan.size > 0)]) & set(cluster)


def test_random_bits_are_almost_never_sound(case):
    genomes = np.random.default_rng(0).random((100, case.gene_count))
    assert not any(examine(case, case.plan(genome)).is_sound for genome in genomes)


@pytest.mark.parametrize("seed", range(10))
def test_two_clusters_of_a_tree_against_every_cut(seed):
    rng, wanted = np.random.default_rng(seed), Wanted(None, storage=True)
    edges = [(int(rng.integers(max(bus - 3, 0), bus)), bus) for bus in range(1, 30)]
    surplus, storage = -rng.random(30) / 15, np.bincount(rng.integers(30, size=4), minlength=30) / 4
    surplus[[0, 29]] += 0.6

    def score(side):
        return int((np.array([storage[side].sum(), storage[~side].sum()]) == 0).sum()), sum(
            surplus[own].sum() ** 2 + storage[own].sum() ** 2 / 4 for own in (side, ~side)
        )

    sides = [
        np.isin(range(30), list(nx.node_connected_component(nx.restricted_view(nx.Graph(edges), [], [edge]), 0)))
        for edge in edges
    ]
    ours = np.array(partition(edges, surplus.tolist(), storage.tolist(), [0, 29], wanted)) == 0
    assert score(ours) == pytest.approx(min(score(side) for side in sides if not side[29]))


def test_no_kw_is_sold_twice_and_bids_keep_their_rules(case):
    for plan, _ in random_plans(case, 5):
        output = connected(case, plan)
        sold = trade(case, plan, output, np.zeros(864)).sold
        flexible, engines = ~case.is_kind["renewable"], case.is_kind["dispatchable"]
        upwards = sold["spinning"] + sold["non_spinning"] + sold["regulation_up"]
        assert (output[flexible].sum(axis=0) + upwards <= plan.size[flexible].sum() + 1e-9).all()
        assert (
            sold["regulation_down"] <= output[engines].sum(axis=0) + 2 * plan.size[case.is_kind["storage"]].sum() + 1e-9
        ).all()
        assert all((bid[bid > 0] >= case.steps.markets[name].min_bid).all() for name, bid in sold.items())
        assert upwards.any()


def test_a_battery_bids_only_what_it_can_sustain(case):
    nothing = MarketArrays(np.zeros(864), 0.0, 1, 1.0)
    markets = dict.fromkeys(case.steps.markets, nothing) | {"spinning": MarketArrays(np.ones(864), 0.02, 4, 4.0)}
    steps = case.steps._replace(
        markets=markets, scheduled=0 * case.steps.scheduled, energy_up=0 * case.steps.energy_up + 1.6
    )
    size = np.where(case.is_kind["storage"], 0.025, 0.0)
    for share, expected in ((1.0, 0.04), (0.4, 0.0)):
        plan = Individual(share * size, 0 * size, case.branches.exists, 0.0)
        assert trade(replace(case, steps=steps), plan, np.zeros((len(size), 864)), np.zeros(864)).sold[
            "spinning"
        ] == pytest.approx(expected)


def test_a_tiny_front_equals_enumeration(write):
    network = {
        "buses": {"name": list("abcd"), "v_nom": 4.0},
        "lines": {
            "name": ["ab", "bc", "cd"],
            "bus0": list("abc"),
            "bus1": list("bcd"),
            "r": 0.3,
            "x": 0.2,
            "s_nom": 3,
            "length": 1,
        },
        "loads": {"name": list("bcd"), "bus": list("bcd"), "p_set": [0.1, 0.15, 0.3]},
    }
    technologies = {
        "turbine": {"kind": "dispatchable", "unit_kw": 200, "capex_per_kw": 900, "cost_per_kwh": 0.1},
        "battery": {"kind": "storage", "unit_kw": 50, "hours": 1, "capex_per_kw": 300, "buses": ["d"]},
    }
    keys = {
        "units": {"turbine": {"count": 1, "min_kw": 400, "max_kw": 800}, "battery": {"count": 1, "max_kw": 50}},
        "lines": {
            "candidates": [{"bus0": "a", "bus1": "d", "length_km": 1.5}, {"bus0": "b", "bus1": "d", "length_km": 1}]
        },
        "topology": "mixed",
        "loops": 1,
        "min_loop_buses": 4,
    }
    grid = {"bus": "a", "buy_per_kwh": [0.05] * 12 + [0.2] * 12}
    case = setting_of(
        write({"load": np.linspace(0.5, 1, 24)}, network, technologies=technologies, grid=grid, pareto=keys)
    ).case(0)
    feasible = []
    for mw, bus, stored, closed in product([0.4, 0.6, 0.8], range(4), [0, 0.05], product([False, True], repeat=5)):
        plan = Individual(np.array([stored, mw]), np.array([3, bus]), np.array(closed), 0.0)
        if (topology := examine(case, plan)).is_sound and not any(
            (found := judge(case, plan, topology)).violations.values()
        ):
            feasible.append(found.objectives)
    feasible = np.unique(np.round(feasible, 4), axis=0)
    front = [own for own in feasible if not ((feasible <= own).all(axis=1) & (feasible < own).any(axis=1)).any()]
    last = next(islice(generations(case, 40, 0, True, 1), 11, None))
    assert len(front) > 3
    assert np.unique(last.objectives[last.front()].round(4), axis=0) == pytest.approx(
        np.array(front), rel=1e-6, abs=2e-4
    )


def test_a_generator_with_a_p_set_series_follows_it():
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=24, freq="h"))
    n.add("Bus", ["a", "b"], v_nom=4.0)
    n.add("Line", "ab", bus0="a", bus1="b", r=0.1, x=0.1, s_nom=3, length=1)
    n.add("Load", "b", bus="b", p_set=np.linspace(0.3, 0.5, 24))
    n.add("Generator", "chp", bus="b", p_nom=0.2, marginal_cost=900, p_set=np.full(24, 0.1))
    units = {"turbine": {"count": 1, "max_kw": 800}, "battery": {"count": 1, "max_kw": 50}}
    keys = {"units": units, "topology": "fixed", "population": 8, "generations": 2}
    battery = {"kind": "storage", "unit_kw": 50, "hours": 1, "capex_per_kw": 300}
    turbine = {"kind": "dispatchable", "unit_kw": 200, "capex_per_kw": 900, "cost_per_kwh": 0.1}
    result = mg.plan(n, technologies={"turbine": turbine, "battery": battery}, grid={"bus": "a"}, pareto=keys)
    assert result.network.generators_t.p.chp.to_numpy() == pytest.approx(0.1)


def test_ahp_on_saatys_scale():
    plans = np.array([[0.0, 1, 1], [1, 0, 1], [1, 1, 0]])
    consistent, circular = choose(plans, 2, 4, 2), choose(plans, 5, 1 / 5, 5)
    assert consistent.weights == pytest.approx([4 / 7, 2 / 7, 1 / 7])
    assert consistent.consistency_ratio == pytest.approx(0, abs=1e-12)
    assert consistent.scores == pytest.approx((1 + 8 * consistent.weights) / 11)
    assert circular.consistency_ratio == pytest.approx((1 + 5 + 1 / 5 - 3) / 2 / 0.58)


def test_the_front_is_written_and_none_of_it_is_beaten(results):
    folder, result = results
    front = pd.read_csv(folder / "pareto.csv")
    points = front[["residual_kw", "losses_kw", "annual_cost"]].to_numpy() * [-1, 1, 1]
    assert result.passed
    assert front.annual_cost[front.chosen].tolist() == pytest.approx([result.summary["annual_cost"]])
    assert not any((a <= b).all() or (b <= a).all() for a, b in combinations(points, 2))
    assert set(result.summary["checks"]) >= {"topology", "ac_power_flow", "islanding_ac", "clusters_ac"}
    assert set(result.summary["checks"]) >= {"balance", "limits", "one_way", "state_of_charge", "cost", "siting"}


def test_stored_losses_against_pandapower(results):
    pandapower = pytest.importorskip("pandapower")
    n = results[1].network
    lost = -n.generators_t.p["losses"]
    assert 1e3 * np.average(lost, weights=n.snapshot_weightings.generators) == pytest.approx(
        results[1].summary["pareto"]["losses_kw"]
    )
    for snapshot in n.snapshots[[12, 401, 700]]:
        pandapower.runpp(net := mg.to_pandapower(n, snapshot), numba=False)
        assert net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() == pytest.approx(lost[snapshot], rel=1e-3)


def test_another_point_needs_no_new_search(results, monkeypatch):
    folder, first = results
    monkeypatch.setattr("pypsa_mgplan.planners.pareto.planner.generations", None)
    cheapest = mg.run(EXAMPLE, None, SMALL | {"pareto.front": str(folder), "pareto.point": 1})
    assert cheapest.summary["annual_cost"] == first.front.annual_cost.min() < first.summary["annual_cost"]
    with pytest.raises(mg.InputError, match="holds no search for this study"):
        mg.run(EXAMPLE, None, SMALL | {"pareto.front": str(folder), "grid.sell_per_kwh": 0.041})


@pytest.mark.slow
def test_a_resumed_search_on_two_cores_equals_one_run(results, tmp_path):
    mg.run(EXAMPLE, tmp_path, SMALL | {"pareto.generations": 2})
    resumed = mg.run(EXAMPLE, tmp_path, SMALL | {"pareto.workers": 2})
    pd.testing.assert_frame_equal(resumed.front, results[1].front)


@pytest.mark.slow
def test_an_exchange_cap_is_a_constraint(results):
    capped = mg.run(EXAMPLE, None, SMALL | {"exchange.max_share": 0.1})
    assert capped.summary["exchange_share"] <= 0.1 < results[1].summary["exchange_share"]
    assert capped.summary["checks"]["exchange"]["passed"]


def test_the_checks_reject_bad_plans(setting, case, results):
    plan, topology = next(random_plans(case, 1))
    weak = check(setting, case, plan._replace(size=plan.size / 4), topology)
    assert not weak["islanding_ac"]["passed"]
    assert not weak["clusters_ac"]["passed"]
    n = results[1].network.copy()
    for count, loops, least in ((3, (1, 1), 5), (2, (0, 0), 5), (2, (1, 1), 30)):
        assert not check_clusters(n, count, loops, least)["passed"]
    n.remove("StorageUnit", n.storage_units.index)
    assert "lacks" in check_clusters(n, 2, (1, 1), 5)["finding"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"horizon": {"years": 2}}, "does not combine with horizon"),
        ({"pareto.units.battery.count": 1}, "needs a dispatchable unit and storage"),
        ({"pareto.lines.candidates": [{"bus0": 701, "bus1": 775}]}, "two buses of one voltage"),
    ],
)
def test_refusals(overrides, message):
    with pytest.raises(mg.InputError, match=message):
        mg.run(EXAMPLE, overrides=overrides)
