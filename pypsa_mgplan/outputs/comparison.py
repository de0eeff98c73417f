"""The table and the figure that compare the plans of a sweep."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pypsa_mgplan.outputs.files import staged
from pypsa_mgplan.outputs.to_csv import write_csv


def comparison_row(summary: dict[str, Any]) -> dict[str, Any]:
    planning = summary["planning"] or {}
    return {
        **{key: summary.get(key) for key in ("status", "annual_cost", "lower_bound", "exchange_share", "unserved_kwh")},
        "planned_cost": planning.get("annual_cost"),
        "viability_index": planning.get("viability_index"),
        **{f"{technology}_kw": kw for technology, kw in summary["capacity_kw"].items()},
        **(_layout(summary["greenfield"]) if summary.get("greenfield") else {}),
    }


def _layout(greenfield: dict[str, Any]) -> dict[str, Any]:
    return {
        "microgrids": len(greenfield["microgrids"]),
        "stand_alone": greenfield["stand_alone"]["count"],
        "line_m": greenfield["line_m"],
    }


def write_comparison(table: pd.DataFrame, keys: list[str], folder: Path) -> None:
    with staged(folder) as scratch:
        write_csv(table, scratch / "comparison.csv")
        _cost_figure(table, keys).savefig(scratch / "comparison.png", dpi=150)


def _cost_figure(table: pd.DataFrame, keys: list[str]) -> Figure:
    """Cost against the first key, with a line for each combination of the others."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    table = table.reindex(columns=[*keys, "status", "annual_cost", "planned_cost"])
    numeric = pd.api.types.is_numeric_dtype(table[keys[0]])
    x = table[keys[0]] if numeric else table[keys[0]].map(str)
    labels = [", ".join(f"{key} = {row[key]}" for key in keys[1:]) for _, row in table.iterrows()]
    for label, rows in table.groupby(pd.Series(labels), sort=False):
        style = "o-" if numeric else "o"
        (line,) = axes.plot(x[rows.index], rows.annual_cost, style, label=label or "annual cost")
        if ((rows.planned_cost.astype(float) / rows.annual_cost - 1).abs() > 1e-3).any():
            estimate: dict[str, Any] = {
                "color": line.get_color(),
                "alpha": 0.5,
                "mfc": "none",
                "label": f"{label} as planned".strip(),
            }
            axes.plot(x[rows.index], rows.planned_cost, style.replace("-", ":"), **estimate)
    if len(failed := table[table.status == "check_failed"]):
        axes.plot(x[failed.index], failed.annual_cost, "x", color="crimson", markersize=12, label="fails a check")
    axes.set(xlabel=keys[0], ylabel="Cost per year")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure
