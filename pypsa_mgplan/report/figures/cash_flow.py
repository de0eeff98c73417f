"""How a project earns its investment back."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_mgplan.report.figures.chart import INK, SIZE, Chart, ChartLayer, Scale, centred

_GAIN, _LOSS, _DISCOUNTED = "#8fbf9f", "#e3a587", "#1f5f99"
_BAR = 0.7  # of a year's width


def cash_flow_chart(finance: dict[str, Any] | None) -> Chart | None:
    """Each year's flow as a bar and their sum as a line: against business as usual, or else the project's own."""
    if not finance:
        return None
    table = pd.DataFrame(finance["cash_flow"])
    compared = "net" in table
    flows = table["net" if compared else "with_project"].to_numpy(float)
    if not flows.any():
        return None
    sums = {"cumulative": (INK, flows.cumsum())}
    if compared:
        sums["cumulative, discounted"] = _DISCOUNTED, table.cumulative_discounted.to_numpy(float)
    shown = np.concatenate([[0.0], flows, *(values for _, values in sums.values())])
    unit, factor = (
        ("millions", 1e6) if np.ptp(shown) >= 5e6 else ("thousands", 1e3) if np.ptp(shown) >= 5e3 else ("", 1)
    )
    scale, width = Scale.between(shown.min() / factor, shown.max() / factor), SIZE / len(flows)
    centres, (zero,) = width * (np.arange(len(flows)) + 0.5), scale(np.zeros(1))

    def bars(chosen: np.ndarray) -> str:
        tops = zip(centres[chosen] - _BAR * width / 2, scale(flows[chosen] / factor), strict=True)
        return "".join(f"M{x:.1f} {zero}V{y}h{_BAR * width:.1f}V{zero}z" for x, y in tops)

    def line(values: np.ndarray) -> str:
        return "M" + "L".join(f"{x:.1f} {y}" for x, y in zip(centres, scale(values / factor), strict=True))

    sides = ("paid in the year", _LOSS, flows < 0), ("gained in the year", _GAIN, flows > 0)
    layers = [ChartLayer(label, colour, bars(chosen), True) for label, colour, chosen in sides if chosen.any()]
    layers += [ChartLayer(label, colour, line(values), False) for label, (colour, values) in sums.items()]
    title = "Cumulative cash flow by year" + ", against business as usual" * compared
    return Chart(
        title, ", ".join(filter(None, ["after tax", unit])), layers, centred([*map(str, table.year)]), scale.ticks()
    )
