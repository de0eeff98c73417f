"""A record of the OpenEI Utility Rate Database, as its API or its bulk export gives it."""

import math
import re
from calendar import monthrange
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_mgplan.errors import Caveat, InputError, listing
from pypsa_mgplan.io.json_text import json_documents
from pypsa_mgplan.io.rates import WEEK_BY_MONTH, Exports, Ratchet, Rate, Recurring, Tariff
from pypsa_mgplan.io.text import read_text

_DOWNLOAD = "Download the record as JSON from the Utility Rate Database, with detail=full."
_COMPLETE = "Complete the record from the utility's rate sheet, or write the tariff in the study."
_NO_LIMIT = 1e12  # records write a huge number for the end of the last tier
_KW_PER_HP = 0.7457
_OF_BULK_EXPORT = {"ratename": "name", "demandrateunits": "demandrateunit", "flatdemandunits": "flatdemandunit"}
_EXPORTS: dict[str, Exports] = {
    "netmetering": "net_metering",
    "netbilling": "net_billing",
    "netbillinginstantaneous": "net_billing",
    "netbillinghourly": "net_billing",
    "buyallsellall": "buy_all_sell_all",
}
# Fields that say whose tariff it is, and who may take it. None changes a bill.
_DESCRIPTIVE = re.compile(
    r"(id|label|uri|utility(name)?|eiaid|country|sector|servicetype|description|source.*|super[sc]edes|approved"
    r"|isdefault|revisions|.*date|latestupdate|.*comments|.*labels|voltage.*|phasewiring|peakkw.*"
    r"|(demand|energy)(min|max|history)|(min|max)(demand|energy)|.*units?|coincident(rate)?schedule)"
)
_LEFT_OUT = {
    "coincidentratestructure": "a charge at the time of the utility's own peak",
    "demandratchetpercentage": "a ratchet whose months of reference are not stated; grid.tariff.ratchet states one",
    "demandreactivepowercharge": "a charge per kvar",
    "fueladjustmentsmonthly": "a surcharge per kWh for one year's months",
    "fixedchargeeaaddl": "a charge for each further meter",
}
_REMARKS = re.compile(r"(energy|demand|fixed)(attrs|keyvals)")


def read_urdb(path: Path, notes: list[str]) -> Tariff:
    record = _Record(_fields(path, notes), path, notes)
    tariff = Tariff(
        name=str(record.take("name") or path.name),
        energy=record.energy(),
        monthly_demand=record.monthly_demand(),
        timed_demand=record.timed_demand(),
        ratchet=record.ratchet(),
        fixed=record.recurring("fixedchargefirstmeter", "fixedchargeunits", per_month="fixedmonthlycharge"),
        minimum=record.recurring(
            "mincharge", "minchargeunits", per_month="minmonthlycharge", per_year="annualmincharge"
        ),
        exports=record.exports(),
        demand_minutes=record.number(record.take("demandwindow"), "demandwindow") or None,
    )
    if not tariff.rates:
        raise InputError(f"{path}: there is no energyratestructure, nor any other rate. {_DOWNLOAD}")
    record.name_the_rest()
    return tariff


def _fields(path: Path, notes: list[str]) -> dict[str, Any]:
    """Those of the file's one record that have a value, by the API's names."""
    content: Any = read_text(path, notes)
    while True:
        if isinstance(content, str):
            content = list(json_documents(content, path, _DOWNLOAD))
        elif isinstance(content, list) and len(content) == 1:
            content = content[0]
        elif isinstance(content, dict) and (wrappers := [key for key in content if _plain(key) == "items"]):
            content = content[wrappers[0]]
        else:
            break
    if isinstance(content, list) and content and all(isinstance(entry, dict) for entry in content):
        names = (entry.get("label") or entry.get("name") or entry.get("rateName") for entry in content)
        raise InputError(f"{path}: there are {len(content)} records ({listing(names)}). Keep only the site's own.")
    if not isinstance(content, dict):
        raise InputError(f"{path}: there is no tariff record. {_DOWNLOAD}")
    names = (re.sub("sched$", "schedule", _plain(key).replace("strux", "structure")) for key in content)
    renamed = zip((_OF_BULK_EXPORT.get(name, name) for name in names), content.values(), strict=True)
    return {name: value for name, value in renamed if value not in (None, "", [])}


def _plain(text: object) -> str:
    return re.sub(r"[\s_-]", "", str(text)).lower()


def _says_something(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_says_something(entry) for key, entry in value.items() if key not in ("unit", "max"))
    return any(map(_says_something, value)) if isinstance(value, list) else value not in (None, "", 0, "0")


class _Record:
    """Each field is taken out as it is read, so that what is left can be named."""

    def __init__(self, fields: dict[str, Any], path: Path, notes: list[str]) -> None:
        self.fields, self.path, self.notes = fields, path, notes

    def take(self, name: str) -> Any:
        return self.fields.pop(name, None)

    def refusal(self, place: str, fault: str) -> InputError:
        return InputError(f"{self.path}: {place} {fault}. {_COMPLETE}")

    def warn(self, text: str) -> None:
        if (caveat := Caveat(f"{self.path.name}: {text}")) not in self.notes:
            self.notes.append(caveat)

    def number(self, value: Any, place: str) -> float:
        """0 if it is absent."""
        try:
            if not isinstance(value, bool) and math.isfinite(number := float(0 if value in (None, "") else value)):
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise self.refusal(place, f"is {str(value)[:40]!r}, which is no number")

    def energy(self) -> tuple[Rate, ...]:
        rates = []
        for place, schedule, tiers in self._periods("energyratestructure", "energyweek{}schedule"):
            if not all("rate" in tier or "adj" in tier for tier in tiers):
                raise self.refusal(place, "has no rate")
            rate, sell = self._rate(place, schedule, tiers), [self.number(tier.get("sell"), place) for tier in tiers]
            units = {_plain(tier.get("unit", tiers[0].get("unit", "kWh"))) for tier in tiers[: len(rate.limits)]}
            if len(units) > 1:
                raise self.refusal(place, f"has tiers in several units ({listing(sorted(units))}), in no clear order")
            if not (unit := re.fullmatch(r"kwh(/kw|/kva|/hp)?(daily)?", name := units.pop() if units else "kwh")):
                raise self.refusal(place, f"has the unit '{name}', and not kWh, kWh daily, kWh/kW or kWh/kW daily")
            if len(set(sell)) > 1:
                self.warn("sell differs between the tiers of a period. Exports are paid that of the first.")
            limits = tuple(limit / self._kw_per((unit[1] or "/kw")[1:], place) for limit in rate.limits)
            rates.append(rate._replace(limits=limits, per_kw=bool(unit[1]), daily=bool(unit[2]), sell=sell[0]))
        return tuple(rates)

    def timed_demand(self) -> tuple[Rate, ...]:
        return self._demand(self._periods("demandratestructure", "demandweek{}schedule"), "demandrateunit")

    def monthly_demand(self) -> tuple[Rate, ...]:
        return self._demand(self._periods("flatdemandstructure", "flatdemandmonths"), "flatdemandunit")

    def ratchet(self) -> Ratchet | None:
        share, lookback = (self.number(self.take(name), name) for name in ("lookbackpercent", "lookbackrange"))
        flags = self.take("lookbackmonths") or [0] * 12
        if not share:
            return None
        if not 0 < share <= 100 or lookback < 0:
            raise self.refusal("lookbackpercent or lookbackrange", "is out of range")
        if not isinstance(flags, list) or len(flags) != 12:
            raise self.refusal("lookbackmonths", "is not a list of 12")
        months = tuple(month for month, flag in enumerate(flags, 1) if _plain(flag) in ("1", "1.0", "true"))
        if not (months or lookback):
            self.warn("lookbackpercent is left out, as neither lookbackrange nor lookbackmonths says of which peak.")
            return None
        return Ratchet(share / 100 if share > 1 else share, round(lookback) or 12, months or Ratchet(0).months)

    def recurring(self, name: str, unit_name: str, **older: str) -> Recurring:
        amounts = {period: self.number(self.take(field), field) for period, field in older.items()}
        if amount := self.number(self.take(name), name):
            unit = self.take(unit_name) or "$/month"
            if (period := f"per_{_plain(unit).rpartition('/')[2]}") not in Recurring._fields:
                raise self.refusal(unit_name, f"is '{unit}', and not $/day, $/month or $/year")
            # An older field restates the charge, but a floor on the year stands beside one on the month.
            amounts = {"per_year": amounts.get("per_year", 0.0), period: amount}
        return Recurring(**amounts)

    def exports(self) -> Exports:
        rule, older = self.take("dgrules"), _plain(self.take("usenetmetering")) in ("true", "1")
        if rule is None:
            return "net_metering" if older else "net_billing"
        if _plain(rule) not in _EXPORTS:
            self.warn(f"dgrules is '{rule}', which is not known. Exports are paid the selling price.")
        if _plain(rule) == "netbillinghourly":
            self.notes.append(f"{self.path.name}: dgrules nets each hour. The plan nets each of its steps.")
        return _EXPORTS.get(_plain(rule), "net_billing")

    def name_the_rest(self) -> None:
        for name, value in self.fields.items():
            if _DESCRIPTIVE.fullmatch(name) or not _says_something(value):
                continue
            if _REMARKS.fullmatch(name):
                self.notes.append(f"{self.path.name}: {name} is free text, and is not billed. Read it for riders.")
            else:
                meaning = f": {_LEFT_OUT[name]}" if name in _LEFT_OUT else ""
                self.warn(f"{name} is not modelled, and is left out of the bill{meaning}.")

    def _demand(self, periods: list[tuple[str, np.ndarray, list[dict[str, Any]]]], unit_name: str) -> tuple[Rate, ...]:
        unit, rates = _plain(self.take(unit_name) or "kW"), []
        for place, schedule, tiers in periods:
            if not all("rate" in tier or "adj" in tier for tier in tiers):
                self.warn(f"{place} has no rate, and is taken as free.")
            if not any((rate := self._rate(place, schedule, tiers)).prices):
                continue
            if min(rate.prices) < 0:
                self.warn(f"{place} is a credit per kW, which is not modelled. It is taken as 0.")
            kw = self._kw_per(unit.removesuffix("daily"), unit_name)
            prices = np.clip(rate.prices, 0, None) / kw
            rate = rate._replace(prices=tuple(prices), limits=tuple(kw * limit for limit in rate.limits))
            if not unit.endswith("daily"):
                rates.append(rate)
                continue
            self.warn(f"{unit_name} is daily. It is charged on the month's peak, for each day of the month.")
            for month in np.flatnonzero(schedule.any(axis=(1, 2))).tolist():
                in_month = schedule & (np.arange(12) == month)[:, None, None]
                rates.append(rate._replace(schedule=in_month, prices=tuple(monthrange(2001, month + 1)[1] * prices)))
        return tuple(rates)

    def _kw_per(self, unit: str, place: str) -> float:
        if unit not in ("kw", "kva", "hp"):
            raise self.refusal(place, f"is '{unit}', and not kW, kVA or hp")
        if unit == "kva":
            self.warn(f"{place} is in kVA, which is billed as kW. A power factor below 1 costs more.")
        return _KW_PER_HP if unit == "hp" else 1.0

    def _periods(self, name: str, schedule_name: str) -> list[tuple[str, np.ndarray, list[dict[str, Any]]]]:
        """The place, the hours and the tiers of each period that the schedules use."""
        names = list(dict.fromkeys(schedule_name.format(days) for days in ("day", "end")))
        structure, schedules = self.take(name), [self.take(field) for field in names]
        if structure is None or (name != "energyratestructure" and not _says_something(structure)):
            if any(map(_says_something, schedules)) and structure is None:
                raise self.refusal(name, f"is missing, though {names[0]} has periods")
            return []
        if not isinstance(structure, list):
            raise self.refusal(name, "is not a list of periods")
        tables = [self._schedule(*pair, name, len(structure)) for pair in zip(names, schedules, strict=True)]
        period = np.stack([tables[0]] * 5 + [tables[-1]] * 2, axis=1)
        return [
            (place := f"period {number} of {name}", period == number, self._tiers(structure[number], place))
            for number in np.unique(period)
        ]

    def _schedule(self, name: str, table: Any, of: str, periods: int) -> np.ndarray:
        """By month and hour."""
        if table is None and periods > 1:
            raise self.refusal(name, f"is missing, so nothing says when each period of {of} holds")
        shape = (12,) if name.endswith("months") else (12, 24)
        try:
            numbers = np.zeros(shape) if table is None else np.array(table, float)
        except (TypeError, ValueError, OverflowError):
            numbers = np.zeros(0)
        if numbers.shape != shape or not np.isfinite(numbers).all():
            raise self.refusal(name, f"is not {' by '.join(map(str, shape))} period numbers")
        if len(unknown := np.setdiff1d(numbers, np.arange(periods))):
            raise self.refusal(name, f"names period {unknown[0]:g}, but {of} has only {periods}, counted from 0")
        return np.broadcast_to(numbers.astype(int).reshape(12, -1), WEEK_BY_MONTH[::2])

    def _tiers(self, period: Any, place: str) -> list[dict[str, Any]]:
        if isinstance(period, dict):  # the bulk export wraps them, as in {"energyRateTiers": [...]}
            period = next((tiers for key, tiers in period.items() if _plain(key).endswith("tiers")), [period])
        if not isinstance(period, list) or not all(isinstance(tier, dict) for tier in period):
            raise self.refusal(place, "is not a list of tiers")
        tiers = [{_plain(key): value for key, value in tier.items() if value not in (None, "")} for tier in period]
        if unknown := {key for tier in tiers for key in tier} - {"rate", "adj", "max", "unit", "sell"}:
            self.warn(f"{place} has {listing(sorted(unknown))}, which is not modelled.")
        return tiers or [{}]

    def _rate(self, place: str, schedule: np.ndarray, tiers: list[dict[str, Any]]) -> Rate:
        prices = [self.number(tier.get("rate"), place) + self.number(tier.get("adj"), place) for tier in tiers]
        *limits, last = (self.number(tier.get("max", _NO_LIMIT), place) for tier in tiers)
        if not all(low < high and low < _NO_LIMIT for low, high in pairwise([0, *limits, math.inf])):
            raise self.refusal(place, "needs a max for each tier but the last, each above the one before")
        if 0 < last < _NO_LIMIT:
            self.warn(f"the last tier of {place} ends at {last:g}. Its rate is taken to hold beyond that.")
        return Rate(schedule, tuple(prices), tuple(limits))
