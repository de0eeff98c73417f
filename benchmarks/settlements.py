"""Generated towns and villages. Usage: python benchmarks/settlements.py, to write the examples' data again."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import shapely.affinity
from scipy.spatial import KDTree

TOWN_CRS, TOWN_CORNER = "EPSG:32638", (568_000, 4_250_000)  # the paper's Table 4 puts its town about here
VILLAGE_CRS, VILLAGE_CENTRE = "EPSG:32736", (560_000, 8_620_000)


def town(seed, folder, total_kw=3778.72):
    """Blocks of 50 m with a few busy quarters, and 34 sites of four kinds."""
    rng = np.random.default_rng(seed)
    xy = 50 * (np.indices((26, 20)).reshape(2, -1).T + 0.5)
    turn = np.arctan2(*(xy - (650, 500)).T)
    edge = 1 + 0.1 * np.sin(3 * turn + rng.uniform(0, 6)) + 0.07 * np.sin(5 * turn + rng.uniform(0, 6))
    xy = xy[(np.hypot(*((xy - (650, 500)) / (650, 500)).T) < edge) & (rng.random(len(xy)) > 0.07)]
    busy = sum(np.exp(-((xy - centre) ** 2).sum(axis=1) / 130**2) for centre in rng.choice(xy, 4))
    kw = (1 + 2 * busy) * rng.lognormal(0, 0.35, len(xy))
    kw = (kw * total_kw / kw.sum()).round(2)
    kw[kw.argmax()] += total_kw - kw.sum()

    places = [rng.choice(xy)]
    while len(places) < 34:  # each far from those before, so that the first ones, the cores, cover the town
        places.append(xy[(KDTree(places).query(xy)[0] * rng.uniform(0.8, 1, len(xy))).argmax()])
    kinds = [*rng.permutation(["chp"] * 10 + ["fuel_cell"] * 8), *rng.permutation(["wind"] * 10 + ["pv"] * 6)]
    most = [rng.choice({"wind": [175, 250, 325], "pv": [175, 300, 375]}.get(kind, [400, 500, 625])) for kind in kinds]
    folder = Path(folder)
    blocks = pd.DataFrame(xy + TOWN_CORNER, columns=["x", "y"]).astype(int).assign(kw=kw.round(2))
    blocks.to_csv(folder / "town_loads.csv", index=False)
    sites = pd.DataFrame(np.array(places) + TOWN_CORNER + rng.choice([-25, 25], (34, 2)), columns=["x", "y"])
    sites = sites.astype(int).assign(technology=kinds, max_kw=most)
    sites.set_axis(range(1, 35)).to_csv(folder / "town_sites.csv", index_label="name")


def village(seed, folder, buildings=420, suffix="geojson"):
    """Hamlets strung along winding tracks, a marsh, and a few farms far out. Larger ones repeat the pattern."""
    rng = np.random.default_rng(seed)
    count = max(1, round(buildings / 500))
    side = int(np.ceil(np.sqrt(count)))
    roads, marshes, places = [], [], []
    for number in range(count):
        centre = VILLAGE_CENTRE + 2_200 * np.array(divmod(number, side))
        tracks = [_track(rng, centre, heading, 18) for heading in rng.uniform(0, 6) + np.array([0, 2.2, 4.1])]
        tracks += [
            _track(rng, shapely.get_coordinates(track)[rng.integers(3, 12)], rng.uniform(0, 6), 6) for track in tracks
        ]
        marsh = shapely.Point(centre + rng.normal(0, 30, 2) + (170, 130)).buffer(90, quad_segs=4)
        marshes.append(shapely.affinity.scale(marsh, 1.4, 0.7))
        roads += tracks
        places.append(_homesteads(rng, tracks, marshes[-1], centre, buildings // count + (number < buildings % count)))
    xy = np.concatenate(places)
    kind = rng.choice(["house", "shop", "workshop", "school"], len(xy), p=[0.89, 0.08, 0.02, 0.01])
    size = rng.uniform(2.2, 4, (len(xy), 1, 2)) * np.where(kind == "house", 1, 1.25)[:, None, None]
    corners = (
        size * [[-1, -0.8], [1, -0.8], [1, 0.8], [-1, 0.8]] @ [1, 1j] * np.exp(1j * rng.uniform(0, 6, (len(xy), 1)))
    )
    footprints = shapely.polygons(xy[:, None] + np.stack([corners.real, corners.imag], axis=-1))
    layers = {"buildings": ({"building": kind}, footprints), "roads": ({}, roads), "marsh": ({}, marshes)}
    for name, (columns, shapes) in layers.items():
        layer = gpd.GeoDataFrame(columns, geometry=list(shapes), crs=VILLAGE_CRS).to_crs(4326)
        options = {"COORDINATE_PRECISION": 6, "RFC7946": "YES"} if suffix == "geojson" else {}
        layer.to_file(Path(folder) / f"village_{name}.{suffix}", **options)


def _track(rng, start, heading, legs):
    headings = heading + rng.normal(0, 0.15, legs).cumsum()
    return shapely.LineString(
        [start, *(start + 55 * np.column_stack([np.cos(headings), np.sin(headings)]).cumsum(axis=0))]
    )


def _homesteads(rng, tracks, marsh, centre, count):
    hamlets = [(track, rng.uniform(0.1, 0.95)) for track in tracks for _ in range(2)]
    taken, kept_clear = [], shapely.union_all([*shapely.buffer(tracks, 8), marsh.buffer(8)])
    while len(taken) < count:
        track, share = hamlets[rng.integers(len(hamlets))]
        beside = shapely.get_coordinates(track.interpolate(np.clip(rng.normal(share, 0.09), 0, 1), normalized=True))[0]
        xy = centre + rng.uniform(-1_050, 1_050, 2) if rng.random() < 0.03 else beside + rng.normal(0, 24, 2)
        if not shapely.contains_xy(kept_clear, *xy) and (not taken or np.hypot(*(taken - xy).T).min() > 13):
            taken.append(xy)
    return np.array(taken)


if __name__ == "__main__":
    examples = Path(__file__).parents[1] / "pypsa_mgplan" / "examples"
    town(0, examples)
    village(0, examples)
