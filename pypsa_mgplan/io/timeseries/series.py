"""One profile on its way from a file to the study's steps. Times are whole seconds since 1970."""

from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from pypsa_mgplan.io.tables.read import Form

MINUTE, HOUR, DAY = 60, 3_600, 86_400
WEEK, YEAR = 7 * DAY, 365 * DAY
# Where a series without times starts: a Monday, in a year without a leap day.
UNDATED_START = pd.Timestamp("2018-01-01")
# Likewise a Monday, in a year with one.
UNDATED_LEAP_START = pd.Timestamp("2024-01-01")

# A load in kW, a load of which only the shape counts, output per kW installed, or a price per kWh.
Role = Literal["load", "shape", "output", "price"]


@dataclass(frozen=True)
class Source:
    """A profile's file, and what the study says of it."""

    path: Path
    form: Form = field(default_factory=Form)
    column: str | None = None
    unit: str | None = None
    rating_kw: float | None = None
    export_column: str | None = None
    negatives: str | None = None
    date_order: str | None = None
    stamps: str | None = None
    time_zone: str | None = None
    step_minutes: float | None = None
    start: str | None = None
    repeat: bool | None = None
    max_gap_hours: float = 4
    max_gap_share: float | None = None
    tilt: float | None = None
    azimuth: float | None = None


@dataclass(frozen=True)
class Clock:
    """How a series' even times relate to UTC and to its site, as far as that is known."""

    utc_offset: int | None = None  # Of the times. None for local times in a zone that nothing names.
    summer: int = 0  # How far local times are ahead of standard time.
    rules: tzinfo | None = None  # A zone whose daylight saving the site shares.
    site_offset: int | None = None  # The site's standard time against UTC.
    longitude: float | None = None
    local: bool = True  # Whether the times are those of the site.


@dataclass(frozen=True)
class Series:
    name: str
    path: Path
    values: np.ndarray
    start: int
    step: int
    clock: Clock
    # `typical` times have months and days but no year; `none` are only counted.
    calendar: Literal["real", "typical", "none"]
    role: Role | None = None
    repeat: bool | None = None  # Over a longer series.
    in_network: bool = False

    @property
    def is_load(self) -> bool:
        return self.role in ("load", "shape")

    @property
    def span(self) -> int:
        return len(self.values) * self.step

    @property
    def label(self) -> str:
        return "The network's series" if self.in_network else f"'{self.name}' in {self.path.name}"


def as_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.as_unit("s").asi8


def as_times(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(seconds, "int64").astype("datetime64[s]"))


def second_of(time: pd.Timestamp) -> int:
    return int(time.timestamp())


def written(second: int) -> str:
    return f"{pd.Timestamp(int(second), unit='s'):%Y-%m-%d %H:%M}"


def minutes(seconds: float) -> str:
    return f"{seconds / MINUTE:,g} min"
