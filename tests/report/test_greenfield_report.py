"""The GeoPackage, the bill of materials and the report of a greenfield plan, from results made up for the purpose."""

import html
import json
import re
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pypsa
import pytest
import shapely
from browser import reading

from pypsa_mgplan.io.gis.write import FIXED_LAYERS
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.report import greenfield as greenfield_report
from pypsa_mgplan.report.console import headlines
from pypsa_mgplan.report.figures import plan_map
from pypsa_mgplan.report.figures.shapes import shapes
from pypsa_mgplan.report.render import render_report
from pypsa_mgplan.results import files
from pypsa_mgplan.results.result import Result, read_result
from pypsa_mgplan.results.sweep import comparison_row, write_comparison

HOSTILE = '</script><b id="x">&\''
CRS, CORNER = "EPSG:32737", np.array([500_000.0, 8_900_000.0])


def layer(geometry, **columns):
    return gpd.GeoDataFrame(columns, index=range(len(geometry)), geometry=list(geometry), crs=CRS)


def streets(count, houses):
    """Parallel streets 100 m apart. Each has a plant at its west end, and every 30 m a pole with a house beside it."""
    names = np.array([f"MG{k + 1}" for k in range(count)])
    plants = CORNER + np.outer(range(count), [0, 100])
    poles = np.repeat(plants, houses, axis=0) + np.outer(np.tile(range(1, houses + 1), count), [30, 0])
    homes, owners, numbers = poles + np.array([0, 20]), np.repeat(names, houses), np.arange(len(poles)).astype(str)
    spans = shapely.linestrings(np.stack([poles - np.array([30, 0]), poles], axis=1))
    drops = shapely.linestrings(np.stack([poles, homes], axis=1))
    lines = [
        layer(geometry, name=role + numbers, microgrid=owners, role=role, cable=cable, length_m=metres, cable_m=metres)
        for geometry, role, cable, metres in ((spans, "main", "ABC 50", 30.0), (drops, "service", "ABC 16", 20.0))
    ]
    plant = {"name": "plant " + names, "microgrid": names, "load_kw": 2.0 * houses}
    sources = [
        layer(shapely.points(plants), **plant, technology="pv", kind="renewable", core=False, kw=12.0, kwh=0.0),
        layer(shapely.points(plants), **plant, technology="diesel", kind="dispatchable", core=True, kw=25.0, kwh=0.0),
    ]
    totals = dict.fromkeys(FIXED_LAYERS["microgrids"][1], np.nan) | {
        "microgrid": names,
        "connections": houses,
        "load_kw": 2.0 * houses,
        "line_m": 50.0 * houses,
        "poles": houses,
        "expected_loss_kw": 7.67,
        "transformer_kva": 50.0,
        "autonomous": True,
        "investment": 1000.0 * houses,
        "annual_cost": 100.0 * houses,
        "cost_per_connection": 100.0,
        "cost_per_kwh": 0.25,
    }
    connected = {"microgrid": owners, "source": "plant " + owners, "reason": None, "feeder_m": 50, "drop_percent": 1.25}
    return {
        "loads": layer(shapely.points(homes), name="house" + numbers, kw=2.0, **connected),
        "lines": pd.concat(lines).assign(parallel=1, loading=np.nan),
        "sources": pd.concat(sources),
        "transformers": layer(shapely.points(plants), name="T" + names, microgrid=names, load_kw=14.4, kva=50.0),
        "microgrids": layer(shapely.box(*(plants - 10).T, *(plants + np.array([30 * houses + 10, 30])).T), **totals),
        "poles": layer(shapely.points(poles), name="P" + numbers, microgrid=owners),
        "buildings": layer(shapely.box(*(homes - 4).T, *(homes + 4).T), name="house" + numbers, microgrid=owners),
        "sites": layer([shapely.Point(CORNER - 30)], name="hill", technology="wind", used=False),
        "roads": layer([shapely.MultiLineString([[CORNER - 9e3, CORNER + 9e3]])]),
        "excluded": layer([shapely.Point(CORNER - 60).buffer(20).difference(shapely.Point(CORNER - 60).buffer(5))]),
    }


def made_up(count=2, houses=3, alone=1, layout="trees", **changes):
    """A result with `count` streets, and `alone` stand-alone loads at one point."""
    layers = streets(count, houses) if count else {name: layer([]) for name in FIXED_LAYERS}
    unconnected = dict.fromkeys(["microgrid", "source", "feeder_m", "drop_percent"], np.nan)
    far = layer([shapely.Point(CORNER - [0, 200])] * alone, name=HOSTILE, kw=1.0, reason="out of reach", **unconnected)
    layers["loads"] = gpd.GeoDataFrame(layers["loads"].to_dict("records") + far.to_dict("records"), crs=CRS)
    connections = count * houses
    cost = 100.0 * connections + 450 * alone
    summary = {
        "format_version": 1,
        "status": "feasible",
        "annual_cost": cost,
        "lower_bound": None,
        "gap": None,
        "capacity_kw": {"pv": 12.0 * count, "diesel": 25.0 * count, "grid": 0.0},
        "investment": 10 * cost,
        "cost_per_kwh": 0.3,
        "exchange_share": 0.0,
        "peak_load_kw": 2.0 * connections + alone,
        "demand_kwh": cost / 0.3,
        "costs": {"pv": {"capital": cost, "running": 0.0}},
        "checks": {"radial": {"passed": True, "finding": "Each network is a tree."}},
        "observations": {},
        "planning": {"repairs": ["A cable was enlarged."]},
        "notes": [HOSTILE],
        "understood": {"loads": connections + alone, "sum_of_peaks_kw": 2.0 * connections + alone, "largest_load_kw": 2}
        | {"extent_m": [90, 320], "centre": [39.0, -9.95], "sites": 1, "road_m": 25e3},
        "timings_s": {"plan": 1.0},
        "seed": 0,
        "versions": {},
        "input_hashes": {},
        "study": {"verify": "repair", "discount_rate": 0.08, "greenfield": {"voltage_kv": 0.4, "max_drop_percent": 5}},
        "greenfield": {
            "layout": layout,
            "crs": CRS,
            "hourly": False,
            "loads": connections + alone,
            "connections": connections,
            "line_m": 50.0 * connections,
            "poles": connections,
            "cost_per_connection": cost / (connections + alone),
            "investment_per_connection": 10 * cost / (connections + alone),
            "microgrids": layers["microgrids"].drop(columns="geometry").to_dict("records"),
            "stand_alone": {"count": alone, "kw": alone, "annual_cost": 450 * alone, "investment": 4500 * alone},
            "bill_of_materials": [{"item": "=1+1", "quantity": 180, "unit": "m", "unit_cost": 2.5, "cost": 450}],
        },
    }
    assets = pd.DataFrame({"technology": "pv", "bus": ["@plant", "-1"], "kw": 12.0, "kwh": 0.0})
    return Result(pypsa.Network(), json_ready(summary | changes), assets, layers=layers)


def text(page, element):
    """What a reader sees of the element with that id."""
    part = re.search(rf'<(\w+) id="{element}".*?</\1>', page, re.S)[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", part)).split())


def map_data(page):
    return json.loads(re.search(r'id="map-data">(.*?)</script>', page)[1])


def test_the_files_hold_every_layer_and_no_formula(tmp_path):
    result = made_up()
    result.write(tmp_path)
    assert set(pyogrio.list_layers(tmp_path / "plan.gpkg")[:, 0]) == set(result.layers)
    for name, written in result.layers.items():
        read = gpd.read_file(tmp_path / "plan.gpkg", layer=name)
        assert (read.crs, set(read.columns)) == (CRS, set(written.columns))
        assert read.geom_equals(written.geometry, align=False).all()
    loads = gpd.read_file(tmp_path / "plan.gpkg", layer="loads")
    assert loads.name[loads.microgrid.isna()].tolist() == [HOSTILE]
    materials = (tmp_path / "bill_of_materials.csv").read_text().splitlines()
    assert materials == ["item,quantity,unit,unit_cost,cost", "'=1+1,180,m,2.5,450"]
    assert pd.read_csv(tmp_path / "assets.csv").bus.tolist() == ["'@plant", "-1"]
    (figure,) = read_result(tmp_path).figures().values()
    assert (figure.name, map_data(figure.html)) == ("map", map_data((tmp_path / "report.html").read_text("utf-8")))


def test_empty_layers_keep_their_types_and_earlier_layers_go(tmp_path):
    made_up().write(tmp_path)
    made_up(count=0).write(tmp_path)
    assert pyogrio.list_layers(tmp_path / "plan.gpkg").tolist() == [[name, v[0]] for name, v in FIXED_LAYERS.items()]
    stored = {str: "object", float: "float64", int: "int64", bool: "bool"}
    for name, (_, types) in FIXED_LAYERS.items():
        info = pyogrio.read_info(tmp_path / "plan.gpkg", layer=name)
        assert info["crs"] == CRS
        assert dict(zip(info["fields"], info["dtypes"], strict=True)) == {key: stored[t] for key, t in types.items()}


def test_a_plan_without_layers_removes_the_greenfield_files(tmp_path, monkeypatch):
    made_up().write(tmp_path)
    monkeypatch.setattr(files, "render_report", lambda result: "")
    replace(made_up(), layers=None).write(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        "summary.json",
        "assets.csv",
        "network.nc",
        "report.html",
        "plan.xlsx",
    }


def test_the_tables_give_the_plan_and_its_totals():
    page = render_report(made_up())
    assert HOSTILE not in page
    assert "MG2 3 100 0.250 300 3,000 6 150 3 – – Stand-alone 1 450 450 4,500 1" in text(page, "microgrid-costs")
    assert "Total 7 150 0.300 1,050 10,500 13 300 6" in text(page, "microgrid-costs")
    assert "MG1 – – 12 kW 25 kW 50" in text(page, "supply")
    assert f"{HOSTILE} out of reach 1.00 500000.0 8899800.0" in text(page, "alone")
    assert "=1+1 180 m 2.50 450 Total 450" in text(page, "materials")
    assert "A cable was enlarged. Notes" in text(page, "checks")


def test_stars_list_each_source_under_its_microgrid_with_the_core_first():
    supply = text(render_report(made_up(layout="stars")), "supply")
    assert "MG1 plant MG1 core G diesel 6.0 25 7.67 14.4 50 yes plant MG1 PV pv 6.0 12 MG2" in supply


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "How much cheaper another plan could be is not known"),
        ({"status": "optimal", "lower_bound": 1049, "gap": 0.00095}, "at most 0.10 % less"),
        ({"status": "gap_not_reached", "lower_bound": 525, "gap": 0.5}, "Planning stopped early"),
        ({"status": "check_failed", "checks": {"spans": {"passed": False, "finding": "Long."}}}, "Spans. Long."),
    ],
)
def test_the_answer_claims_no_more_than_is_known(changes, said):
    status = text(render_report(made_up(**changes)), "status")
    assert said in status
    assert "optimal" not in status


def test_shapes_unpack_to_a_tenth_of_a_metre():
    parts = [shapely.LineString([(1, 1), (2.04, 3)]), None, shapely.MultiPoint([(5, 5), (4, 5)])]
    packed = shapes(gpd.GeoSeries(parts), np.array([1, 1]))
    assert np.reshape(packed["steps"], (-1, 2)).cumsum(axis=0).tolist() == [[0, 0], [10, 20], [40, 40], [30, 40]]
    assert (packed["sizes"], packed["owners"]) == ([2, 1, 1], [0, 2, 2])


def test_neighbours_differ_in_colour_and_heavier_cables_are_wider():
    data = map_data(render_report(made_up(count=25)))
    colours = [colour for _, colour in data["colours"]]
    assert all(len(set(colours[k : k + 5])) == 5 for k in range(20))
    assert data["pens"][0]["width"] > data["pens"][1]["width"]


def test_a_large_plan_says_what_it_leaves_out(monkeypatch):
    result = made_up(count=5, houses=100, alone=4)
    assert "leaves out" not in render_report(result)
    monkeypatch.setattr(plan_map, "MAX_BYTES", 35_000)
    monkeypatch.setattr(greenfield_report, "MAX_ROWS", 3)
    page = render_report(result)
    assert "leaves out the names and loadings of lines; building footprints" in text(page, "map")
    assert {"lines", "sources", "alone"} <= set(map_data(page)["layers"]) - {"buildings"}
    assert "first 3 microgrids" in text(page, "microgrids")
    assert "Total 504 103 0.300 51,800 518,000 1,004" in text(page, "microgrids")
    assert "the 3 largest" in text(page, "alone")


def test_headlines_and_comparison(tmp_path):
    summary = made_up().summary
    line = "Layout: 2 microgrids, 6 connections, 1 stand-alone, 0.30 km of line, 150 a year per connection"
    assert line in headlines(summary)
    row = comparison_row(summary)
    assert (row["microgrids"], row["stand_alone"], row["line_m"], row["unserved_kwh"]) == (2, 1, 300, None)
    write_comparison(pd.DataFrame([row | {"reach": 400}, row | {"reach": 800}]), ["reach"], tmp_path)
    assert pd.read_csv(tmp_path / "comparison.csv").microgrids.tolist() == [2, 2]


@pytest.mark.slow
def test_a_reader_zooms_and_points_in_a_browser(tmp_path):
    # Go to the stand-alone load, zoom in, and point at the middle of the map.
    point = """() => {
      for (const control of ["#alone a", "#zoom-in"]) document.querySelector(control).click();
      const canvas = document.querySelector("canvas"), { x, y, width, height } = canvas.getBoundingClientRect();
      canvas.dispatchEvent(new PointerEvent("pointermove", { clientX: x + width / 2, clientY: y + height / 2 }));
      return document.getElementById("map-details").innerText;
    }"""
    trees = made_up()
    stars = replace(trees, summary=trees.summary | {"greenfield": trees.summary["greenfield"] | {"layout": "stars"}})
    with reading(tmp_path) as reader:
        reader.check_report(render_report(stars))
        for show, plan in (
            (reader.check_report, trees),
            (reader.open, made_up(count=0)),
            (reader.open, made_up(count=0, alone=3)),
        ):
            seen = " ".join(show(render_report(plan)).evaluate(point).split())
            assert f"Stand-alone load {HOSTILE} Reason out of reach Load 1 kW" in seen
            assert "Easting 500000.0 Northing 8899800.0" in seen
        assert "At this point 2 more" in seen
        reader.check_figures(trees.figures())
