"""The kinds of value that the study file holds."""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


Name = Annotated[str, BeforeValidator(_as_text)]
Names = Annotated[list[Name], BeforeValidator(_as_list)]
Number = Annotated[float, BeforeValidator(_no_flag)]
Amount = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Growth = Annotated[Number, Field(gt=-0.5, lt=0.5)]
Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=0)]
PositiveCount = Annotated[Count, Field(ge=1)]
Hourly = Annotated[list[Number], Field(min_length=24, max_length=24)]
Monthly = Annotated[list[Amount], Field(min_length=12, max_length=12)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def stated(self, *keys: str) -> list[str]:
        """Those of the keys that the study sets."""
        return [key for key in keys if key in self.model_fields_set and getattr(self, key) is not None]


class Period(Section):
    price: Number | Hourly
    """Per kWh: one number, or 24 by hour of day."""
    months: list[Annotated[PositiveCount, Field(le=12)]] | None = None
    """1 to 12; by default all."""
    days: Literal["all", "weekdays", "weekends"] = "all"
    """Weekends are Saturday and Sunday."""
    hours: list[Annotated[Count, Field(le=23)]] | None = None
    """Hours of day by their start, 0 to 23; by default all."""


def _unquoted(price: object) -> object:
    """A number in quotes is a number, and not the name of a profile."""
    return float(price) if isinstance(price, str) and re.fullmatch(r"-?\d*\.?\d+", price.strip()) else price


Price = Annotated[Number | Hourly | Annotated[list[Period], Field(min_length=1)] | str, BeforeValidator(_unquoted)]
