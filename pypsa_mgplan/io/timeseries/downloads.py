"""What the files of weather and of modelled output say of themselves above their tables."""

import re
from dataclasses import dataclass, field, replace
from typing import Literal

from pypsa_mgplan.io.tables.read import Table
from pypsa_mgplan.io.timeseries.series import HOUR

_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"
_MOST_LATITUDE, _MOST_LONGITUDE, _MOST_ZONE_HOURS = 90, 180, 14
_DEGREES_PER_HOUR = 15
_EPW_MISSING = {"ghi": 9999.0, "dni": 9999.0, "dhi": 9999.0, "temp_air": 99.9, "wind_speed": 999.0}
_TMY3_MISSING, _POWER_MISSING = -9900.0, -999.0
# To W/m², from the units that NASA POWER gives its hours for each of its communities of users.
_POWER_UNITS = {r"mj/(m\^?2/)?h": 1e6 / HOUR, r"kw-?(hr?)?/m": 1e3}


@dataclass(frozen=True)
class Download:
    maker: str
    kind: str | None  # `pv` or `wind`
    column: str | None = None  # Of the output. None if there is only weather.
    unit: str | None = None
    rating_kw: float | None = None
    utc_offset: int | None = None  # Of its times, which are local standard time if this is None.
    site_offset: int | None = None
    latitude: float | None = None
    longitude: float | None = None
    weather: dict[str, str] = field(default_factory=dict)  # Its columns, by pvlib's names.
    stamps: Literal["start", "end"] = "start"
    # The moment that a row's irradiance stands for: the middle of its interval, or so many seconds after its time.
    sampled: Literal["middle"] | int = 0
    missing: dict[str, float] = field(default_factory=dict)  # By column, the number that stands for no value.
    factors: dict[str, float] = field(default_factory=dict)  # By column, to W/m².
    may_be_utc: bool = False  # Whether its times may be UTC although it states another zone.
    unfit: str = ""  # Why it gives no PV output, and the cure.


def recognise(table: Table) -> Download | None:
    above = "\n".join(" ".join(row) for row in table.preamble).lower()
    columns = set(table.cells)
    if "renewables.ninja" in above:
        return _ninja(table, above)
    if "ac system output (w)" in columns:
        rating = _number(above, r"dc system size \(kw\)")
        return Download("PVWatts", "pv", "ac system output (w)", "W", rating or None)
    if is_pvgis(columns):
        return _pvgis(table, above)
    if "data_source_unct" in columns and re.search(r"^ *location ", above, re.MULTILINE):
        return _epw(table, above)
    if "ghi (w/m^2)" in columns:
        return _tmy3(table)
    if "nasa/power" in above or "allsky_sfc_sw_dwn" in columns:
        return _nasa_power(table, above)
    if columns & {"ghi", "dni", "dhi"} and {"year", "month", "day", "hour"} <= columns:
        return _nsrdb(table)
    return None


def is_pvgis(columns: set[str]) -> bool:
    return bool(columns & {"g(i)", "gb(i)", "g(h)"} and columns & {"time", "time(utc)"})


def _number(text: str, label: str = "^", most: float = 1e12) -> float | None:
    """The number after a label, if there is one of at most this size."""
    match = re.search(rf"{label}[\"': \t]*{_NUMBER}", text.replace("\u2212", "-"))
    return number if match and abs(number := float(match[1].replace(",", "."))) <= most else None


def _present(table: Table, names: dict[str, str]) -> dict[str, str]:
    return {name: column for name, column in names.items() if column in table.cells}


def _at_site(download: Download, latitude: str, longitude: str, zone: str) -> Download:
    """With the site and the standard time that these cells state."""
    hours = _number(zone, most=_MOST_ZONE_HOURS)
    north, east = _number(latitude, most=_MOST_LATITUDE), _number(longitude, most=_MOST_LONGITUDE)
    if north is None or east is None or hours is None:
        return replace(download, unfit="the lines above the table lack the site or its time zone. Download it again.")
    offset = round(hours * HOUR)
    # A zone of 0 far from Greenwich is UTC, and says nothing of the site.
    site_offset = offset if offset or abs(east) <= _DEGREES_PER_HOUR / 2 else None
    return replace(download, utc_offset=offset, site_offset=site_offset, latitude=north, longitude=east)


def _ninja(table: Table, above: str) -> Download:
    title = re.search(r"renewables\.ninja +(solar|pv|wind)", above)
    kind = None if title is None else "wind" if title[1] == "wind" else "pv"
    longitude = _number(above, r"\blon", _MOST_LONGITUDE)
    # The files of whole countries hold capacity factors, under the names of regions.
    column = next((name for name in ("electricity", "output") if name in table.cells and kind), None)
    rating = _number(above, r"\bcapacity") if column else None
    return Download("Renewables.ninja", kind, column, column and "kW", rating or None, 0, longitude=longitude)


def _pvgis(table: Table, above: str) -> Download:
    names = {
        "poa_global": "g(i)", "poa_direct": "gb(i)", "poa_sky_diffuse": "gd(i)", "poa_ground_diffuse": "gr(i)",
        "ghi": "g(h)", "dni": "gb(n)", "dhi": "gd(h)", "temp_air": "t2m", "wind_speed": "ws10m",
    }  # fmt: skip
    modelled = "p" in table.cells
    return Download(
        "PVGIS",
        "pv",
        column="p" if modelled else None,
        unit="W",
        rating_kw=_number(above, r"nominal power.*\(kwp\)") or None,
        utc_offset=0,
        latitude=_number(above, r"latitude \(decimal degrees\)", _MOST_LATITUDE),
        longitude=_number(above, r"longitude \(decimal degrees\)", _MOST_LONGITUDE),
        weather={} if modelled else _present(table, names),
        sampled=_irradiance_offset(above) or 0,
    )


def _irradiance_offset(above: str) -> int | None:
    """A typical year of PVGIS has whole hours, and states apart when the satellite passed."""
    hours = _number(above, r"irradiance time offset \(h\)", most=1)
    return None if hours is None else round(hours * HOUR)


def _epw(table: Table, above: str) -> Download:
    rows = [row[: max(place for place, cell in enumerate(row) if cell) + 1] for row in table.preamble]
    location = next((row for row in rows if next(filter(None, row)).lower() == "location"), [])
    # Counted from the end, since the name of a place may hold a comma.
    fields = location[location.index(next(filter(None, location), "")) :] if location else []
    latitude, longitude, zone = fields[-4:-1] if len(fields) > 10 else [*fields, *[""] * 9][6:9]
    offset = _irradiance_offset(above)
    download = Download(
        "EPW",
        "pv",
        weather=_present(table, {name: name for name in _EPW_MISSING}),
        stamps="end",
        sampled="middle" if offset is None else offset,
        missing=_EPW_MISSING,
        # PVGIS states the site's zone above the rows of its typical year in UTC.
        may_be_utc=offset is not None or "ecmwf/era" in above,
    )
    return _at_site(download, latitude, longitude, zone)


def _tmy3(table: Table) -> Download | None:
    # The station's number, name and state, and then its zone, latitude, longitude and elevation.
    stations = [cells for row in table.preamble if len(cells := list(filter(None, row))) >= 5]
    if not stations or not {"date (mm/dd/yyyy)", "time (hh:mm)"} <= set(table.cells):
        return None
    names = {
        "ghi": "ghi (w/m^2)", "dni": "dni (w/m^2)", "dhi": "dhi (w/m^2)", "temp_air": "dry-bulb (c)",
        "wind_speed": "wspd (m/s)",
    }  # fmt: skip
    numbers = [[cell for cell in cells[1:] if re.fullmatch(_NUMBER, cell.replace("\u2212", "-"))] for cells in stations]
    zone, latitude, longitude = next((row[:3] for row in reversed(numbers) if len(row) >= 4), ["", "", ""])
    missing = dict.fromkeys(table.cells, _TMY3_MISSING)
    download = Download("TMY3", "pv", weather=_present(table, names), stamps="end", sampled="middle", missing=missing)
    return _at_site(download, latitude, longitude, zone)


def _nasa_power(table: Table, above: str) -> Download:
    names = {
        "ghi": "allsky_sfc_sw_dwn", "dni": "allsky_sfc_sw_dni", "dhi": "allsky_sfc_sw_diff", "temp_air": "t2m",
        "wind_speed": "ws10m" if "ws10m" in table.cells else "ws2m",
    }  # fmt: skip
    latitude, longitude = _number(above, "latitude", _MOST_LATITUDE), _number(above, "longitude", _MOST_LONGITUDE)
    unfit, offset = "", None
    if "hr" not in table.cells or "allsky_sfc_sw_dwn" not in table.cells:
        unfit = "PV output needs ALLSKY_SFC_SW_DWN by the hour. Download NASA POWER's hourly data with it, as CSV."
    elif latitude is None or longitude is None:
        unfit = "the lines above the table lack the site. Download it again, with its header."
    if longitude is not None:
        # Its default, local solar time, is that of the nearest meridian of 15°.
        offset = 0 if re.search(r"\bin utc\b", above) else round(longitude / _DEGREES_PER_HOUR) * HOUR
    return Download(
        "NASA POWER",
        "pv",
        utc_offset=offset,
        latitude=latitude,
        longitude=longitude,
        weather=_present(table, names),
        sampled="middle",
        missing=dict.fromkeys(table.cells, _number(above, "availability range") or _POWER_MISSING),
        factors={
            column: factor
            for column in names.values()
            for unit, factor in _POWER_UNITS.items()
            if re.search(rf"^\W*{column} .*\({unit}", above, re.MULTILINE)
        },
        unfit=unfit,
    )


def _nsrdb(table: Table) -> Download | None:
    rows = [[cell.lower() for cell in row] for row in table.preamble]
    heading = next((place for place, row in enumerate(rows[:-1]) if "latitude" in row), None)
    if heading is None:
        return None
    stated = dict(zip(rows[heading], rows[heading + 1], strict=False))
    names = {"ghi": "ghi", "dni": "dni", "dhi": "dhi", "temp_air": "temperature", "wind_speed": "wind speed"}
    download = Download("NSRDB", "pv", weather=_present(table, names))
    download = _at_site(download, *(stated.get(name, "") for name in ("latitude", "longitude", "time zone")))
    local_zone = _number(stated.get("local time zone", ""), most=_MOST_ZONE_HOURS)
    return download if local_zone is None else replace(download, site_offset=round(local_zone * HOUR))
