"""What is built at a source, and what it costs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self


class Supply(NamedTuple):
    """What plants cost a year, for a layout to be chosen by."""

    per_kw: float  # of peak load
    per_lost_kw: float  # of losses at the peak
    hours: float  # a year's kWh per kW of peak load
    least_per_kw: float | None  # a proven bound


class Unit(NamedTuple):
    technology: str
    kind: str
    kw: float
    kwh: float
    investment: float
    peak_output_kw: float


@dataclass(frozen=True)
class Plant:
    """`yearly` holds sums by item: the `capital` and `running` costs, and what is known of energy and fuel."""

    units: list[Unit]
    yearly: dict[str, dict[str, float]] = field(default_factory=dict)
    grid_kw: float = 0.0
    failures: tuple[str, ...] = ()
    gap_reached: bool = True
    at_upper_limit: tuple[str, ...] = ()  # technologies
    counts: dict[str, dict[str, float]] = field(default_factory=dict)  # of hours and starts, whatever its size

    @property
    def annual_cost(self) -> float:
        return sum(self.yearly["capital"].values()) + sum(self.yearly["running"].values())

    def times(self, factor: float) -> Self:
        return replace(
            self,
            units=[Unit(unit.technology, unit.kind, *(factor * size for size in unit[2:])) for unit in self.units],
            yearly={name: {item: factor * value for item, value in sums.items()} for name, sums in self.yearly.items()},
            grid_kw=factor * self.grid_kw,
        )
