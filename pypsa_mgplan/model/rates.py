"""The tariff of a study: a downloaded record, with what the study itself says in the place of its parts."""

from calendar import month_name
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pypsa_mgplan.config.schema import Grid, Study
from pypsa_mgplan.config.tariff import Charge, EnergyCharge, TariffKeys
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.rates import Ratchet, Rate, Recurring, Tariff
from pypsa_mgplan.io.urdb import read_urdb
from pypsa_mgplan.model.tariff import schedule_of


def tariff_of(study: Study, path_of: Callable[[str], Path], notes: list[str]) -> Tariff | None:
    if (grid := study.grid) is None or grid.tariff is None:
        return None
    keys = TariffKeys(file=grid.tariff) if isinstance(grid.tariff, str) else grid.tariff
    tariff = Tariff("The study's tariff") if keys.file is None else read_urdb(path_of(keys.file), notes)
    if keys.energy is not None:
        tariff = tariff._replace(energy=_energy_rates(keys.energy, notes))
    if keys.demand is not None:
        rates = [Rate(schedule_of(charge), charge.prices, charge.limits) for charge in keys.demand]
        monthly = tuple(rate for rate in rates if _is_monthly(rate))
        tariff = tariff._replace(monthly_demand=monthly, timed_demand=tuple(r for r in rates if not _is_monthly(r)))
    if (ratchet := keys.ratchet) is not None:
        months = tuple(ratchet.months or Ratchet(0).months)
        tariff = tariff._replace(ratchet=Ratchet(ratchet.share, ratchet.lookback_months, months))
    for name in keys.stated("fixed", "minimum"):
        tariff = tariff._replace(**{name: Recurring(**getattr(keys, name).model_dump())})  # type: ignore[arg-type]
    tariff = _with_exports(tariff, keys, grid, notes)
    _require_agreement(tariff, study, grid)
    if tariff.ratchet and not (tariff.monthly_demand or any(rate.per_kw for rate in tariff.energy)):
        notes.append(Caveat("grid.tariff: the ratchet has no effect, as no demand charge is on the month's peak."))
    return tariff


def _is_monthly(rate: Rate) -> bool:
    return bool((rate.schedule == rate.schedule[:, :1, :1]).all())


def _energy_rates(charges: list[EnergyCharge], notes: list[str]) -> tuple[Rate, ...]:
    rates, later = list[Rate](), ~schedule_of(Charge(price=0))
    for number, charge in reversed(list(enumerate(charges, 1))):
        if not (schedule := schedule_of(charge) & ~later).any():
            notes.append(Caveat(f"grid.tariff.energy: period {number} is always overruled, as the last match holds."))
            continue
        later |= schedule
        unit = charge.tier_unit
        rates.insert(0, Rate(schedule, charge.prices, charge.limits, "/kW" in unit, "daily" in unit))
    if charges and not later.all():
        month, day, hour = np.argwhere(~later)[0]
        raise InputError(
            f"grid.tariff.energy: no period covers {hour:02}:00 on {'weekends' if day > 4 else 'weekdays'} in "
            f"{month_name[month + 1]}. Start the list with a plain price."
        )
    return tuple(rates)


def _with_exports(tariff: Tariff, keys: TariffKeys, grid: Grid, notes: list[str]) -> Tariff:
    sells, stated = any(rate.sell for rate in tariff.energy), grid.stated("sell_per_kwh")
    if keys.exports is not None:
        tariff = tariff._replace(exports=keys.exports)
    elif tariff.exports == "net_metering" and stated:
        notes.append("Exports are paid grid.sell_per_kwh, in place of the record's net metering.")
        return tariff._replace(exports="net_billing")
    if grid.max_export_kw == 0 and tariff.exports != "buy_all_sell_all":
        return tariff._replace(exports="net_billing")
    if tariff.exports == "net_metering" and keys.exports is None:
        notes.append(
            "The record has net metering, so exports earn the buying price, also from storage and at any size of "
            "plant. If the utility allows less, set grid.sell_per_kwh or grid.max_export_kw."
        )
    if tariff.exports == "net_metering" and sells and keys.exports is None:
        notes.append(
            Caveat(
                "grid.tariff has net metering and also selling prices, which then pay only for a year's surplus. If "
                "they pay for every export, write grid.tariff: {file: ..., exports: net_billing}."
            )
        )
    elif tariff.exports != "net_metering" and keys.file and not (sells or stated):
        notes.append(Caveat("grid.tariff has no selling price, so exports earn nothing. Set grid.sell_per_kwh."))
    return tariff


def _require_agreement(tariff: Tariff, study: Study, grid: Grid) -> None:
    if tariff.energy and grid.stated("buy_per_kwh"):
        raise InputError("grid.buy_per_kwh: grid.tariff prices the energy already. Remove one of the two.")
    if not tariff.energy and not grid.stated("buy_per_kwh"):
        raise InputError(
            "grid.tariff has no price of energy (a record's energyratestructure). Give grid.tariff.energy, or "
            "grid.buy_per_kwh."
        )
    for key, part in (("demand_per_kw_month", "demand"), ("fixed_per_month", "fixed")):
        if np.any(getattr(grid, key)):
            raise InputError(f"grid.{key} does not combine with grid.tariff. Write it as grid.tariff.{part}.")
    unserved = study.stated("unserved_per_kwh", "max_unserved_share") + grid.stated("available", "outages")
    if tariff.exports == "buy_all_sell_all" and unserved:
        raise InputError(
            f"grid.tariff: buy_all_sell_all bills the whole load, so it does not combine with {unserved[0]}. Remove "
            "that, or set grid.tariff.exports to net_billing."
        )
