"""The keys that say what a file does not say of itself."""

from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from pypsa_mgplan.config.keys import Amount, Monthly, Name, Positive, Section
from pypsa_mgplan.io.text import is_encoding
from pypsa_mgplan.io.zone_names import zone_named

Unit = Literal["W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh", "pu", "percent", "per_kWh", "per_MWh", "cents_per_kWh"]


def _known_zone(name: str) -> str:
    zone_named(name)
    return name


def _as_date(value: object) -> str:
    try:
        if 1900 <= (day := date.fromisoformat(str(value))).year <= 2200:
            return day.isoformat()
    except ValueError:
        pass
    raise ValueError("should be a date such as 2024-07-01")


TimeZone = Annotated[Name, AfterValidator(_known_zone)]


class ProfileColumn(Section):
    file: str
    """The table."""
    column: Name | None = None
    """Its column; by default the one named like the profile, the only one, or the one that the file's maker uses."""
    unit: Unit | None = None
    """`W` to `GW`; `Wh` to `GWh` per step; `pu`, `percent`; `per_kWh`, `per_MWh`, `cents_per_kWh`. By
    default the one in the header."""
    rating_kw: Positive | None = None
    """The size of the plant whose output this is; by default the one that a download states."""
    export_column: Name | None = None
    """A meter's column of what the site gave back, in the same unit. It is subtracted, which gives a net load."""
    negatives: Literal["refuse", "zero", "keep"] | None = None
    """What becomes of values below 0: `refuse`, `zero` or `keep`. By default prices keep them, and so does one site's
    load in kW if it has more than one."""
    date_order: Literal["day_first", "month_first", "year_first"] | None = None
    """`day_first`, `month_first` or `year_first`; by default the order in which the days follow each other."""
    stamps: Literal["start", "end"] | None = None
    """Whether a time is the `start` or the `end` of its interval; by default the start, unless the file shows ends."""
    time_zone: TimeZone | None = None
    """The clock of times that carry no offset; by default the site's."""
    step_minutes: Annotated[Positive, Field(le=1440)] | None = None
    """The step of a file without times, where it differs from the study's."""
    start: Annotated[str, BeforeValidator(_as_date)] | None = None
    """The first day of a file without dates, as in 2024-07-01; by default 1 January."""
    repeat: bool | None = None
    """Whether it repeats over a longer profile; by default a day or a week of load does. With `false`, a load is not
    repeated over the year of a tariff either."""
    monthly_kwh: Monthly | None = None
    """For a `load` without a meter: its 12 bills from January. The file is then only the shape of a day, a week or a
    year."""
    monthly_peak_kw: Monthly | None = None
    """The 12 peaks on those bills, if they show them."""
    max_gap_hours: Amount = 4.0
    """The longest gap that is filled."""
    max_gap_share: Annotated[Amount, Field(le=1)] | None = None
    """The largest share of the steps that is filled; by default 0.1, or 0.5 if `max_gap_hours` is raised."""
    tilt: Annotated[Amount, Field(le=90)] | None = None
    """Weather files: degrees from horizontal; by default the latitude, up to 40."""
    azimuth: Annotated[Amount, Field(le=360)] | None = None
    """Weather files: degrees clockwise from north; by default facing the equator."""


class FileForm(Section):
    encoding: Name | None = None
    """Such as `cp1252`, `cp1251` or `shift_jis`; a byte-order mark overrules it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, in quotes. The other one then separates thousands."""
    sheet: Name | None = None
    """Of a workbook."""

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is not None and not is_encoding(name):
            raise ValueError(f"there is no encoding '{name}'. Write one such as utf-8, cp1252 or shift_jis")
        return name
