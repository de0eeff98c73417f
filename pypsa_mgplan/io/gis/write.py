"""The layers of a greenfield plan, and the GeoPackage that holds them."""

from collections.abc import Mapping
from pathlib import Path

import geopandas as gpd
import pandas as pd
from pyogrio.errors import DataLayerError, DataSourceError

from pypsa_mgplan.io.pypsa import quiet

# The layers that every plan has, even when they are empty: their geometry, and the type of each column.
FIXED_LAYERS: dict[str, tuple[str, dict[str, type]]] = {
    "loads": (
        "Point",
        {
            "name": str,
            "kw": float,
            "microgrid": str,
            "source": str,
            "reason": str,
            "feeder_m": float,
            "drop_percent": float,
        },
    ),
    "lines": (
        "LineString",
        {
            "name": str,
            "microgrid": str,
            "role": str,
            "cable": str,
            "parallel": int,
            "length_m": float,
            "cable_m": float,
            "loading": float,
        },
    ),
    "sources": (
        "Point",
        {
            "name": str,
            "microgrid": str,
            "technology": str,
            "kind": str,
            "core": bool,
            "load_kw": float,
            "kw": float,
            "kwh": float,
        },
    ),
    "transformers": ("Point", {"name": str, "microgrid": str, "load_kw": float, "kva": float}),
    "microgrids": (
        "MultiPolygon",
        {
            "microgrid": str,
            "connections": int,
            "load_kw": float,
            "peak_kw": float,
            "line_m": float,
            "poles": int,
            "expected_loss_kw": float,
            "transformer_kva": float,
            "autonomous": bool,
            "drop_percent": float,
            "max_loading": float,
            "losses_kw": float,
            "investment": float,
            "annual_cost": float,
            "cost_per_connection": float,
            "cost_per_kwh": float,
        },
    ),
}


def complete(layers: Mapping[str, gpd.GeoDataFrame]) -> dict[str, gpd.GeoDataFrame]:
    """The fixed layers with all their columns and types, then the others that are not empty."""
    fixed = {}
    for name, (_, types) in FIXED_LAYERS.items():
        if name in layers and len(layers[name]):
            layer = layers[name].reset_index(drop=True)
        else:
            layer = gpd.GeoDataFrame(columns=list(types), geometry=[], crs=layers["loads"].crs)
        fixed[name] = layer.assign(**{column: _typed(layer[column], kind) for column, kind in types.items()})
    return fixed | {name: layer for name, layer in layers.items() if name not in fixed and len(layer)}


@quiet("pyogrio")  # it announces every layer that it writes
def write_geopackage(layers: Mapping[str, gpd.GeoDataFrame], path: Path) -> None:
    try:
        for name, layer in complete(layers).items():
            geometry = FIXED_LAYERS[name][0] if name in FIXED_LAYERS else None
            layer.to_file(
                path,
                layer=name,
                driver="GPKG",
                engine="pyogrio",
                index=False,
                geometry_type=geometry,
                promote_to_multi=geometry.startswith("Multi") if geometry else None,
                dataset_options={"VERSION": "1.2"},  # older releases of QGIS warn about anything newer
            )
    except (DataLayerError, DataSourceError) as error:  # how GDAL reports a full disk
        raise OSError(str(error)) from error


def _typed(column: pd.Series, kind: type) -> pd.Series:
    if kind is str:  # a column of nothing but NaN would be stored as numbers
        return column.astype(str).astype(object).where(column.notna(), None)
    return column.astype(kind)
