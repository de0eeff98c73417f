"""What the files of Renewables.ninja, PVGIS, PVWatts and the NSRDB say of themselves above their tables."""

import re
from dataclasses import dataclass, field, replace

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.tables.read import Table, header_key

_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"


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


def series_only(table: Table) -> Table:
    """Without the NSRDB's site lines and PVGIS's legend, which can pass for a header and for rows."""
    cells = table.cells
    if "latitude" in cells and len(cells) > 2 and cells.iloc[1, 0].lower() == "year":
        names = [header_key(name) for name in cells.iloc[1]]
        kept = [place for place, name in enumerate(names) if name and names.index(name) == place]
        body = cells.iloc[2:, kept].set_axis([names[place] for place in kept], axis=1)
        marks = {names[place]: table.marks.get(cells.columns[place]) for place in kept}
        return replace(table, cells=body, preamble=[list(cells), list(cells.iloc[0])], marks=marks)
    if _is_pvgis(table) and (timed := cells.iloc[:, 0].str.match(r"\d{8}:").to_numpy()).any():
        end = len(cells) - int(timed[::-1].argmax())
        if not cells.iloc[end:, 0].str.match(r"\d").any():
            return replace(table, cells=cells.iloc[:end])
    return table


def _is_pvgis(table: Table) -> bool:
    columns = set(table.cells)
    return bool(columns & {"g(i)", "gb(i)", "g(h)"} and columns & {"time", "time(utc)"})


def recognise(table: Table) -> Download | None:
    above = "\n".join(" ".join(row) for row in table.preamble).lower()
    columns = set(table.cells)
    if "renewables.ninja" in above:
        return _ninja(table, above)
    if "ac system output (w)" in columns:
        rating = _number(above, r"dc system size \(kw\)")
        return Download("PVWatts", "pv", "ac system output (w)", "W", rating or None)
    if _is_pvgis(table):
        return _pvgis(table, above)
    if columns & {"ghi", "dni", "dhi"} and {"year", "month", "day", "hour"} <= columns:
        return _nsrdb(table)
    return None


def _number(text: str, label: str) -> float | None:
    found = re.search(rf"{label}[\"': \t]*{_NUMBER}", text)
    return float(found[1].replace(",", ".")) if found else None


def _within(number: float | None, most: float) -> float | None:
    return number if number is not None and abs(number) <= most else None


def _ninja(table: Table, above: str) -> Download:
    title = re.search(r"renewables\.ninja +(solar|pv|wind)", above)
    kind = None if title is None else "wind" if title[1] == "wind" else "pv"
    longitude = _within(_number(above, r"\blon"), 180)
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
        latitude=_within(_number(above, r"latitude \(decimal degrees\)"), 90),
        longitude=_within(_number(above, r"longitude \(decimal degrees\)"), 180),
        weather={} if modelled else {name: column for name, column in names.items() if column in table.cells},
    )


def _nsrdb(table: Table) -> Download | None:
    rows = [[cell.lower() for cell in row] for row in table.preamble]
    heading = next((place for place, row in enumerate(rows[:-1]) if "latitude" in row), None)
    if heading is None:
        return None
    said = dict(zip(rows[heading], rows[heading + 1], strict=False))
    latitude, longitude, zone, local_zone = (
        _within(_number(said.get(name, ""), "^"), most)
        for name, most in (("latitude", 90), ("longitude", 180), ("time zone", 14), ("local time zone", 14))
    )
    if latitude is None or longitude is None or zone is None:
        raise InputError(f"{table.path}: the lines above the table lack the site or its time zone. Download it again.")
    names = {"ghi": "ghi", "dni": "dni", "dhi": "dhi", "temp_air": "temperature", "wind_speed": "wind speed"}
    site_zone = local_zone if local_zone is not None else zone or None
    return Download(
        "NSRDB",
        "pv",
        utc_offset=round(zone * 3_600),
        site_offset=None if site_zone is None else round(site_zone * 3_600),
        latitude=latitude,
        longitude=longitude,
        weather={name: column for name, column in names.items() if column in table.cells},
    )
