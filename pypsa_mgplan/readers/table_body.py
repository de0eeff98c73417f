"""Which rows below the header are data, and which are comments, totals or a footer."""

import math
import re
from pathlib import Path

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.readers.delimited import Rows
from pypsa_mgplan.readers.numerals import is_number, to_number
from pypsa_mgplan.readers.table_header import extent, is_comment, is_value, value_columns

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
    skipped |= dict.fromkeys(_totals(data, valued, path), "a total")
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
            prose = 0 in valued and words > 2 and not any(map(is_value, row))
        if not prose:
            break
        lines.append(line)
    return lines


def _words(cell: str) -> int:
    return len(re.findall(r"[^\W\d_]{2,}", cell))


def _totals(rows: Rows, valued: set[int], path: Path) -> list[int]:
    """The rows that sum up others. A filling station named Total is none."""
    labels = {line: next(cell for cell in row if cell) for line, row in rows.items()}
    named = {
        line: label
        for line, label in labels.items()
        if not label[0].isdigit()
        and (_TOTAL.fullmatch(label) or _TOTAL_AMONG_WORDS.search(label) or _STATISTIC.fullmatch(label))
    }
    if len(named) == len(rows) or len(named) > 1000:
        return []
    plain = {line: row for line, row in rows.items() if line not in named}
    last = max(plain)
    always = set(range(min(map(extent, plain.values())))) if named else set()
    always = {column for column in always if all(row[column] for row in plain.values())}
    totals: list[int] = []
    for line, label in named.items():
        row = rows[line]
        above = [plain[other] for other in range(totals[-1] if totals else 0, line) if other in plain]
        among_values = row.index(label) in valued
        if _STATISTIC.fullmatch(label):
            found = line > last and (among_values or bool(totals))
        elif _TOTAL.fullmatch(label):
            lacking = any(column >= len(row) or not row[column] for column in always)
            found = among_values or lacking or _adds_up(row, above, 1) or _adds_up(row, list(plain.values()), 1)
            if not found and line > last and any(map(is_number, row)):
                raise InputError(
                    f"{path}, line {line}: '{label}' may be a name or a total, but it is not the sum of the rows "
                    "above. Delete the row, or rename it."
                )
            found |= line > last
        else:
            found = (among_values and line > last) or _adds_up(row, above, 2) or _adds_up(row, list(plain.values()), 2)
        if found:
            totals.append(line)
    # A sum without a label shows by its empty first cell, or in a single column by its value alone.
    *others, final = plain.values()
    unlabelled = not final[0] and all(row[0] for row in others)
    bare = all(len(row) == 1 for row in plain.values())
    if (unlabelled or bare) and _adds_up(final, others, _FEWEST_IN_BARE_SUM if bare else 2):
        totals.append(last)
    return totals


def _adds_up(total: list[str], rows: list[list[str]], fewest: int) -> bool:
    """Whether some cell of `total` is the sum of at least `fewest` values in its column, but for rounding."""
    for column, cell in enumerate(total):
        for mark in ".,":
            if not math.isfinite(stated := to_number(cell, mark)):
                continue
            numbers = (to_number(row[column], mark) for row in rows if column < len(row))
            terms = [number for number in numbers if number and math.isfinite(number)]
            if len(terms) < fewest or not math.isclose(sum(terms), stated, rel_tol=1e-3):
                continue
            # One large value among small ones would pass for their sum when it is repeated.
            if fewest == 1 or abs(stated) > 1.01 * max(map(abs, terms)):
                return True
    return False
