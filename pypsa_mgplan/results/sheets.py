"""Every table of a result, as the sheets of its workbook."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.report.tables import Tables
from pypsa_mgplan.results.dispatch_table import dispatch_table, has_steps

_MATERIAL_COLUMNS = ["item", "quantity", "unit", "unit_cost", "cost"]
# What has a sheet of its own, or is of use only to a program.
_NOT_FIGURES = {"costs", "upkeep", "checks", "observations", "notes", "warnings", "study"}
_NOT_FIGURES |= {"islanding", "files", "timings_s", "input_hashes", "format_version"}


def sheets_of(result: Tables) -> dict[str, pd.DataFrame]:
    summary = result.summary
    figures = dict(_leaves({key: value for key, value in summary.items() if key not in _NOT_FIGURES}))
    tables = {path: figures.pop(path) for path, value in list(figures.items()) if _is_table(value)}
    sheets = {"summary": _by_key(figures), "assets": result.assets, "costs": _costs(summary)}
    for path, rows in tables.items():
        section, _, name = path.rpartition(".")
        title = name if section in ("", "finance", "greenfield") else path.replace(".", "_")
        sheets[title] = _flat([dict(_leaves(row)) for row in rows])
    if "cash_flow" in sheets:
        sheets["cash_flow"] = sheets["cash_flow"].apply(pd.to_numeric).round(4) + 0  # no -0.0
    if result.layers is not None:
        materials = pd.DataFrame(summary["greenfield"]["bill_of_materials"], columns=_MATERIAL_COLUMNS)
        sheets["bill_of_materials"] = materials.round(4)
    if result.islands is not None:
        sheets["islands"] = _flat(json_ready(result.islands.to_dict("records")))
    if result.front is not None:
        sheets["pareto"] = result.front
    sheets |= {"checks": _checks(summary), "notes": _notes(summary), "study": _by_key(dict(_leaves(summary["study"])))}
    if has_steps(result.network):
        sheets["dispatch"] = dispatch_table(result.network)
    return sheets


def _leaves(section: dict[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is set, by its dotted key."""
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{path}{key}.")
        else:
            yield f"{path}{key}", value


def _is_table(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _cell(value: object) -> object:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def _flat(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame([{key: _cell(value) for key, value in row.items()} for row in rows])


def _by_key(values: dict[str, Any]) -> pd.DataFrame:
    rows = [(key, _cell(value)) for key, value in values.items() if value not in (None, [])]
    return pd.DataFrame(rows, columns=["key", "value"], dtype=object)


def _costs(summary: dict[str, Any]) -> pd.DataFrame:
    """A year, with upkeep apart from capital where the summary tells them apart."""
    costs = pd.DataFrame.from_dict(summary["costs"], orient="index").reindex(columns=["capital", "running"])
    if upkeep := summary.get("upkeep"):
        costs.insert(1, "upkeep", pd.Series(upkeep).reindex(costs.index, fill_value=0.0))
        costs["capital"] -= costs.upkeep
    return costs.assign(total=costs.sum(axis=1)).rename_axis("item").reset_index()


def _checks(summary: dict[str, Any]) -> pd.DataFrame:
    rows = [
        (name, section == "checks", verdict["passed"], verdict.get("finding"))
        for section in ("checks", "observations")
        for name, verdict in (summary.get(section) or {}).items()
    ]
    return pd.DataFrame(rows, columns=["check", "required", "passed", "finding"])


def _notes(summary: dict[str, Any]) -> pd.DataFrame:
    rows = [(note in summary.get("warnings", []), note) for note in summary["notes"]]
    return pd.DataFrame(rows, columns=["warning", "note"])
