"""The report of a greenfield plan."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import pandas as pd

from pypsa_mgplan.io.gis.write import complete
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.report.figures.fleet import source_styles
from pypsa_mgplan.report.figures.plan_map import plan_map
from pypsa_mgplan.report.page import Page

MAX_ROWS = 1_000  # of a table; the GeoPackage has the rest


def greenfield_page(summary: dict[str, Any], layers: Mapping[str, gpd.GeoDataFrame]) -> Page:
    layers = complete(layers)
    loads, microgrids, styles = layers["loads"], layers["microgrids"], source_styles(layers["sources"])
    alone = loads[loads.microgrid.isna()]
    listed = alone.sort_values("kw", ascending=False, kind="stable").head(MAX_ROWS)
    values = {
        "summary": summary,
        "study": summary["study"],
        "plan": summary["greenfield"],
        "name": "",
        "styles": styles,
        "map": plan_map(layers, styles, _cable_prices(summary["study"]["greenfield"])),
        "has_parallel": bool((layers["lines"].parallel > 1).any()),
        "microgrids": _with_equipment(microgrids.head(MAX_ROWS), layers["sources"], layers["transformers"]),
        "connected_kw": microgrids.load_kw.sum(),
        "alone": _records(listed.assign(easting=listed.geometry.x, northing=listed.geometry.y)),
        "reasons": alone.reason.value_counts().to_dict(),
    }
    return Page("greenfield.html.j2", values, ["map"])


def _with_equipment(
    microgrids: pd.DataFrame, sources: pd.DataFrame, transformers: pd.DataFrame
) -> list[dict[str, Any]]:
    """Each microgrid with its `sources`, the core first, and its `transformers`."""
    rows: dict[str, dict[str, Any]] = {
        row["microgrid"]: row | {"sources": [], "transformers": []} for row in _records(microgrids)
    }
    cores_first = sources.sort_values("core", ascending=False, kind="stable")
    for key, equipment in (("sources", cores_first), ("transformers", transformers)):
        for item in _records(equipment[equipment.microgrid.isin(rows)]):
            rows[item["microgrid"]][key].append(item)
    return list(rows.values())


def _cable_prices(settings: Mapping[str, Any]) -> dict[str, float]:
    cables = settings.get("cables")  # a file's name, if the catalogue is a table
    return {name: cable["cost_per_m"] for name, cable in cables.items()} if isinstance(cables, Mapping) else {}


def _records(layer: pd.DataFrame) -> list[dict[str, Any]]:
    return json_ready(layer.drop(columns="geometry").to_dict("records"))
