"""Access to the tables of a solved pandapower net, whose cells may be absent, None or NaN."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd

from pypsa_mgplan.io.assembly import require_extra

Row = dict[str, Any]

_UNLIMITED = 1e5  # MW or Mvar; pandapower itself writes 1e9


def number(row: Mapping[str, Any], column: str, default: float = 0.0) -> float:
    return default if pd.isna(row.get(column)) else float(row[column])


@overload
def limit(row: Row, column: str) -> float | None: ...
@overload
def limit(row: Row, column: str, default: float) -> float: ...
def limit(row: Row, column: str, default: float | None = None) -> float | None:
    value = number(row, column, np.inf)
    return value if abs(value) < _UNLIMITED else default


def set_point(row: Row) -> complex:
    if "pn_mech_mw" in row:
        mw = row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"]
        power = complex(mw, mw * np.tan(np.arccos(row["cos_phi"])))
    else:
        power = sum(complex(number(row, f"p{of}_mw"), number(row, f"q{of}_mvar")) for of in ("", "_a", "_b", "_c"))
    return power * number(row, "scaling", 1.0)


def text(row: Mapping[str, Any], column: str) -> str:
    value = row.get(column)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if pd.isna(value) is True else str(value).strip()


@dataclass
class Net:
    tables: Any
    bus_names: dict[int, str]
    added: dict[tuple[str, int], str] = field(default_factory=dict)  # the name in the network, by kind and index

    def rows(self, kind: str) -> Iterable[tuple[int, Row]]:
        return self.tables[kind].to_dict("index").items() if kind in self.tables else ()

    def name(self, kind: str, index: int) -> str:
        return text({"name": self.tables[kind].name[index]}, "name") or f"{kind} {index}"

    def bus(self, row: Row, column: str = "bus") -> str:
        return self.bus_names[row[column]]

    def in_service(self, row: Row, *columns: str) -> bool:
        """Whether the element is, and its buses too."""
        return bool(row.get("in_service", True)) and all(row[column] in self._live for column in columns or ["bus"])

    def solved(self, kind: str, index: int, p: str = "p_mw", q: str = "q_mvar") -> complex:
        results = self.tables[f"res_{kind}"]
        if not self.tables.converged or index not in results.index:
            return 0j
        return complex(number(results.loc[index], p), number(results.loc[index], q))

    def costs(self, table: str, kind: str, index: int) -> list[Row]:
        costs = self.tables[table]
        return costs[(costs.et == kind) & (costs.element == index)].to_dict("records") if len(costs) else []

    @cached_property
    def parts(self) -> dict[int, int]:
        """For each bus, the number of the connected part that it lies in."""
        topology = require_extra("pandapower.topology", "pandapower")
        found = topology.connected_components(topology.create_nxgraph(self.tables, include_dclines=False))
        return dict.fromkeys(self.bus_names, -1) | {bus: count for count, part in enumerate(found) for bus in part}

    @cached_property
    def _live(self) -> set[int]:
        return set(self.tables.bus.index[self.tables.bus.in_service.astype(bool)])
