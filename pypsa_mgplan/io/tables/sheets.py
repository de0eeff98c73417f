"""What the formats of workbooks share: the text of a cell, and a sheet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from pypsa_mgplan.errors import InputError

SAVE_AGAIN = "Save it again as .xlsx or CSV, without a password."
# Times that were filled down drift to just short of the hour.
_ROUNDING = timedelta(milliseconds=500)


class StoredNumber(str):
    """The text of a cell that holds a true number, so that its point is a decimal point in any locale."""


class Sheet(NamedTuple):
    visible: bool
    rows: Callable[[], Iterator[list[str]]]
    # The first line with a formula that was never calculated. Asked once the rows are read.
    uncalculated: Callable[[], int | None] = lambda: None


def cell_text(value: object, number_format: str = "") -> str:
    if isinstance(value, datetime):
        return str((value + _ROUNDING).replace(microsecond=0))
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second, microseconds=value.microsecond)
    if isinstance(value, timedelta):  # The 24:00 that ends a day is stored so.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        # The format 000 shows the number 7 as the name 007.
        padded = isinstance(value, int) and set(number_format) == {"0"}
        return StoredNumber(str(value).zfill(len(number_format) if padded else 0))
    return "" if value is None else str(value).strip()


def whole_if_possible(number: float) -> float:
    """For the formats that store the bus 7 as 7.0."""
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


@contextmanager
def reading_workbook(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries pass on whatever their parsers raise.
        reason = str(error).partition("\n")[0][:100] or type(error).__name__
        raise InputError(f"{path}: cannot be read as a workbook ({reason}). {SAVE_AGAIN}") from None
