"""Which rows below the header are data, and which are comments, totals or a footer."""

import math
import re
from itertools import islice
from pathlib import Path

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.tables.delimited import Rows
from pypsa_mgplan.io.tables.header import extent, is_comment, is_value, value_columns
from pypsa_mgplan.io.tables.numerals import is_number, to_number

_SUM = r"(grand |sub-?)?totals?|sum|summe|gesamt|gesamtsumme|totale|totaal|totaux|suma|somme|soma|итого|合计|合計"
_TOTAL = re.compile(rf"({_SUM}|average|mean)\s*:?", re.IGNORECASE)
_TOTAL_AMONG_WORDS = re.compile(rf"\b({_SUM})\b", re.IGNORECASE)
_STATISTIC = re.compile(r"(min|max|minimum|maximum|avg|median|peak|count)\.?:?", re.IGNORECASE)
_SIGN_OFF = re.compile(
    r"(generated|exported|printed|created|downloaded) (on|by|at|from|with|\d)|end of (the )?(report|file|data|export)"
    r"|copyright|©|\(c\)|page \d+ of|\(?\d+ (rows?|records?)\b|[^\W\d][^:]*:( |$)|[-=*_]{3,}",
    re.IGNORECASE,
)
# Fewer values may add up to the next by chance.
_FEWEST_IN_BARE_SUM = 10
_MOST_ROWS_SUMMED = 100_000
_ROUNDING = 1e-3  # A total is often shown with fewer digits than its terms.
# One large value among small ones would pass for their sum when it is repeated.
_ABOVE_LARGEST_TERM = 1.01
_NAMES = re.compile(r"name|id|bus\d*|technology", re.IGNORECASE)


def data_rows(rows: Rows, header: list[str], path: Path) -> tuple[Rows, dict[int, str]]:
    """The data among the filled `rows` below a header, and what each other row was taken for."""
    skipped = {}
    for line, row in rows.items():
        if is_comment(row) and not _is_named_with_hash(row, len(header), f"{path}, line {line}"):
            skipped[line] = "a comment"
        elif len(header) > 1 and row == header and not any(map(is_value, row)):
            skipped[line] = "the header again"
    data = {line: row for line, row in rows.items() if line not in skipped}
    valued = value_columns(list(data.values()))
    skipped |= dict.fromkeys(_footer(data, len(header), valued), "a footer")
    data = {line: row for line, row in data.items() if line not in skipped}
    unnamed = valued - {column for column, name in enumerate(header) if _NAMES.fullmatch(name)}
    skipped |= dict.fromkeys(_totals(data, unnamed, path), "a total")
    if data and max(data) not in skipped and _ends_in_bare_sum(list(data.values())):
        skipped[max(data)] = "a total"
    return {line: row for line, row in data.items() if line not in skipped}, skipped


def _is_named_with_hash(row: list[str], width: int, place: str) -> bool:
    """Whether a row such as "#2 ACSR, 0.9" is data."""
    numbered = bool(re.match(r"#\d", row[0]))
    if len(row) != width or not (numbered or any(map(is_number, row[1:]))):
        return False
    if not numbered:
        raise InputError(f"{place}: '{row[0][0]}' may start a comment or a name. Delete the line or that sign.")
    return True


def _footer(rows: Rows, width: int, valued: set[int]) -> list[int]:
    lines: list[int] = []
    if not rows:
        return lines
    # Where the rows themselves begin with phrases, one more phrase is no footer.
    usual = next(iter(rows.values()))[0]
    for line in reversed(rows):
        row = rows[line]
        words = 0 if is_value(row[0]) or _words(usual) > 1 else _words(row[0])
        if _SIGN_OFF.match(row[0]) and not _SIGN_OFF.match(usual):
            prose = row[0].endswith(":") or not any(map(is_value, row[1:])) or extent(row) < width - 1
        elif extent(row) == 1:
            set_apart = 0 in valued or line - 1 not in rows
            prose = bool(valued) and words >= (2 if set_apart else 3 if len(row) < width else 5)
        else:
            prose = 0 in valued and words > 2 and (extent(row) < width or not any(map(is_value, row)))
        if not prose:
            break
        lines.append(line)
    return lines


def _words(cell: str) -> int:
    return len(re.findall(r"[^\W\d_]{2,}", cell))


def _totals(rows: Rows, unnamed: set[int], path: Path) -> list[int]:
    """The rows that sum up others. A filling station named Total is none. `unnamed` columns hold no names."""
    labels = {line: next(cell for cell in row if cell) for line, row in rows.items()}
    named = {line: label for line, label in labels.items() if not label[0].isdigit() and _may_sum_up(label)}
    exact = {line for line, label in named.items() if _TOTAL.fullmatch(label)}
    if len(exact) == len(rows) or not named:
        return []
    ordinary = {line: row for line, row in rows.items() if line not in named} or dict(islice(rows.items(), 1))
    last = max(ordinary)
    width = min(map(len, ordinary.values()))
    always = [column for column in range(width) if all(row[column] for row in ordinary.values())]
    # Each label costs a pass over the table, so where they abound only the last are tried as sums.
    tried = set(list(named)[-max(_MOST_ROWS_SUMMED // len(rows), 3) :])
    totals: list[int] = []

    def is_sum(line: int, fewest: int) -> bool:
        if line not in tried:
            return False
        since = totals[-1] if totals else 0
        others = {other: row for other, row in rows.items() if other != line and other not in exact}
        group = [row for other, row in others.items() if since < other < line]
        candidates = (group, ordinary.values(), others.values())
        return any(_adds_up(rows[line], list(terms), fewest) for terms in candidates)

    for line, label in named.items():
        row = rows[line]
        misplaced = row.index(label) in unnamed
        lacking = any(column >= len(row) or not row[column] for column in always)
        if _STATISTIC.fullmatch(label):
            is_total = line > last and (misplaced or lacking or bool(totals))
        elif line not in exact:
            is_total = (misplaced and line > last) or is_sum(line, 2)
        elif not (is_total := misplaced or lacking or is_sum(line, 1)) and line > last:
            if any(map(is_number, row)):
                raise InputError(
                    f"{path}, line {line}: '{label}' may be a name or a total, but it is not the sum of the rows "
                    "above. Delete the row, or rename it."
                )
            is_total = True
        if is_total:
            totals.append(line)
    return totals


def _may_sum_up(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label) or _TOTAL_AMONG_WORDS.search(label) or _STATISTIC.fullmatch(label))


def _ends_in_bare_sum(rows: list[list[str]]) -> bool:
    """A sum without a label shows by its empty first cell, or in a single column by its value alone."""
    *others, final = rows
    if all(len(row) == 1 for row in rows):
        return _adds_up(final, others, _FEWEST_IN_BARE_SUM)
    return not final[0] and all(row[0] for row in others) and _adds_up(final, others, 2)


def _number(cell: str, mark: str) -> float:
    """A sheet's stored numbers have a point, even beside those typed with a comma."""
    number = to_number(cell, mark)
    return to_number(cell, "," if mark == "." else ".") if math.isnan(number) else number


def _adds_up(total: list[str], rows: list[list[str]], fewest: int) -> bool:
    """Whether some cell of `total` is the sum of at least `fewest` values in its column, but for rounding."""
    for column, cell in enumerate(total):
        for mark in ".,":
            if not math.isfinite(stated := to_number(cell, mark)):
                continue
            numbers = (_number(row[column], mark) for row in rows if column < len(row))
            terms = [number for number in numbers if number and math.isfinite(number)]
            if len(terms) < fewest or not math.isclose(sum(terms), stated, rel_tol=_ROUNDING):
                continue
            if fewest == 1 or abs(stated) > _ABOVE_LARGEST_TERM * max(map(abs, terms)):
                return True
    return False
