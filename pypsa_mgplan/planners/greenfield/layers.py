"""A design as the layers of a map."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from pypsa_mgplan.planners.greenfield.area import segments
from pypsa_mgplan.planners.greenfield.design import GreenfieldDesign
from pypsa_mgplan.planners.greenfield.forest import LOAD, TRANSFORMER

_MARGIN_M = 15.0


def to_layers(
    design: GreenfieldDesign, microgrids: pd.DataFrame, reasons: np.ndarray, drop: pd.Series, loading: pd.Series
) -> dict[str, gpd.GeoDataFrame]:
    """`reasons` say why each point would stand alone. `drop` is by bus, and `loading` by line."""
    area, forest = design.area, design.forest
    fixed = {
        "loads": _loads(design, reasons, drop),
        "lines": _lines(design, loading),
        "sources": _sources(design),
        "transformers": _transformers(design),
        "microgrids": (microgrids, service_areas(design)),
    }
    poles, footprints = design.poles, shapely.get_dimensions(area.shapes) == 2
    optional = {
        "poles": (_nodes(design, poles), shapely.points(forest.xy[poles])),
        "buildings": (fixed["loads"][0].loc[footprints, ["name", "microgrid"]], area.shapes[footprints]),
        "roads": (pd.DataFrame(index=range(len(area.roads))), area.roads),
        "excluded": (pd.DataFrame(index=range(len(area.excluded))), area.excluded),
    }
    if area.sites is not None:
        used = np.isin(np.arange(len(area.sites)), forest.index[design.sources])
        optional["sites"] = area.sites[["name", "technology"]].assign(used=used), shapely.points(area.site_xy)
    layers = fixed | {name: layer for name, layer in optional.items() if len(layer[1])}
    return {name: area.frame.layer(*layer) for name, layer in layers.items()}


def service_areas(design: GreenfieldDesign) -> np.ndarray:
    """Its blocks; or the ground within a margin of its lines that is nearer to it than to any other microgrid."""
    area, forest = design.area, design.forest
    members = pd.Series(np.arange(len(forest.parent))).groupby(forest.microgrid)
    if area.block_m is not None:
        half = area.block_m / area.frame.scale / 2 + 1e-6
        squares = shapely.box(*(forest.xy - half).T, *(forest.xy + half).T)
        return np.array([shapely.union_all(squares[nodes[forest.role[nodes] == LOAD]]) for _, nodes in members], object)
    if not len(forest.parent):
        return np.array([], object)
    xy, first = np.unique(forest.xy.round(2), axis=0, return_index=True)
    around = shapely.box(*xy.min(axis=0) - 10 * _MARGIN_M, *xy.max(axis=0) + 10 * _MARGIN_M)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=around, ordered=True))
    cells = pd.Series(cells if len(xy) > 1 else [around]).groupby(forest.microgrid[first]).agg(shapely.union_all)
    areas = []
    for number, nodes in members:
        far = nodes[forest.parent[nodes] >= 0]
        near_lines = shapely.union_all(
            shapely.buffer(segments(forest.xy[forest.parent[far]], forest.xy[far]), 3 * _MARGIN_M, quad_segs=2)
        )
        outline = shapely.simplify(shapely.buffer(near_lines, -2 * _MARGIN_M), 2.0)
        areas.append(shapely.buffer(shapely.intersection(outline, cells.get(number, around)), 0))
    return np.array(areas, object)


def _nodes(design: GreenfieldDesign, nodes: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"name": design.names[nodes], "microgrid": design.microgrids[design.forest.microgrid[nodes]]})


def _loads(design: GreenfieldDesign, reasons: np.ndarray, drop: pd.Series) -> tuple[pd.DataFrame, np.ndarray]:
    area, forest = design.area, design.forest
    metres = forest.along(np.where(design.line_roles == "tie", 0.0, forest.length))
    by_node = pd.DataFrame(
        {
            "microgrid": design.microgrids[forest.microgrid],
            "source": design.names[forest.source],
            "bus": design.bus_of,
            "feeder_m": metres,
            "drop_percent": 100 * drop.reindex(design.bus_of).to_numpy(float),
        }
    )
    node = design.node_of[area.point_of]
    table = pd.concat([area.loads[["name", "kw"]], by_node.reindex(node).reset_index(drop=True)], axis=1)
    table["bus"] = table.bus.where(node >= 0, area.point_names[area.point_of])
    table["reason"] = np.where(node < 0, reasons[area.point_of].astype(object), np.array(None))
    return table, shapely.points(area.loads[["x", "y"]].to_numpy())


def _lines(design: GreenfieldDesign, loading: pd.Series) -> tuple[pd.DataFrame, np.ndarray]:
    forest, far = design.forest, design.lines
    cables, table = design.rules.cables.iloc[forest.cable[far]], _nodes(design, far)
    table = table.assign(
        name="to " + design.names[far],
        role=design.line_roles[far].astype(object),
        cable=cables.cable.to_numpy(),
        parallel=cables.parallel.to_numpy(),
        length_m=forest.length[far],
        cable_m=design.rules.detour * forest.length[far] * cables.parallel.to_numpy(),
    )
    table["loading"] = loading.reindex(table.name).to_numpy(float)
    return table, segments(forest.xy[forest.parent[far]], forest.xy[far])


def _sources(design: GreenfieldDesign) -> tuple[pd.DataFrame, np.ndarray]:
    nodes = np.array([node for node, plant in design.plants.items() for _ in plant.units], int)
    units = [unit[:4] for plant in design.plants.values() for unit in plant.units]
    table = pd.DataFrame(units, columns=["technology", "kind", "kw", "kwh"]).astype({"kw": float, "kwh": float})
    table = _nodes(design, nodes).join(table)
    table = table.assign(bus=design.bus_of[nodes], core=np.isin(nodes, design.cores), load_kw=design.peak_kw[nodes])
    return table, shapely.points(design.forest.xy[nodes])


def _transformers(design: GreenfieldDesign) -> tuple[pd.DataFrame, np.ndarray]:
    table = pd.DataFrame({"name": design.microgrids + f" {TRANSFORMER}", "microgrid": design.microgrids})
    built = slice(None if design.backed_up else 0)
    table = table.join(design.backups[["load_kw", "kva"]])
    return table[built], shapely.points(design.forest.xy[design.forest.roots])[built]
