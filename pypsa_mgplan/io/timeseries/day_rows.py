"""Exports with a row for each day and a column for each of its intervals."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries.quantities import unit_in

_CLOCK = r"(\d\d?:\d\d(?::00)?(?: ?[ap]m)?)(?: ?[-–] ?\d\d?:\d\d(?: ?[ap]m)?)?"
_NUMBERED = r"(?:he|hh|hr?|hour|period|p)?[ _]?(\d\d?)"


def stacked(table: Table) -> Table:
    """The table with a row for each interval, if it has one for each day. Rows keep the number of their line."""
    by_clock = {name: found[1] for name in table.cells if (found := re.fullmatch(_CLOCK, name))}
    numbered = {name: found[1] for name in table.cells if (found := re.fullmatch(_NUMBERED, name))}
    slots, label = (by_clock, "time") if by_clock else (numbered, "period")
    others = table.cells.drop(columns=list(slots))
    # Numbered columns beside a time of day are meters or buses.
    plain_dates = [name for name in others if others[name].str.fullmatch(r"\d+[-/.]\w+[-/.]\d+(?: 00:00:00)?").all()]
    if len(slots) not in (24, 48, 96) or not plain_dates:
        return table
    if any(others[name].str.match(r"\d\d?:\d\d").all() or re.match("hour|time", name) for name in others):
        return table
    if re.fullmatch(r"0?0:00(?::00)?|12:00 ?am", slots[last := list(slots)[-1]]):
        slots[last] = "24:00"
    said = " ".join([*(cell for row in table.preamble for cell in row), *others.columns, *others.iloc[0]]).lower()
    # Without a unit, the name lets the reader ask for one where the step makes it matter.
    column = f"usage ({unit.lower()})" if (unit := unit_in(said)) else "usage"
    cells = pd.DataFrame(
        {
            "date": np.repeat(others[plain_dates[0]].to_numpy(), len(slots)),
            label: np.tile(list(slots.values()), len(others)).tolist(),
            column: table.cells[list(slots)].to_numpy().ravel(),
        },
        np.repeat(table.cells.index, len(slots)),
        dtype=object,
    )
    marks = {table.marks.get(name) for name in slots} - {None}
    return replace(table, cells=cells, marks={column: marks.pop() if len(marks) == 1 else None})
