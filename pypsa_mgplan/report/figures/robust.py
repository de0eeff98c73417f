"""Planning under uncertainty: how the bounds closed, and the days of the worst case."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.report.figures.chart import INK, Chart, ChartLayer, Scale, band, centred, clock, stairs

_WORST, _LOWER, _BETWEEN = "#c2410c", "#1f5f99", "#d5e3f0"
_NEAR = 0.15  # of the last bounds: those further off would flatten the rounds that matter


class ShownIteration(NamedTuple):
    seconds: float
    lower: float | None
    upper: float | None

    @property
    def gap(self) -> float | None:
        if self.lower is None or self.upper is None:
            return None
        return max(self.upper - self.lower, 0.0) / max(abs(self.upper), 1.0)


def rounds_of(robust: dict[str, Any]) -> list[ShownIteration]:
    return [ShownIteration(row["seconds"], row["lower"], row["upper"]) for row in robust["rounds"]]


def bounds_chart(rounds: list[ShownIteration], quantity: str) -> Chart | None:
    """Both bounds by round. Where one is missing or far off, the gap runs off the chart."""
    bounds = np.array([(row.lower, row.upper) for row in rounds], float)
    if len(rounds) < 2 or np.isnan(bounds[-1]).all():
        return None
    last = bounds[-1][~np.isnan(bounds[-1])]
    size = max(np.abs(last).max(), 1.0)
    near = bounds[(bounds >= last.min() - _NEAR * size) & (bounds <= last.max() + _NEAR * size)]
    margin = max(0.05 * np.ptp(near), 1e-3 * size)
    unit, factor = (", millions", 1e6) if size >= 1e6 else (", thousands", 1e3) if size >= 1e4 else ("", 1.0)
    scale = Scale.between((near.min() - margin) / factor, (near.max() + margin) / factor)
    lower, upper = bounds.T / factor
    gap = band(np.nan_to_num(lower, nan=scale.low), np.nan_to_num(upper, nan=scale.high), scale)
    layers = [
        ChartLayer("gap", _BETWEEN, gap, True),
        ChartLayer("lower bound", _LOWER, stairs(lower, scale), False),
        ChartLayer("upper bound", _WORST, stairs(upper, scale), False),
    ]
    labels = [str(k + 1) for k in range(len(rounds))]
    return Chart("Bounds by round", quantity + unit, layers, centred(labels), scale.ticks())


def worst_day_charts(robust: dict[str, Any], start: pd.Timestamp) -> list[tuple[int, list[Chart]]]:
    """For each worst day, its year and a chart of each profile. A profile keeps its scale from year to year."""
    days = robust["worst_days"]
    charts: list[tuple[int, list[Chart]]] = [(day["year"], []) for day in days]
    for name, allowed in robust["ranges"].items():
        # The chart has the sum of the loads, which the budget holds too. A renewable's budget is over the day.
        share = min(allowed["band"], allowed["budget"]) if name == "load" else allowed["band"]
        scale = Scale.covering(0, (1 + share) * max(max(day["series"][name]["mean"]) for day in days), ticks=4)
        for day, (_, of_day) in zip(days, charts, strict=True):
            mean, worst = (np.array(day["series"][name][key]) for key in ("mean", "worst"))
            layers = [
                ChartLayer(
                    f"±{100 * share:.3g} %", _BETWEEN, band((1 - share) * mean, (1 + share) * mean, scale), True
                ),
                ChartLayer("mean", INK, stairs(mean, scale), False),
                ChartLayer("worst case", _WORST, stairs(worst, scale), False),
            ]
            title, unit = ("Total load", "kW") if name == "load" else (name, "kW per kW")
            of_day.append(Chart(title, unit, layers, clock(start, len(mean) * day["step_hours"], 6), scale.ticks()))
    return charts
