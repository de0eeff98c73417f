"""The table and the figure that compare the plans of a sweep."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pypsa_mgplan.io.staging import staged
from pypsa_mgplan.io.tables.write import write_csv


def comparison_row(summary: dict[str, Any]) -> dict[str, Any]:
    present = ["net_present_cost"] * ("net_present_cost" in summary)
    keys = ("status", *present, "annual_cost", "lower_bound", "exchange_share", "unserved_kwh")
    return {
        **{key: summary.get(key) for key in keys},
        **(_robust(summary) if summary.get("robust") else _planning(summary["planning"] or {})),
        **{f"{technology}_kw": kw for technology, kw in summary["capacity_kw"].items()},
        **(_layout(summary["greenfield"]) if summary.get("greenfield") else {}),
        **(_front(summary["pareto"]) if summary.get("pareto") else {}),
    }


def _planning(planning: dict[str, Any]) -> dict[str, Any]:
    return {"planned_cost": planning.get("annual_cost"), "viability_index": planning.get("viability_index")}


def _robust(summary: dict[str, Any]) -> dict[str, Any]:
    """Costs are in the units of `lower_bound`: present values on a horizon, and otherwise annual."""
    robust, plans = summary["robust"], summary["robust"]["comparison"] or {}
    deterministic = plans.get("deterministic", {})
    return {
        "upper_bound": robust["upper_bound"],
        "gap": summary["gap"],
        "rounds": len(robust["rounds"]),
        "worst_found_as_checked": robust["worst_found_as_checked"],
        "first_stage_cost": plans.get("robust", {}).get("first_stage_cost"),
        "deterministic_cost": deterministic.get("mean", {}).get("cost"),
        "deterministic_first_stage_cost": deterministic.get("first_stage_cost"),
    }


def _front(pareto: dict[str, Any]) -> dict[str, Any]:
    return {key: pareto[key] for key in ("residual_kw", "losses_kw", "point", "points")}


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
    table, name, beside = _costs(table, keys)
    numeric = pd.api.types.is_numeric_dtype(table[keys[0]])
    x = table[keys[0]] if numeric else table[keys[0]].map(str)
    labels = [", ".join(f"{key} = {row[key]}" for key in keys[1:]) for _, row in table.iterrows()]
    for label, rows in table.groupby(pd.Series(labels), sort=False):
        style = "o-" if numeric else "o"
        (line,) = axes.plot(x[rows.index], rows.cost, style, label=label or name)
        if ((rows.beside / rows.cost - 1).abs() > 1e-3).any():
            estimate: dict[str, Any] = {
                "color": line.get_color(),
                "alpha": 0.5,
                "mfc": "none",
                "label": f"{label} {beside}".strip(),
            }
            axes.plot(x[rows.index], rows.beside, style.replace("-", ":"), **estimate)
    if len(failed := table[table.status == "check_failed"]):
        axes.plot(x[failed.index], failed.cost, "x", color="crimson", markersize=12, label="fails a check")
    axes.set(xlabel=keys[0], ylabel=name.capitalize())
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def _costs(table: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, str, str]:
    """The table with a `cost` that all its plans have and another to draw `beside` it, and the names of the two."""
    columns = ["annual_cost", "net_present_cost", "planned_cost", "upper_bound", "worst_found_as_checked"]
    costs = table.reindex(columns=columns).astype(float)
    present = costs.net_present_cost.notna()
    if present.any() and present.equals(costs.annual_cost.notna()):
        cost, name, other, beside = (
            costs.net_present_cost,
            "net present cost",
            costs.worst_found_as_checked,
            "as checked",
        )
    else:
        planned = costs.planned_cost.fillna(costs.upper_bound.mask(present))
        cost, name, other, beside = costs.annual_cost, "annual cost", planned, "as planned"
    return table.reindex(columns=[*keys, "status"]).assign(cost=cost, beside=other), name, beside
