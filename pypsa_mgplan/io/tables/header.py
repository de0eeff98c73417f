"""Which row of a file is the header, below whatever titles and comments."""

import re
from collections import Counter
from itertools import islice

from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.numerals import is_number

_SAMPLE_ROWS = 300
_KNOWN_NAME = re.compile(
    r"(name|id|bus\d?|snapshot|t|time|timestamp|datetime|date|hour|load|demand|pv|wind|price|kwh?|technology"
    r"|lon|lat|longitude|latitude|x|y|easting|northing|wkt|geometry|[pqsv]_(nom|set))( ?[(\[].*)?",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"([^\W\d]{3,9}\.?,? ){0,2}\d{1,8}([-/.:T ,]+\d+|[- ][^\W\d]{3,9}[- ]\d+)+ ?([A-Za-z]{1,4})?([-+][\d:]+)?"
)
_MISSING = re.compile(r"n/?a|n\.a\.|nan|null|none|-+|\?+|[-+]?inf|error|#[A-Z/0]+[!?]?|#+", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#{3,})")
_WITH_UNIT = re.compile(r"[-+<>~$€£]? ?\d[\d.,]* ?(%|[$€£]|[kM]?Wh?)?")
_UNIT = re.compile(
    r"[(\[]?(([kM]?(Wh?|Wp|VA|var|V)|k?m|m2|m²|s|h|A|kg|ohm|EUR|USD|ct|[$€£%]|°C?|deg|p\.?u\.?|-)/?)+[)\]]?", re.I
)


def is_value(cell: str) -> bool:
    """A number, a date or a time."""
    return is_number(cell) or (len(cell) < 50 and bool(_TIME.fullmatch(cell)))


def is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "//", "```")) and not _SHEET_ERROR.fullmatch(row[0])


def is_units(row: list[str]) -> bool:
    if not row[0] and set(row) == {"", "-"}:
        return True
    bracketed = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in row)
    return any(cell not in ("", "-") for cell in row) and (bracketed or all(map(_UNIT.fullmatch, filter(None, row))))


def extent(row: list[str]) -> int:
    """The width of a row without its empty end."""
    return next((width for width in range(len(row), 0, -1) if row[width - 1]), 0)


def value_columns(rows: list[list[str]]) -> set[int]:
    """The columns that mostly hold values, in the rows that hold any."""
    votes: Counter[int] = Counter()
    seen = set()
    for row in rows[:_SAMPLE_ROWS]:
        if values := {column for column, cell in enumerate(row) if is_value(cell)}:
            seen |= values
            votes.update({column: 1 if column in values else -1 for column, cell in enumerate(row) if cell})
    return {column for column in seen if votes[column] >= 0}


def find_header(filled: Rows) -> tuple[int | None, int]:
    """The line of the header, if there is one, and the first line below it. `filled` has no empty rows."""
    rows = dict(islice(((line, row) for line, row in filled.items() if not is_comment(row)), _SAMPLE_ROWS))
    if not rows:
        return min(filled), min(filled) + 1
    valued = value_columns(list(rows.values()))
    widths = Counter(extent(row) for row in rows.values() if any(map(is_value, row)) or not valued)
    width = max(widths, key=lambda width: (widths[width], width))
    first = min(rows)
    if extent(rows[first]) >= width and all(_KNOWN_NAME.fullmatch(cell) for cell in rows[first] if cell):
        return first, first + 1

    start = next((line for line, row in rows.items() if _is_data(row, valued, width)), max(rows) + 1)
    ranks: dict[int, tuple[bool, bool, int, int]] = {}
    for line, row in rows.items():
        known = sum(bool(_KNOWN_NAME.fullmatch(cell)) for cell in row)
        worded = not any(map(is_value, row))
        labels = not valued or any(_is_word(row[column]) for column in valued if column < len(row))
        wide = extent(row) >= width
        if line < start:
            # A header may hold numbers too: the names of buses, say.
            fits = (wide or (worded and known > 0)) and (labels or not row[0]) and not is_value(row[0])
        else:
            # Rows such as "Latitude, 52.4" above a table look like data.
            fits = wide and worded and labels and known > 1
        if fits and not (is_units(row) and ranks):
            # Titles stand above the header; but in a table of words, so does the header above its rows.
            ranks[line] = (wide, worded, known, line if valued and line < start else -line)
    if ranks:
        header = max(ranks, key=ranks.__getitem__)
        return header, header + 1
    if rows[first][0].lower() in ("", "snapshot", "name", "t", "time") and extent(rows[first]) >= width:
        return first, first + 1
    start = next((line for line, row in rows.items() if not _is_title(row, width)), first)
    # Some programs write the header as a comment.
    above = max((line for line in filled if line < start), default=first)
    row = filled[above]
    if is_comment(row) and extent(row) >= width and (width > 1 or _KNOWN_NAME.fullmatch(row[0].lstrip("#/ "))):
        return above, above + 1
    return None, start


def _is_word(cell: str) -> bool:
    return bool(cell) and not (is_value(cell) or _MISSING.fullmatch(cell) or _WITH_UNIT.fullmatch(cell))


def _is_title(row: list[str], width: int) -> bool:
    return extent(row) < width and _is_word(row[0])


def _is_data(row: list[str], valued: set[int], width: int) -> bool:
    cells = [row[column] for column in valued if column < len(row)]
    return bool(row[0]) and not _is_title(row, width) and any(map(is_value, cells)) and not any(map(_is_word, cells))
