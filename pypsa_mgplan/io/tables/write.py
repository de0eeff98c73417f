"""Tables that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

# A signed number, such as a bus named -1, is harmless and stays as it is.
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*[=+@-]")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the table, with an apostrophe before any text that a spreadsheet would take for a formula."""
    safe = table.apply(lambda column: column if is_numeric_dtype(column) else column.map(as_text))
    safe.rename(columns=as_text).to_csv(path, index=False)


def read_csv(path: Path, text: list[str]) -> pd.DataFrame:
    """A table as it was before `write_csv`. The columns of `text` hold names, whatever they look like."""
    return pd.read_csv(path, converters=dict.fromkeys(text, _as_given)).rename(columns=_as_given)


def _as_given(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
