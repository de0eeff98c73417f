"""Text split into rows and cells, by whichever separator it uses."""

import csv
import io
import re
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import CELLS, COLUMNS, ROWS
from pypsa_mgplan.io.tables.numerals import is_number

Rows = dict[int, list[str]]

# In order of preference, since a comma also occurs within numbers and names.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_DECLARED = re.compile(r'"?sep=([^\n"])"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_LONG_LINE = re.compile(rf"^.{{{COLUMNS.most},}}", re.MULTILINE)
_QUOTED = re.compile(r'"[^"]*"')
_NAME_AND_UNIT = re.compile(r"[^,]+, +(in )?[kM]?Wh?", re.IGNORECASE)


def split_rows(text: str, path: Path, decimal: str | None) -> tuple[Rows, str]:
    """The cells of each row by its first line, and their separator."""
    # Two carriage returns are what a Windows program leaves that translates line ends twice.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    ROWS.require(text.count("\n"), path)
    if declared := _DECLARED.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text, path, decimal)
    CELLS.require(text.count(separator), path)
    for long_line in _LONG_LINE.finditer(text):  # Its cells would take twenty times its size in memory.
        COLUMNS.require(_QUOTED.sub("", long_line[0]).count(separator), path)
    rows = _split(text, path, separator, strict=False)
    if any(after - line > 1 for line, after in pairwise([*rows, text.rstrip("\n").count("\n") + 2])):
        _split(text, path, separator, strict=True)  # A quote that is never closed would swallow the rows below it.
    COLUMNS.require(max(map(len, rows.values()), default=0), path)
    return rows, separator


def _split(text: str, path: Path, separator: str, strict: bool) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ", strict=strict)
    rows, line = {}, 1
    try:
        for row in reader:
            rows[line] = [cell.strip() for cell in row]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Close any open quote there, or save it as CSV.") from None
    return rows


def _separator(text: str, path: Path, decimal: str | None) -> str:
    filled = (line.strip(" \n") for line in io.StringIO(text) if line.strip(_SEPARATORS + ' \n"'))
    lines = list(islice((line[:4000] for line in filled if not line.startswith("#")), _SAMPLE_LINES))
    split = {
        separator: [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
        for separator in _SEPARATORS
    }
    for separator in _SEPARATORS[:-1]:
        if len(widths := {len(row) for row in split[separator]}) == 1 and widths != {1}:
            return separator
    best = max(_SEPARATORS, key=lambda separator: _fit(split[separator]))
    return "\t" if best == "," and _is_one_column(lines, path, decimal) else best


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """How much of the text a separator sets free as numbers, and how many rows it gives the same width."""
    rows = [row for row in rows if len(row) > 1]
    widths = Counter(map(len, rows))
    return sum(len(cell) for row in rows for cell in row if is_number(cell.strip())), max(widths.values(), default=0)


def _is_one_column(lines: list[str], path: Path, decimal: str | None) -> bool:
    """Whether the commas stand within the numbers of a single column."""
    first = next((row for row, line in enumerate(lines) if re.match(r"[-+\u2212]?\d", line)), len(lines))
    values = [line for line in lines[first:] if not line[0].isalpha()]
    if not any("," in line for line in values) or not all(map(is_number, values)):
        return False
    header = lines[first - 1] if first else ""
    if len(next(csv.reader([header]), [])) > 1 and not _NAME_AND_UNIT.fullmatch(header):
        return False
    starts = [line.partition(",")[0] for line in values]
    counts = len(starts) > 3 and all(
        a.isdecimal() and b.isdecimal() and b == f"{int(a) + 1}" for a, b in pairwise(starts)
    )
    if decimal is not None:
        return decimal == "," or (not counts and "," not in header and all(map(_is_grouped, values)))
    if not counts and ((header and "," not in header) or not all("," in line for line in values)):
        return True
    raise InputError(
        f"{path}: the comma in '{next(line for line in values if ',' in line)}' may mark decimals or part two columns. "
        f'Set `decimal` to "," or "." for this file under `files`.'
    )


def _is_grouped(line: str) -> bool:
    return "," not in line or bool(re.search(r",\d{3}(\.\d*)?$", line))
