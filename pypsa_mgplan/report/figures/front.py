"""A Pareto front as a scatter plot. Each objective is laid out once, so the page can use it for x, y or colour."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.report.figures.chart import Scale

RAMP = ("#f2cf4a", "#6cbf73", "#2a8f9c", "#27408b")  # from the worst to the best
_OBJECTIVES = {
    "residual_kw": ("Residual power", "kW", True),
    "losses_kw": ("Losses", "kW", False),
    "annual_cost": ("Annual cost", "", False),
}


class Axis(NamedTuple):
    name: str
    title: str
    places: list[float]  # of each point, in percent from the low end
    ticks: list[tuple[float, str]]  # likewise
    colours: list[str]
    worst: int  # the row of a point
    best: int


def axes_of(front: pd.DataFrame) -> dict[str, Axis]:
    return {key: _axis(front[key].to_numpy(float), *about) for key, about in _OBJECTIVES.items()}


def _axis(values: np.ndarray, name: str, unit: str, more_is_better: bool) -> Axis:
    if not unit:
        size = np.abs(values).max()
        unit, factor = ("millions", 1e6) if size >= 1e7 else ("thousands", 1e3) if size >= 1e4 else ("a year", 1.0)
        values = values / factor
    # Points that all but coincide, or a single one, still need an axis of some length.
    margin = max(0.03 * np.ptp(values), 1e-3 * np.abs(values).max(), 1e-3)
    scale = Scale.between(values.min() - margin, values.max() + margin)
    merit = values if more_is_better else -values
    shades = (merit - merit.min()) / np.ptp(merit) if np.ptp(merit) else np.ones(len(merit))
    return Axis(
        name,
        f"{name} ({unit}; {'more' if more_is_better else 'less'} is better)",
        (100 * (values - scale.low) / (scale.high - scale.low)).round(2).tolist(),
        [(round(100 * (1 - float(tick.share)), 2), tick.label) for tick in scale.ticks()],
        _colours(shades),
        int(merit.argmin()),
        int(merit.argmax()),
    )


def _colours(shades: np.ndarray) -> list[str]:
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in RAMP])
    channels = [np.interp(shades, np.linspace(0, 1, len(RAMP)), channel) for channel in stops.T]
    return ["#" + row.tobytes().hex() for row in np.column_stack(channels).round().astype(np.uint8)]
