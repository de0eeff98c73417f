"""Numbers as they are typed: with a decimal point or comma, and with thousands set apart."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError

_OTHER = {".": ",", ",": "."}
_GAPS = " \xa0\u202f\u2009'\u2019"


def _pattern(mark: str) -> str:
    decimal, group = re.escape(mark), re.escape(_OTHER[mark])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+"
    if mark == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Lakhs and crores.
    return rf"[-+\u2212]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?"


_NUMBER = {mark: re.compile(_pattern(mark)) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(f"{mark}\u2212", ".-", _OTHER[mark] + _GAPS) for mark in _OTHER}
# Numbers that can be read with one mark only, among lines.
_PROOF = {mark: re.compile(rf"^(?!{_pattern(_OTHER[mark])}$){_pattern(mark)}$", re.MULTILINE) for mark in _OTHER}
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_HUNDREDS = re.compile(r"[1-9]\d\d")


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def to_number(cell: str, mark: str) -> float:
    """NaN if the cell is no number with this decimal mark."""
    return float(cell.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(cell) else math.nan


def numbers_or_nan(text: pd.Series) -> pd.Series:
    """As `pd.to_numeric`, which crashes the process on an exponent of ten digits, as in the id 1e3001704075."""
    return pd.to_numeric(text.mask(text.str.contains(r"[eE][-+]?\d{5}", na=False), "nan"), errors="coerce")


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    lines = "\n".join(cells)
    return {mark for mark, proof in _PROOF.items() if _may_prove(lines, mark) and proof.search(lines)}


def _may_prove(lines: str, mark: str) -> bool:
    """A quick test, which spares most columns the search. Without its mark, only 1,234,567 proves one."""
    return mark in lines or bool(re.search(rf"[{_OTHER[mark]}]\d{{2,3}}[{_OTHER[mark]}]", lines))


def decimal_mark(cells: Sequence[str], elsewhere: set[str], point_is_usual: bool) -> str | None:
    """A column's decimal mark, by its own cells or else by those proven `elsewhere`. None if it cannot be told."""
    if proven := proven_marks(cells):
        return proven.pop() if len(proven) == 1 else None
    if not (unclear := [cell for cell in cells if _EITHER.fullmatch(cell)]):
        return "."
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    # 987 beside 1.234 looks like thousands wherever it stands.
    doubtful = elsewhere or any("," in cell for cell in unclear) or any(map(_HUNDREDS.fullmatch, cells))
    return "." if point_is_usual and not doubtful else None


def with_thousands(cells: Iterable[str], mark: str) -> str | None:
    """A number in which the other mark sets thousands apart."""
    other = _OTHER[mark]
    return next((cell for cell in cells if other in cell and _NUMBER[mark].fullmatch(cell)), None)


def to_numbers(cells: Sequence[str], mark: str | None, place: Callable[[int], str], cure: str) -> np.ndarray:
    """The cells as finite numbers, with NaN for empty ones. `place` names a cell by its position."""
    if mark is None:
        _refuse_unclear(cells, place, cure)
    values = np.array([to_number(cell, mark or ".") for cell in cells], float)
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        if cell := cells[row]:
            if math.isnan(values[row]) and is_number(cell):
                raise InputError(f"{place(row)}: '{cell}' is not a number with the decimal mark '{mark}'. Mend either.")
            raise InputError(f"{place(row)}: '{cell}' is not a number. Write a plain number, such as 1234.5.")
    return values


def _refuse_unclear(cells: Sequence[str], place: Callable[[int], str], cure: str) -> None:
    proofs = [next((row for row, cell in enumerate(cells) if proof.fullmatch(cell)), None) for proof in _PROOF.values()]
    if len(rows := sorted(row for row in proofs if row is not None)) == 2:
        raise InputError(
            f"{place(rows[1])}: '{cells[rows[1]]}' has another decimal mark than '{cells[rows[0]]}' above it. "
            "Use one mark throughout."
        )
    for row, cell in enumerate(cells):
        if _EITHER.fullmatch(cell) or ("," in cell and is_number(cell)):
            sign = "comma" if "," in cell else "point"
            raise InputError(f"{place(row)}: the {sign} in '{cell}' may mark decimals or thousands. {cure}")
