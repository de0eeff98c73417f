"""Settlements: poles, trees, cables and plants."""

from dataclasses import replace
from itertools import product

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import yaml
from conftest import ROOT
from greenfield import against_k_means, model_of, village_study

import pypsa_mgplan as mg
from pypsa_mgplan.checks import layout
from pypsa_mgplan.checks.low_voltage import check_peak_flow, check_supply, peak_flow
from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.planners.greenfield.cables import line_costs, line_losses, with_least_cost_cables
from pypsa_mgplan.planners.greenfield.forest import EMPTY, JUNCTION, LOAD, TRANSFORMER
from pypsa_mgplan.planners.greenfield.layout import trees_of
from pypsa_mgplan.planners.greenfield.trees.partition import ALONE, PartitionCosts, partition

CORNER, CRS = np.array([480_000, 6_700_000]), "EPSG:32635"  # at 60° north, where a web map's metres are half as long


def write_study(folder, xy, crs=CRS, columns=None, layers=None, study=None, **keys):
    places = xy if isinstance(xy[0], shapely.Geometry) else shapely.points(np.array(xy, float))
    for name, shapes in {"loads": places, **(layers or {})}.items():
        layer = gpd.GeoDataFrame(columns if name == "loads" else None, geometry=list(shapes), crs=CRS)
        layer.set_geometry(layer.translate(*CORNER)).to_crs(crs).to_file(folder / f"{name}.gpkg")
        keys[name] = f"{name}.gpkg"
    (folder / "study.yaml").write_text(yaml.safe_dump({"greenfield": {"default_kw": 1} | keys} | (study or {})))
    return folder / "study.yaml"


def assert_sound(result, max_feeder_m=800, max_span_m=50):
    """From the map and from plain PyPSA, with none of our checks."""
    loads, lines, n = result.layers["loads"], result.layers["lines"], result.network
    geodesic = [pyproj.Geod(ellps="WGS84").geometry_length(line) for line in lines.to_crs(4326).geometry]
    assert lines.length_m.tolist() == pytest.approx(geodesic, rel=2e-4)
    assert (lines.length_m[lines.role == "main"] <= max_span_m).all()
    for microgrid, own in lines.groupby("microgrid"):
        graph = nx.Graph()
        graph.add_weighted_edges_from(
            (*map(tuple, shapely.get_coordinates(line).round(2)), line.length) for line in own.geometry
        )
        plant, served = (
            shapely.get_coordinates(layer.geometry[layer.microgrid == microgrid]).round(2)
            for layer in (result.layers["sources"], loads)
        )
        metres = nx.single_source_dijkstra_path_length(graph, tuple(plant[0]))
        assert nx.is_tree(graph)
        assert max(metres[tuple(xy)] for xy in served) <= max_feeder_m * 1.001
    assert n.loads.peak.sum() == pytest.approx(loads.kw.sum() / 1e3)
    assert result.summary["lower_bound"] <= result.summary["annual_cost"]
    assert result.passed


@pytest.mark.parametrize(("seed", "crs"), [(0, 4326), (1, 3857), (2, 3067), (3, 3035)])
def test_random_settlements_in_any_crs(tmp_path, seed, crs):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 900, (3, 2))[rng.integers(3, size=70)] + rng.normal(0, 70, (70, 2))
    kw, reach, drop = rng.lognormal(0.5, 1, 70), [150, 300, 500, 800][seed], [5, 1, 2, 3][seed]
    result = mg.run(write_study(tmp_path, xy, crs, {"kw": kw}, max_feeder_m=reach, max_drop_percent=drop))
    assert_sound(result, reach)
    assert result.layers["loads"].kw.tolist() == pytest.approx(kw)
    if seed == 1:
        n = result.network
        assert n.pf()["converged"].all(axis=None)
        lowest = n.buses_t.v_mag_pu.min(axis=None)
        assert 100 * (1 - lowest) == pytest.approx(
            result.summary["checks"]["ac_power_flow"]["max_drop_percent"], abs=1e-4
        )
        assert lowest >= 0.99


@pytest.mark.parametrize("seed", range(30))
def test_partition_against_every_cut(seed):
    rng, size = np.random.default_rng(seed), 8
    parent = np.array([-1, *(rng.integers(node) for node in range(1, size))])
    length, line, plant, gain, per_m = rng.uniform(0, [10, 4, 12, 10, 0.4], (size, 5)).T
    terms = PartitionCosts(
        length, line, np.where(rng.random(size) < 0.2, np.inf, plant), gain, per_m, np.full(size, 14.0)
    )
    tree = nx.Graph([(node, parent[node], {"weight": length[node]}) for node in range(1, size)])
    metres = nx.floyd_warshall_numpy(tree, range(size))

    def cost(part, at):
        if metres[at, part].max() > 14:
            return np.inf
        lines = sum(line[node] for node in part if parent[node] in part)
        return terms.plant[at] + lines + np.minimum(per_m[part] * metres[at, part] - gain[part], 0).sum()

    def least(kept):
        parts = nx.connected_components(
            nx.restricted_view(tree, [], [(n, parent[n]) for n in range(1, size) if not kept[n - 1]])
        )
        return sum(min(0, *(cost(list(part), at) for at in part)) for part in parts)

    plant_of = partition(parent, terms)
    ours = sum(cost(np.flatnonzero(plant_of == at).tolist(), at) for at in set(plant_of) - {ALONE})
    assert ours == pytest.approx(min(map(least, product([0, 1], repeat=size - 1))))


@pytest.mark.parametrize("seed", range(3))
def test_cables_against_every_choice(tmp_path, seed):
    rng = np.random.default_rng(seed)
    trees = model_of(trees_of, write_study(tmp_path, [(300, 50), (350, -80)], columns={"kw": rng.uniform(15, 40, 2)}))
    area, rules = trees.area, replace(trees.rules, loss_price=20.0, max_drop=0.04)
    forest = EMPTY.with_nodes(CORNER / area.frame.scale, [-1], TRANSFORMER).with_nodes(
        np.add(CORNER, (200, 0)) / area.frame.scale, [0], JUNCTION
    )
    forest = forest.with_nodes(area.xy, [1, 1], LOAD, np.arange(2))
    kw = np.array([0, area.kw.sum(), *area.kw])

    def cost(choice, slack=1.0):
        cables, chosen = rules.cables.iloc[list(choice)], forest.with_cables(np.array(choice))
        drop = (cables.r + cables.x * 0.4843).to_numpy() * forest.length * kw / 160
        holds = drop[1] + drop[2:].max() <= 0.04 * 0.96 * slack and (kw <= 0.96 * 0.9 * cables.kva).all()
        return (
            rules.recovery * line_costs(chosen, rules).sum() + 20 * line_losses(chosen, area, rules).sum()
            if holds
            else np.inf
        )

    choices = [(0, *choice) for choice in product(rules.mains.index[:6], repeat=3)]
    ours = cost(with_least_cost_cables(forest, area, rules).cable)
    # Rounding the drop up to whole steps may cost the last per cent of the limit.
    assert min(map(cost, choices)) - 1e-9 <= ours <= min(cost(choice, 0.99) for choice in choices) + 1e-9


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Houses along a bent road, a lake in the bend, and a farm far away."""
    road = shapely.LineString([(0, 0), (300, 0), (300, 300)])
    houses = [(x, -15) for x in range(0, 300, 20)] + [(315, y) for y in range(0, 300, 20)] + [(20, 260), (5000, 0)]
    shapes = shapely.buffer(shapely.points(np.array(houses, float)), 4, cap_style="square")
    layers = {"roads": [road], "excluded": [shapely.box(-60, 60, 240, 200)]}
    return mg.run(write_study(tmp_path_factory.mktemp("street"), shapes, layers=layers))


def test_mains_follow_the_road_and_avoid_the_lake(street):
    layers = street.layers
    mains = layers["lines"][layers["lines"].role == "main"]
    assert_sound(street)
    assert mains.length_m[mains.within(layers["roads"].buffer(5).iloc[0])].sum() > 540
    assert not layers["lines"].intersects(layers["excluded"].geometry.iloc[0]).any()
    assert not layers["poles"].intersects(layers["buildings"].union_all()).any()
    assert layers["loads"].microgrid.isna().tolist() == [False] * 31 + [True]
    assert layers["loads"].dropna(subset="microgrid").within(layers["microgrids"].union_all()).all()


def test_costs_add_up_by_hand(street):
    summary, lines, plan = street.summary, street.layers["lines"], street.summary["greenfield"]
    cable = (
        lines.length_m * lines.cable.map({"2x16": 1.2, "4x16": 2.4, "4x35": 4.2, "4x70": 7.5, "4x120": 12.5})
    ).sum()
    works = cable + 150 * len(street.layers["poles"]) + 80 * 31 + 25_000
    lost, alone = summary["checks"]["ac_power_flow"]["losses_kw"], 300 * 0.142378 + 0.55 * 0.35 * 8760
    diesel = (31 + lost) / 0.8 * (600 * 0.109795 + 15) + 0.3 * 8760 * (0.35 * 31 + (0.3 * 0.35 + 0.7 * 0.35**2) * lost)
    assert summary["annual_cost"] == pytest.approx(0.0858105 * works + diesel + alone, rel=1e-5)
    assert plan["microgrids"][0]["annual_cost"] + plan["stand_alone"]["annual_cost"] == pytest.approx(
        summary["annual_cost"]
    )
    assert sum(item["cost"] for item in plan["bill_of_materials"]) == pytest.approx(summary["investment"])


def test_each_check_rejects_a_bad_plan(street):
    n, layers, kw = street.network.copy(), street.layers, street.layers["loads"].kw.to_numpy()
    held = pd.Series({"MG1": "MG1 plant"})
    lake = layers["excluded"].set_geometry(layers["excluded"].buffer(70))
    assert not layout.check_coverage(n, layers | {"loads": layers["loads"].iloc[1:]}, kw)["passed"]
    assert not layout.check_coverage(n, layers | {"loads": layers["loads"].assign(microgrid="MG1")}, kw)["passed"]
    assert not layout.check_reach(n, held, 200)["passed"]
    assert not layout.check_spans(layers, 30)["passed"]
    assert not layout.check_excluded(layers | {"excluded": lake})["passed"]
    assert not layout.check_roofs(layers | {"buildings": lake})["passed"]
    assert not check_supply(n, peak_flow(n, held, 1.3), held)["passed"]
    assert not check_peak_flow(peak_flow(n, held, 4), 0.05, "")["passed"]
    assert "did not converge" in check_peak_flow(peak_flow(n, held, 400), 0.05, "")["finding"]
    n.lines["s_nom"] /= 10
    assert not check_peak_flow(peak_flow(n, held), 0.05, "")["passed"]
    n.add("Line", "loop", bus0="load 1", bus1="load 30", x=1)
    assert not layout.check_radial(n)["passed"]
    n.remove("Line", ["loop", "to load 1"])
    assert not layout.check_radial(n)["passed"]


@pytest.mark.parametrize(
    ("xy", "kw", "microgrids"),
    [([(0, 0)], 0.3, 0), ([(0, 0)], 400, 1), ([(0, 0)] * 40, 1, 1), ([(x, 0) for x in range(0, 900, 70)], 3, 1)],
    ids=["one small load", "one large load", "all at one point", "all in one line"],
)
def test_degenerate_settlements(tmp_path, xy, kw, microgrids):
    result = mg.run(write_study(tmp_path, xy, default_kw=kw), tmp_path / "out")
    assert_sound(result)
    assert len(gpd.read_file(tmp_path / "out" / "plan.gpkg", layer="microgrids")) == microgrids


def test_plants_stand_on_the_given_sites(tmp_path):
    sites = {"sites": shapely.points([(150, 40), (4000, 0)])}
    result = mg.run(write_study(tmp_path, [(x, 0) for x in [*range(0, 300, 10), 2000]], layers=sites))
    assert_sound(result)
    assert result.layers["sites"].used.tolist() == [True, False]
    assert result.layers["loads"].reason.iloc[-1] == "out of reach"


def test_demand_by_column_type_floor_area_and_default_with_coincidence(tmp_path):
    shapes = [shapely.box(x, 0, x + 10, 10) for x in (0, 20, 40)] + [shapely.Point(70, 5)]
    columns = {"kw": [20, None, None, None], "building": ["shop", "Shop", "yes", "yes"], "floors": [1, 1, 3, 1]}
    keys = {"kw_by_type": {"shop": 7}, "w_per_m2": 40, "coincidence": 0.6, "microgrid_cost": 1000}
    result = mg.run(write_study(tmp_path, shapes, columns=columns, **keys))
    assert result.layers["loads"].kw.tolist() == pytest.approx([20, 7, 12, 1], rel=1e-3)
    assert result.summary["peak_load_kw"] == pytest.approx(40 * (0.6 + 0.4 / 2), rel=1e-3)


def test_a_cable_table_replaces_the_catalogue(tmp_path):
    (tmp_path / "cables.csv").write_text("name,r_ohm_per_km,ampacity_a,cost_per_m,phases\nonly,0.64,140,5,3\n")
    study = write_study(tmp_path, [(x, 0) for x in range(0, 200, 5)], cables="cables.csv")
    assert set(mg.run(study).layers["lines"].cable) == {"only"}
    (tmp_path / "cables.csv").write_text("name,r_ohm_per_km,ampacity_a,cost_per_m\nonly,0.64,-1,5\n")
    with pytest.raises(mg.InputError, match=r"cables\.csv, line 2: ampacity_a"):
        mg.run(study)


@pytest.mark.parametrize("unit_kw", [None, 7])
def test_hourly_plants_are_those_of_a_site_study(tmp_path, unit_kw):
    load, sun = np.array([0.4, 0.6, 1.0, 0.5]), [0, 0.8, 0.3, 0]
    pd.DataFrame({"load": load, "pv": sun}).to_csv(tmp_path / "day.csv", index=False)
    diesel = {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.3, "unit_kw": unit_kw}
    shared = {"technologies": {"diesel": diesel, "pv": {"kind": "renewable", "capex_per_kw": 900}}}
    result = mg.run(write_study(tmp_path, [(x, 0) for x in range(0, 200, 5)], study=shared | {"profiles": "day.csv"}))
    assert 0 < result.summary["checks"]["ac_power_flow"]["losses_kw"] < 0.4
    pd.DataFrame({"load": 40 * load + 0.4 * load**2, "pv": sun}).to_csv(tmp_path / "site.csv", index=False)
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(shared | {"profiles": "site.csv"}))
    site = mg.run(tmp_path / "site.yaml").summary
    assert_sound(result)
    assert result.summary["capacity_kw"] == pytest.approx(site["capacity_kw"], rel=1e-4)
    assert result.summary["costs"]["diesel"] == pytest.approx(site["costs"]["diesel"], rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "study", "message"),
    [
        ({"default_kw": None}, {}, "feature 1: this load has no demand"),
        ({}, {"network": "ieee33"}, "network does not combine with greenfield"),
        ({}, {"exchange": {"max_share": 0.5}}, "exchange: .* Add profiles"),
        ({"kw_by_type": {"shop": 1}}, {}, "type_column: there is no column 'building'"),
    ],
)
def test_refusals(tmp_path, keys, study, message):
    with pytest.raises(mg.InputError, match=message):
        mg.run(write_study(tmp_path, [(0, 0)], study=study, **keys))


@pytest.mark.slow
def test_the_network_costs_less_than_k_means_with_spanning_trees(tmp_path):
    found = against_k_means(village_study(7, tmp_path, 300))
    assert found["ours"] < found["theirs"]


@pytest.mark.slow
def test_the_village_example():
    result = mg.run(FOLDER / "village.yaml")
    assert_sound(result)
    assert set(result.assets.technology) == {"pv", "battery", "diesel"}


@pytest.mark.slow
def test_a_real_town_with_roads_and_broken_footprints(tmp_path):
    if not (kotka := ROOT.parent / "shared" / "data" / "gis" / "kotka_finland").exists():
        pytest.skip("needs the settlements in ../shared/data/gis")
    keys = {"loads": str(kotka / "buildings.geojson"), "roads": str(kotka / "roads.geojson"), "default_kw": 2}
    (tmp_path / "study.yaml").write_text(yaml.safe_dump({"greenfield": keys}))
    result = mg.run(tmp_path / "study.yaml")
    assert_sound(result)
    assert len(result.layers["loads"]) == 2215
