"""How a plan runs: its energy through the year, and its dispatch over the days that tell most."""

from calendar import month_abbr
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.loads import total_load
from pypsa_mgplan.grid.units import DUMP, EXPORT, IMPORT, LOSSES, UNSERVED
from pypsa_mgplan.report.figures.chart import Chart, ChartLayer, Scale, Tick, centred, clock, line, stacked
from pypsa_mgplan.report.figures.fleet import fleet, styles
from pypsa_mgplan.report.tables import Tables

SHED = "load not served"
OTHER_COLOURS = {IMPORT: "#9aa5b1", SHED: "#d6202a", EXPORT: "#c9d0d8", LOSSES: "#7a6a9b", DUMP: "#5b5b5b"}
_MOST_DAYS, _MOST_POINTS = 14, 700
_NOISE_KW = 1e-3


class Window(NamedTuple):
    title: str
    days: np.ndarray
    labels: list[str]


@dataclass(frozen=True, eq=False)
class ShownDispatch:
    """A result's dispatch in kW, by technology. What takes power is negative."""

    flows: pd.DataFrame
    load: pd.Series
    renewable: pd.Series
    stored_kwh: pd.DataFrame
    colours: dict[str, str]
    weights: pd.Series
    step_hours: float
    typical: bool  # whether the steps are those of typical days, whose dates mean nothing
    years: tuple[int, ...] = ()  # of a horizon: those whose steps lie side by side, as many for each

    @classmethod
    def of(cls, result: Tables) -> "ShownDispatch":
        n, summary, units = result.network, result.summary, fleet(result.network)
        p, stores = n.generators_t.p, units[units.component == "StorageUnit"]

        def by_technology(frame: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
            groups = rows.groupby("technology", sort=False)["name"]
            return pd.DataFrame({name: frame[list(members)].sum(axis=1) for name, members in groups}, n.snapshots)

        flows = 1e3 * pd.concat(
            [
                by_technology(p, units[units.component == "Generator"]),
                by_technology(n.storage_units_t.p, stores),
                p.filter([IMPORT, EXPORT, LOSSES, DUMP]),
                p.loc[:, n.generators.kind == "unserved"].sum(axis=1).rename(SHED),
            ],
            axis=1,
        )
        flows = flows.T.groupby(level=0, sort=False).sum().T if flows.columns.has_duplicates else flows
        weights, step_hours = n.snapshot_weightings.generators, float(n.snapshot_weightings.stores.iloc[0])
        years = tuple(year["year"] for year in (summary["horizon"] or {"years": []})["years"])
        typical = _on_typical_days(summary, weights.iloc[: len(weights) // max(len(years), 1)], step_hours)
        if typical and summary["study"]["peak_days"] and not summary.get("robust"):
            years = ()  # the peak days make some years longer, and the result does not say which
        return cls(
            flows.where(flows.abs() > _NOISE_KW, 0.0).astype(float),
            1e3 * total_load(n),
            1e3 * p.loc[:, n.generators.kind == "renewable"].sum(axis=1),
            1e3 * by_technology(n.storage_units_t.state_of_charge, stores),
            OTHER_COLOURS | {name: style.colour for name, style in styles(units).items()},
            weights,
            step_hours,
            typical,
            years,
        )

    def by_year(self) -> list["ShownDispatch"]:
        """Each year on its own, with the first one's dates, which are those of the profiles."""
        parts = np.split(np.arange(len(self.load)), max(len(self.years), 1))
        dates, series = self.load.index[parts[0]], ("flows", "load", "renewable", "stored_kwh", "weights")
        return [
            replace(
                self,
                **{name: getattr(self, name).iloc[steps].set_axis(dates) for name in series},
                years=self.years[k : k + 1],
            )
            for k, steps in enumerate(parts)
        ]

    @property
    def day(self) -> np.ndarray:
        """The day of each step, counted from the first step."""
        return (np.arange(len(self.load)) * self.step_hours / 24 + 1e-9).astype(int)


def _on_typical_days(summary: dict[str, Any], first_year: pd.Series, step_hours: float) -> bool:
    study = summary["study"]
    if not summary.get("robust"):
        return study["verify"] == "none" and isinstance((summary["planning"] or {}).get("typical_days"), int)
    # A worst case is always on the days that were planned on. They are real ones if the series had too few to reduce.
    asked, days = study["typical_days"], len(first_year) * step_hours / 24
    return asked != "all" and (first_year.round(9).nunique() > 1 or (asked is not None and days >= asked))


def energy_chart(operation: ShownDispatch) -> Chart | None:
    """Energy by month, or by typical day. A series of a few weeks has neither."""
    years, weights = operation.by_year(), operation.weights
    day, mean = years[0].day, len(years) > 1
    days = int(day[-1]) + 1
    if operation.typical:
        title, groups = f"Energy over the {'mean ' * mean}year, by the typical day that stands for it", day + 1
    elif days > 45:
        title, groups = "Energy by month" + ", in the mean year" * (mean or days > 400), years[0].load.index.month
        # A part of a year is weighted up to a whole one, which would inflate its months.
        shares = np.repeat([year.weights.sum() / weights.sum() for year in years], len(day))
        weights = weights.clip(upper=shares * operation.step_hours)
    else:
        return None
    groups = np.tile(groups, len(years))
    # What storage takes and what it gives are shown apart, as their sum is only its loss.
    flows, load = operation.flows.mul(weights, axis=0), (operation.load * weights).groupby(groups).sum()
    given, taken = (part.groupby(groups).sum() for part in (flows.clip(lower=0), flows.clip(upper=0)))
    unit, kwh = ("MWh", 1e3) if load.max() > 1e4 else ("kWh", 1.0)
    layers, scale = stacked(given / kwh, taken / kwh, operation.colours, load / kwh, gap=0.3)
    labels = [str(group) if operation.typical else month_abbr[group] for group in load.index]
    return Chart(title, unit, layers, centred(labels), scale.ticks())


def dispatch_charts(operation: ShownDispatch) -> list[tuple[Chart, Chart | None]]:
    """For each telling stretch of days: the stacked dispatch, and the energy in storage if there is any."""
    years = operation.by_year()
    shown = [years[0], years[-1]] if len(years) > 1 else years
    if len(shown) > 1 and not operation.typical and years[0].day[-1] >= _MOST_DAYS:
        shown = [max(years, key=lambda year: year.load.max())]  # its weeks take enough room
    return [
        _window_charts(
            year, window._replace(title=f"Year {year.years[0]}. {window.title}") if len(years) > 1 else window
        )
        for year in shown
        for window in _windows(year)
    ]


def _windows(operation: ShownDispatch) -> list[Window]:
    day = operation.day
    days, peak = np.arange(day[-1] + 1), day[operation.load.argmax()]
    if operation.typical:
        weight = operation.weights.groupby(day).sum().to_numpy()
        shown = np.sort(np.argsort(np.where(days == peak, -np.inf, -weight), kind="stable")[:_MOST_DAYS])
        title = "The typical days" if len(shown) == len(days) else f"{len(shown)} of the {len(days)} typical days"
        return [Window(f"{title}, side by side", shown, [str(k + 1) for k in shown])]

    dates = operation.load.index[np.searchsorted(day, days)]
    if len(days) <= _MOST_DAYS:
        return [Window("The whole series", days, [f"Day {k + 1}" if len(days) < 8 else str(k + 1) for k in days])]

    def week(title: str, first: int) -> Window:
        week_days = days[first : first + 7]
        start = f"{dates[first].day} {dates[first]:%B}" + f" {dates[first].year}" * (not operation.years)
        return Window(f"{title}, from {start}", week_days, list(dates[week_days].strftime("%a")))

    def weekly(kw: pd.Series) -> np.ndarray:
        return np.convolve(np.bincount(day, kw), np.ones(7), "valid")

    hardest = int(np.clip(peak - 3, 0, len(days) - 7))
    share = weekly(operation.renewable) / weekly(operation.load).clip(_NOISE_KW)
    # The second week is the one most unlike the first.
    other = int(np.abs(share - share[hardest]).argmax())
    title = f"The week with the {'highest' if share[other] > share[hardest] else 'lowest'} renewable share"
    if not share.any():
        title, other = "The week with the least load", int(weekly(operation.load).argmin())
    return [week("The week of the peak load", hardest), *[week(title, other)] * (abs(other - hardest) >= 7)]


def _window_charts(operation: ShownDispatch, window: Window) -> tuple[Chart, Chart | None]:
    steps, days = np.flatnonzero(np.isin(operation.day, window.days)), len(window.days)
    merged = np.arange(len(steps)) // max(1, len(steps) // _MOST_POINTS)
    flows, load, stored = (
        table.iloc[steps].groupby(merged).mean() for table in (operation.flows, operation.load, operation.stored_kwh)
    )
    hours = len(steps) * operation.step_hours
    dividers = (np.arange(24, hours, 24) / hours).tolist()
    ticks = [Tick(min((24 * k + 12) / hours, 1), label) for k, label in enumerate(window.labels)]
    if days == 1:
        ticks = clock(operation.load.index[0], hours)

    layers, scale = stacked(flows.clip(lower=0), flows.clip(upper=0), operation.colours, load)
    power = Chart(window.title, "kW", layers, ticks, scale.ticks(), dividers)
    if stored.empty:
        return power, None
    scale = Scale.covering(0, operation.stored_kwh.to_numpy().max(), ticks=3)
    pieces = days if operation.typical else 1
    levels = [
        ChartLayer(name, operation.colours[name], line(kwh.to_numpy(), scale, pieces), False)
        for name, kwh in stored.items()
    ]
    return power, Chart("Usable energy in storage", "kWh", levels, ticks, scale.ticks(), dividers)


_LABELS = {"grid": IMPORT, UNSERVED: SHED}  # by carrier, as the dispatch charts name them


def years_chart(horizon: dict[str, Any] | None, colours: Mapping[str, str]) -> Chart | None:
    """A bar for each year that was run, if there are several."""
    if horizon is None or len(years := horizon["years"]) < 2:
        return None
    load = pd.Series([year["demand_kwh"] for year in years])
    energy = pd.DataFrame([year["energy_kwh"] for year in years]).rename(columns=_LABELS)
    energy = energy.T.groupby(level=0).sum().T
    energy = energy.where(energy > 1e-6 * load.max(), 0.0)
    # Units first, then the grid, as in the dispatch charts.
    order = sorted(colours, key=lambda name: name in (IMPORT, SHED))
    energy = energy[[name for name in order if name in energy]]
    unit, kwh = ("GWh", 1e6) if load.max() > 1e7 else ("MWh", 1e3)
    taken = energy * energy.columns.isin([EXPORT, LOSSES, DUMP])
    layers, scale = stacked((energy - taken) / kwh, -taken / kwh, colours, load / kwh, gap=0.3)
    return Chart("Energy by year", unit, layers, centred([str(year["year"]) for year in years]), scale.ticks())
