"""What the map of a greenfield plan shows, within a size that a browser opens readily."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from jinja2.utils import htmlsafe_json_dumps
from scipy.spatial import KDTree

from pypsa_mgplan.report.figures.fleet import Style
from pypsa_mgplan.report.figures.shapes import STEPS_PER_METRE, column, shapes, simplified

MAX_BYTES = 7_000_000
MAX_OUTLINE_VERTICES = 120_000
# Red is kept for the loads that stand alone.
COLOURS = ("#1f6fb5", "#c96a00", "#23874b", "#8250b5", "#008a99", "#b8478f", "#7d7a00", "#3f4aa8", "#8a5a3c", "#52707f")
ROLES = {"tie": "transformer tie", "main": "main", "branch": "branch", "service": "service drop"}

# What a large map gives up, the least missed first: its description, then the layers, and the part of them if not all.
_DISPENSABLE = (
    ("the names and loadings of lines", ["lines", "services"], "details"),
    ("building footprints", ["buildings"], None),
    ("the names of poles", ["poles"], "details"),
    ("the details of connected loads", ["loads"], "details"),
    ("roads", ["roads"], None),
    ("poles", ["poles"], None),
    ("service drops", ["services"], None),
    ("connected loads", ["loads"], None),
    ("unused sites", ["sites"], None),
    ("the details of stand-alone loads", ["alone"], "details"),
    ("lines", ["lines"], None),
)


class Pen(NamedTuple):
    """How the lines of one role and cable are drawn."""

    role: str
    cable: str
    width: float
    dashed: bool


@dataclass(frozen=True)
class PlanMap:
    data: str  # JSON that is safe inside a script element
    drawn: set[str]
    left_out: list[str]
    colours: dict[str, str]  # by microgrid
    pens: list[Pen]
    aspect: float  # width over height


def plan_map(
    layers: Mapping[str, gpd.GeoDataFrame], styles: Mapping[str, Style], cable_prices: Mapping[str, float]
) -> PlanMap:
    """The map of `complete` layers. A dearer cable is drawn wider; without prices, the numbers in its name decide."""
    # Roads and excluded areas may run far beyond the settlement, so they do not set the view.
    framed = [layer for name, layer in layers.items() if name not in ("roads", "excluded") and len(layer)]
    bounds = np.array([layer.total_bounds for layer in framed])
    origin = np.floor(np.nanmin(bounds[:, :2], axis=0))
    extent = np.nanmax(bounds[:, 2:], axis=0) - origin
    colours, pens = _colours(layers["microgrids"]), _pens(layers["lines"], cable_prices)
    drawn = _drawn(layers, pens, origin)
    left_out = _trim(drawn)
    data = {
        "origin": origin.tolist(),
        "extent": extent.round(1).tolist(),
        "stepsPerMetre": STEPS_PER_METRE,
        "colours": list(colours.items()),
        "pens": [pen._asdict() for pen in pens.values()],
        "styles": [[name, style._asdict()] for name, style in styles.items()],
        "layers": drawn,
    }
    aspect = float(np.clip((extent[0] + 1) / (extent[1] + 1), 0.9, 2))
    return PlanMap(_json(data), set(drawn), left_out, colours, list(pens.values()), aspect)


def _drawn(
    layers: Mapping[str, gpd.GeoDataFrame], pens: Mapping[tuple[str, str], Pen], origin: np.ndarray
) -> dict[str, dict[str, Any]]:
    """Each layer's shapes, the `columns` that it is drawn by, and the `details` that a reader can ask for."""
    drawn = {}

    def add(name: str, rows: gpd.GeoDataFrame, columns: dict[str, int], details: dict[str, int]) -> None:
        """Both `columns` and `details` map a column to the decimals that are kept of it."""
        if len(rows):
            drawn[name] = shapes(rows.geometry, origin) | {
                part: {key: column(rows[key], digits) for key, digits in wanted.items()}
                for part, wanted in (("columns", columns), ("details", details))
            }

    def outlines(name: str) -> gpd.GeoDataFrame:
        return layers[name].set_geometry(simplified(layers[name].geometry, MAX_OUTLINE_VERTICES))

    loads, lines, by_microgrid = layers["loads"], layers["lines"], {"microgrid": 0}
    named, alone, service = {"name": 0}, loads.microgrid.isna(), lines.role == "service"
    numbers = {key: number for number, key in enumerate(pens)}
    lines = lines.assign(pen=[numbers[key] for key in zip(lines.role, lines.cable, strict=True)])
    totals = {"connections": 0, "peak_kw": 1, "line_m": 0, "drop_percent": 2, "cost_per_connection": 0}
    add("microgrids", outlines("microgrids"), by_microgrid, totals | {"cost_per_kwh": 3})
    add("loads", loads[~alone], by_microgrid, named | {"kw": 2, "source": 0, "feeder_m": 0, "drop_percent": 2})
    add("alone", loads[alone], {}, named | {"kw": 2, "reason": 0})
    for name, rows in (("lines", lines[~service]), ("services", lines[service])):
        add(name, rows, by_microgrid | {"pen": 0, "parallel": 0}, named | {"loading": 2})
    add(
        "sources",
        layers["sources"],
        by_microgrid | named | {"technology": 0, "core": 0, "kw": 1, "kwh": 1},
        {"load_kw": 1},
    )
    add("transformers", layers["transformers"], by_microgrid | named | {"kva": 0}, {"load_kw": 1})
    if "poles" in layers:
        add("poles", layers["poles"], by_microgrid, named)
    if "sites" in layers:
        add("sites", layers["sites"][~layers["sites"].used.astype(bool)], named | {"technology": 0}, {})
    if "buildings" in layers:
        add("buildings", layers["buildings"], {}, {})
    for name in ("roads", "excluded"):
        if name in layers:
            add(name, outlines(name), {}, {})
    return drawn


def _trim(drawn: dict[str, dict[str, Any]]) -> list[str]:
    """Take fine detail out of `drawn` until it fits, and say what went."""
    size, left_out = len(_json(drawn)), []
    for description, names, part in _DISPENSABLE:
        if size <= MAX_BYTES:
            break
        if present := [name for name in names if name in drawn]:
            size -= sum(len(_json(drawn[name].pop(part) if part else drawn.pop(name))) for name in present)
            left_out.append(description)
    return left_out


def _colours(microgrids: gpd.GeoDataFrame) -> dict[str, str]:
    """For each microgrid in turn, the colour whose nearest use is farthest away."""
    if microgrids.empty:
        return {}
    centres = microgrids.centroid.get_coordinates().to_numpy()
    _, nearest = KDTree(centres).query(centres, k=range(1, min(len(centres), 4 * len(COLOURS)) + 1))
    chosen: list[int] = []
    for row, neighbours in enumerate(nearest.tolist()):
        near = list(dict.fromkeys(chosen[other] for other in neighbours if other < row))
        chosen.append(next((colour for colour in range(len(COLOURS)) if colour not in near), near[-1] if near else 0))
    return {name: COLOURS[colour] for name, colour in zip(microgrids.microgrid, chosen, strict=True)}


def _pens(lines: pd.DataFrame, prices: Mapping[str, float]) -> dict[tuple[str, str], Pen]:
    def size(cable: str) -> tuple[float, list[int]]:
        return prices.get(cable, 0), [int(number) for number in re.findall(r"\d+", cable)]

    cables = sorted(lines.cable.unique(), key=size)
    widths = dict(zip(cables, np.linspace(1.2, 5.5, len(cables)).tolist() if cables[1:] else [3.0], strict=False))
    used = set(zip(lines.role, lines.cable, strict=True))
    return {
        (role, cable): Pen(
            label, cable, round(max(widths[cable] * (1 if role in ("tie", "main") else 0.4), 0.7), 1), role == "tie"
        )
        for role, label in ROLES.items()
        for cable in reversed(cables)
        if (role, cable) in used
    }


def _json(value: Any) -> str:
    return htmlsafe_json_dumps(value, json.dumps, separators=(",", ":"), allow_nan=False)
