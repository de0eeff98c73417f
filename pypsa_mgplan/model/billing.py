"""From a tariff to the determinants and the charges of its monthly bills."""

from calendar import month_name
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.config.schema import Grid
from pypsa_mgplan.errors import Caveat
from pypsa_mgplan.io.rates import Rate, Tariff
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.determinants import Affine, Billing, Determinant, SharedTier
from pypsa_mgplan.model.steps import hours_of
from pypsa_mgplan.model.tariff import MONTHS, WHOLE_MONTH, by_step, prices

ENERGY_TIERS, DEMAND, LAPSED, MINIMUM = "energy tiers", "demand charges", "lapsed credit", "minimum charges"
_ZERO = Affine()
_UNEVEN_TIERS = Caveat(
    "grid.tariff: the step from one tier to the next differs between periods. The plan is chosen with the least step, "
    "and then billed exactly, so a cheaper one may exist within the gap."
)


class _Month(NamedTuple):
    number: int  # 1 to 12
    position: int  # in the cycle that a ratchet looks back over
    bills: float  # how many of a year's twelve bills it stands for
    hours: np.ndarray  # of one such bill, by step

    @property
    def days(self) -> float:
        return self.hours.sum() / 24


def billing_of(tariff: Tariff, grid: Grid, profiles: Profiles, notes: list[str]) -> Billing:
    stated = {
        side: prices(getattr(grid, f"{side}_per_kwh"), profiles, f"grid.{side}_per_kwh")
        for side in ("buy", "sell")
        if grid.stated(f"{side}_per_kwh")
    }
    bills = _Bills(tariff, profiles, stated)
    charges = bills.charges()
    import_price = bills.sell if tariff.exports == "buy_all_sell_all" else bills.buy
    export_price = bills.buy if tariff.exports == "net_metering" else bills.sell
    if tariff.exports == "buy_all_sell_all":
        charges["load bought above the selling price"] = Affine(imports=1e3 * bills.hours * (bills.buy - bills.sell))
    fixed = sum(month.bills * bills.fixed(month) for month in bills.months)
    notes += dict.fromkeys(bills.caveats + _caveats(tariff, profiles))
    return Billing(
        tariff, profiles.local_times, bills.hours, stated, import_price, export_price, fixed,
        tuple(bills.determinants), charges, bills.tier_discount,
    )  # fmt: skip


def _caveats(tariff: Tariff, profiles: Profiles) -> list[str]:
    caveats, minutes = list[str](), 60 * profiles.step_hours
    unseen = ", ".join(month_name[month] for month in range(1, MONTHS + 1) if month not in profiles.local_times.month)
    if unseen and any((rate.schedule != rate.schedule[0]).any() for rate in tariff.rates):
        caveats.append(Caveat(f"grid.tariff: no step lies in {unseen}. The other months' bills stand in."))
    if (window := tariff.demand_minutes) and window != minutes and (tariff.monthly_demand or tariff.timed_demand):
        caveats.append(
            Caveat(
                f"grid.tariff: demandwindow is {window:g} minutes, but peaks are billed on the steps of {minutes:g}, "
                f"which {'understates' if minutes > window else 'overstates'} them."
            )
        )
    return caveats


def _months(profiles: Profiles) -> tuple[list[_Month], int]:
    """The calendar months, and the length of their cycle. A year that starts within a month ends with its rest."""
    times, hours = profiles.local_times, hours_of(profiles)
    position = np.asarray(MONTHS * times.year + times.month - 1)
    cycle = MONTHS if (times.max() - times.min()).days < 366 else int(np.ptp(position)) + 1
    steps = {int(key): position % cycle == key for key in np.unique(position % cycle)}
    covered = np.array([(hours / (24 * times.days_in_month.to_numpy()))[among].sum() for among in steps.values()])
    counts = np.where(np.abs(covered - 1) < 1 - WHOLE_MONTH, 1.0, covered)
    counts *= MONTHS / counts.sum()
    return [
        _Month(times.month[among.argmax()], key, count, hours * among / count)
        for (key, among), count in zip(steps.items(), counts, strict=True)
        if count
    ], cycle


class _Bills:
    """Collects the determinants while it writes each charge."""

    def __init__(self, tariff: Tariff, profiles: Profiles, stated: dict[str, np.ndarray]) -> None:
        self.tariff, self.hours = tariff, hours_of(profiles)
        self.months, self.cycle = _months(profiles)
        self.netted = tariff.exports == "net_metering"
        self.determinants: list[Determinant] = []
        self.caveats: list[str] = []
        self._peaks: dict[bytes, Affine] = {}
        self._billing_demands: dict[int, Affine] = {}
        # Each rate with the share of each step that it holds for.
        self.energy, self.monthly, self.timed = (
            [(rate, by_step(rate.schedule.astype(float), profiles)) for rate in rates]
            for rates in (tariff.energy, tariff.monthly_demand, tariff.timed_demand)
        )
        nothing = np.zeros(len(self.hours))
        self.buy = stated.get("buy", sum((rate.prices[0] * share for rate, share in self.energy), nothing))
        self.sell = stated.get("sell", sum((rate.sell * share for rate, share in self.energy), nothing))
        self.tier_discount = 0.0
        self._usual_price = 1e3 * float(np.abs(self.buy).mean()) or 1.0

    def charges(self) -> dict[str, Affine]:
        floor, charges = self.tariff.minimum, dict.fromkeys([ENERGY_TIERS, DEMAND, LAPSED, MINIMUM], _ZERO)
        years_energy, years_others, floors = _ZERO, _ZERO, 0.0
        for month in self.months:
            tiers, demand = self._energy_tiers(month), self._demand(month)
            energy, others = self._at_first_tier(month) + tiers, demand + Affine(self.fixed(month))
            if (least := floor.per_month + floor.per_day * month.days) > (self.fixed(month) if self.netted else 0):
                # A month's credit under net metering is carried to other months, so the minimum does not take it.
                due = self._money("energy_due", energy, lowers_bill=True) if self.netted else energy
                charges[MINIMUM] += self._money("monthly_minimum", Affine(least) - others - due) * month.bills
            floors += month.bills * least
            charges[ENERGY_TIERS] += tiers * month.bills
            charges[DEMAND] += demand * month.bills
            years_energy, years_others = years_energy + energy * month.bills, years_others + others * month.bills
        if self.netted:
            charges[LAPSED] = self._lapsed_credit(years_energy)
        if least := max(floor.per_year, floors * self.netted):
            bill = years_energy + years_others + charges[LAPSED] + charges[MINIMUM]
            charges[MINIMUM] += self._money("annual_minimum", Affine(least) - bill)
        return charges

    def fixed(self, month: _Month) -> float:
        fixed = self.tariff.fixed
        return fixed.per_day * month.days + fixed.per_month + fixed.per_year / MONTHS

    def _at_first_tier(self, month: _Month) -> Affine:
        credit = self.buy if self.netted else self.sell
        return Affine(imports=1e3 * self.buy * month.hours, exports=-1e3 * credit * month.hours)

    def _energy_tiers(self, month: _Month) -> Affine:
        """Periods with the same limits fill the tiers together. Any other period fills its own."""
        alike: dict[object, list[tuple[Rate, np.ndarray]]] = {}
        for rate, share in self.energy:
            if rate.limits and (hours := share * month.hours).any():
                alike.setdefault((rate.limits, rate.per_kw, rate.daily), []).append((rate, hours))
        cost = _ZERO
        for periods in alike.values():
            rate = periods[0][0]
            rises = np.array([np.diff(period.prices) for period, _ in periods])
            used = [Affine(imports=hours, exports=-hours if self.netted else 0.0) for _, hours in periods]
            unit = self._billing_demand(month) if rate.per_kw else Affine(1e-3)
            for limit, rise in zip(rate.limits, rises.T, strict=True):
                excess = sum(used, _ZERO) - unit * (limit * (month.days if rate.daily else 1))
                cost += self._past("energy_tier", excess, rise.min())
                if np.ptp(rise) > 1e-9 * np.abs(rise).max():
                    shared = SharedTier(excess, tuple(used), 1e3 * (rise - rise.min()) / self._usual_price)
                    cost += self._add(Determinant("shared_tier", shared=shared)) * self._usual_price
                    self.caveats.append(_UNEVEN_TIERS)
            discount = -rises.min(axis=0).cumsum().min()
            if self.tariff.exports == "net_billing" and (self.buy - discount < self.sell).any():
                self.tier_discount = max(self.tier_discount, discount)
        return cost

    def _demand(self, month: _Month) -> Affine:
        peaks = [
            (rate, self._billing_demand(month)) for rate, _ in self.monthly if rate.schedule[month.number - 1].any()
        ]
        for rate, share in self.timed:
            if (among := (share > 0) & (month.hours > 0)).any() and rate.schedule[month.number - 1].any():
                peaks.append((rate, self._peak(among)))
        cost = _ZERO
        for rate, peak in peaks:
            cost += peak * (1e3 * rate.prices[0])
            for limit, rise in zip(rate.limits, np.diff(rate.prices), strict=True):
                cost += self._past("demand_tier", peak - Affine(limit / 1e3), rise)
        return cost

    def _billing_demand(self, month: _Month) -> Affine:
        peak, ratchet = self._peak(month.hours > 0), self.tariff.ratchet
        if ratchet is None or not ratchet.share:
            return peak
        if month.position not in self._billing_demands:
            earlier = [
                self._peak(other.hours > 0) * ratchet.share
                for other in self.months
                if other.number in ratchet.months
                and 0 < (month.position - other.position) % self.cycle <= ratchet.lookback
            ]
            self._billing_demands[month.position] = self._add(Determinant("ratchet", (peak, *earlier)))
        return self._billing_demands[month.position]

    def _lapsed_credit(self, years_energy: Affine) -> Affine:
        """A year's surplus is paid the selling price, and credits never take the energy charges below that price."""
        surplus = Affine(imports=-self.hours, exports=self.hours)
        at_selling_price = Affine(imports=1e3 * self.sell * self.hours, exports=-1e3 * self.sell * self.hours)
        least_premium = 1e3 * max(float((self.buy - self.sell).min()), 0.0)
        return self._money("net_metering", surplus * least_premium, at_selling_price - years_energy)

    def _peak(self, among: np.ndarray) -> Affine:
        if (key := among.tobytes()) not in self._peaks:
            self._peaks[key] = self._add(Determinant("peak", steps=np.flatnonzero(among)))
        return self._peaks[key]

    def _past(self, kind: str, excess: Affine, rise: float) -> Affine:
        """What it costs that the price per kWh or kW changes by `rise` where the `excess` turns positive."""
        return self._add(Determinant(kind, (excess,), lowers_bill=rise < 0)) * (1e3 * rise) if rise else _ZERO

    def _money(self, kind: str, *amounts: Affine, lowers_bill: bool = False) -> Affine:
        """The largest of 0 and the amounts. It is counted in MWh at a usual price, so that no currency is special."""
        pieces = tuple(amount * (1 / self._usual_price) for amount in amounts)
        return self._add(Determinant(kind, pieces, lowers_bill=lowers_bill)) * self._usual_price

    def _add(self, determinant: Determinant) -> Affine:
        self.determinants.append(determinant)
        return Affine(determinants={len(self.determinants) - 1: 1.0})
