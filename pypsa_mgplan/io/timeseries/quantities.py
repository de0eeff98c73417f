"""Which column holds a profile, and from its unit to kW, output per kW, or a price per kWh."""

import re

import numpy as np

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries.series import HOUR, Role, Source, minutes

_POWER = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6}
_ENERGY = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "GWh": 1e6}
_SHARES = {"pu": 1.0, "percent": 0.01}
_PRICES = {"per_kWh": 1.0, "per_MWh": 1e-3, "cents_per_kWh": 0.01}
_BY_LOWER_CASE = {unit.lower(): unit for unit in (*_POWER, *_ENERGY, *_SHARES)} | {"%": "percent", "p.u.": "pu"}
_UNIT = r"(?<![a-z0-9])(?:[kmg]?wh?|pu|p\.u\.|percent)(?![a-z0-9])|%"
_PER_RATING = r"(?:/|[ _]per[ _]) ?kwp?(?![a-z])"
_PER_ENERGY = r"(?:/|per[ _]) ?([km])wh"
_CENTS = r"(?:(?<![a-z])(?:c|ct|cents?|p|pence|rp|øre|öre)|¢)[ _]?(?:/|per[ _]) ?kwh"
_ENERGY_WORD = r"usage|consumption|energy|verbrauch|consumo|consommation"
_LOAD_WORD = rf"{_ENERGY_WORD}|load|demand"
_OTHER_FLOW = r"export|generat|solar|pv|wind|cost|price|rate|received"
_FEWEST_IN_REGISTER = 24  # A load may rise for hours on end, but not for a whole day.


def column_named(name: str, columns: list[str]) -> str | None:
    """The column that has the profile's name, alone or with a unit, as in `Load (kW)` or `pv_pu`."""
    if name.lower() in columns:
        return name.lower()
    pattern = rf"{re.escape(name.lower())}[ _]*(?:[(\[].*[)\]]|[ _](?:{_UNIT}))"
    matches = [column for column in columns if re.fullmatch(pattern, column)]
    return matches[0] if len(matches) == 1 else None


def load_column(table: Table, columns: list[str], key: str) -> str | None:
    """The one column of a meter's export that holds what was used."""
    used = [name for name in columns if not re.search(f"{_OTHER_FLOW}|{_PER_ENERGY}|unit", name)]
    fitting = [name for name in used if unit_in(name) in _POWER | _ENERGY or re.search(_LOAD_WORD, name)]
    fitting = [name for name in fitting if table.cells[name].str.match(r"[-+.,]?\d").any()] or fitting
    if len(fitting) > 1:
        raise InputError(f"{table.path}: the load may be any of {listing(fitting)}. Choose one with {key}.column.")
    return fitting[0] if fitting else None


def unit_in(header: str) -> str | None:
    """The unit of power, energy or share that a header names."""
    if re.search(r"/ ?m\^?[2²]", header):
        return None
    # Spelled out, or set apart as in `kW·h` and `k Wh`.
    header = re.sub(r"(?:(k)ilo|(m)ega|(g)iga|(?<![a-z]))[ -]?watts?(?![a-gi-z])", r" \1\2\3w", header)
    header = re.sub(r"(?<![a-z])([kmg]?)[ _]?w[ _·*.-]?h(?:ours?|rs?)?(?![a-z])", r" \1wh", header)
    header = re.sub(r"(?<![a-z])([kmg])[ _]w(?![a-z])", r"\1w", header)
    header = re.sub(r"wh(?: ?/ ?| per )h(?:our|r)?(?![a-z])", "w", header)
    # In `load 500 kW (MW)` or `pv_5_kw`, a unit after a number is part of the name.
    bare = re.sub(rf"{_PER_RATING}|\d[ _]?(?:[km]wp?|%)(?![a-z])", " ", header)
    units = re.findall(_UNIT, bare)
    return _BY_LOWER_CASE[units[-1]] if units else None


def stated_unit(table: Table, column: str, role: Role | None) -> str | None:
    """The unit in a column's header, or else in a column of units."""
    if role == "price":
        per = re.search(_PER_ENERGY, column)
        return "cents_per_kWh" if re.search(_CENTS, column) else "per_MWh" if per and per[1] == "m" else None
    if role is None or (unit := unit_in(column)) is not None:
        return None if role is None else unit
    for name in table.cells.columns.intersection(["unit", "units", "uom", "unit of measure", "einheit"]):
        units = set(table.cells[name].str.lower()) - {""}
        if len(units) > 1:
            raise InputError(f"{table.path}: its rows are in {listing(sorted(units))}. Keep the rows of one unit.")
        return _BY_LOWER_CASE.get(units.pop()) if units else None
    return None


def convert(
    values: np.ndarray, column: str, unit: str | None, step: int, role: Role | None, source: Source, name: str
) -> tuple[np.ndarray, str]:
    """The values in the unit of their role, and what was done to them. `unit` is the one that the file states."""
    key, rating = f"profiles.{name}", source.rating_kw
    place = f"{source.path}, column '{column}'"
    if source.unit is None and role in ("load", "shape"):
        _question_load(values, column, unit, step, role, place, key)
    unit = source.unit or unit
    if unit is not None and role is not None and (unit in _PRICES) != (role == "price"):
        fitting = _PRICES if role == "price" else _POWER | _ENERGY | _SHARES
        raise InputError(f"{key}.unit: '{unit}' does not fit this profile. Choose from {listing(fitting, 10)}.")
    if rating is not None and (role in ("load", "shape", "price") or unit in _SHARES):
        raise InputError(f"{key}.rating_kw: it applies only to a plant's output in power or energy. Remove it.")

    factor = (_POWER | _ENERGY | _SHARES | _PRICES)[unit or "kW"] * (HOUR / step if unit in _ENERGY else 1)
    read = f"read as {unit}" + (f" per {minutes(step)}" if unit in _ENERGY else "")
    if rating is not None:
        return values * (factor / rating), f"{read if unit else 'read as kW'}, and divided by the plant's {rating:g} kW"
    if role == "output" and unit in _POWER | _ENERGY:
        if not re.search(_PER_RATING, column) and unit not in ("kW", "kWh") and source.unit is None:
            raise InputError(f"{place}: this is a plant's output in {unit}. Give its size in {key}.rating_kw.")
        return values * factor, f"{read} for each kW installed; if the plant is not of 1 kW, set {key}.rating_kw"
    if role == "load" and unit in _SHARES and unit != "pu":
        raise InputError(f"{place}: a load in percent has no size. Set peak_load_kw.")
    if unit is None and role == "load" and step != HOUR and column != "load":
        return values, f"taken as kW; if it is energy per {minutes(step)}, set {key}.unit to kWh"
    if factor == 1:
        return values, ""
    return values * factor, f"{read}, and multiplied by {factor:g}"


def _question_load(
    values: np.ndarray, column: str, unit: str | None, step: int, role: Role, place: str, key: str
) -> None:
    metered = unit in _ENERGY or re.search(f"{_ENERGY_WORD}|read|meter", column)
    rises = np.diff(values)
    if metered and len(values) >= _FEWEST_IN_REGISTER and (rises >= 0).all() and (rises > 0).mean() > 0.5:
        raise InputError(
            f"{place}: the values only ever rise, as a meter's register does. Give the difference between readings, "
            f"or set {key}.unit if this is the load."
        )
    if unit is None and role == "load" and step != HOUR and re.search(_ENERGY_WORD, column):
        raise InputError(f"{place}: this may be kW, or kWh per {minutes(step)}. Set {key}.unit to kW or kWh.")
