"""One profile from its file: the column, its times, its gaps and its unit."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import Caveat, InputError, listing
from pypsa_mgplan.io.tables.read import header_key
from pypsa_mgplan.io.timeseries import quantities
from pypsa_mgplan.io.timeseries.day_rows import stacked
from pypsa_mgplan.io.timeseries.downloads import Download, recognise
from pypsa_mgplan.io.timeseries.gaps import fill_steps
from pypsa_mgplan.io.timeseries.layouts import read_profile_table
from pypsa_mgplan.io.timeseries.series import HOUR, MINUTE, UNDATED_START, Clock, Role, Series, Source, second_of
from pypsa_mgplan.io.timeseries.stamps import Stamps, read_stamps, time_columns
from pypsa_mgplan.io.timeseries.steps import Steps, even_steps
from pypsa_mgplan.io.timeseries.weather import lag_behind_sun, pv_output

_MISSING = ("", "-", "--", "?", "n/a", "na", "nan", "null", "none", "#n/a")
# So few rows are typed rather than measured, and a hole in them is a slip.
_FEWEST_TO_FILL = 10
# What loggers and weather services write for a missing value.
_MARKERS = (-999, -999.9, -9900, -9999, -9999.9, -99999)
_LONGEST_WEATHER_STEP = 3 * HOUR  # Over a longer one, no single position stands for the sun.


class ProfileFile:
    """A table that is read once, however many profiles it holds."""

    def __init__(self, source: Source, zone: tzinfo | None, key: str, notes: list[str]) -> None:
        self.notes = notes
        table = read_profile_table(source.path, source.form, notes)
        if table.cells.empty:
            raise InputError(f"{table.path}: there is no row under the header. Add the profile's values.")
        self.table = table = stacked(table)
        self.download = recognise(table)
        columns = time_columns(table)
        self.data = [name for name in table.cells if name not in columns.names]
        self.stamps = read_stamps(table, columns, source.date_order, key)
        if self.stamps is not None and self.download is not None and self.download.may_be_utc:
            self.download = self._on_true_clock(self.download, self.stamps)
        self.steps = None if self.stamps is None else self._steps(self.stamps, source, zone, key)
        if self.stamps is not None and self.stamps.calendar != "none" and source.start is not None:
            raise InputError(f"{key}.start: {table.path} has dates of its own. Remove that key.")

    def _on_true_clock(self, download: Download, stamps: Stamps) -> Download:
        """In UTC, if that puts the light nearer to solar noon than the stated zone does."""
        if not download.utc_offset or download.longitude is None or "ghi" not in download.weather:
            return download
        ghi = self._numbers(download.weather["ghi"])
        sampled = stamps.seconds + (-HOUR // 2 if download.sampled == "middle" else download.sampled)
        lags = [abs(lag_behind_sun(ghi, sampled - offset, download.longitude)) for offset in (0, download.utc_offset)]
        if lags[0] >= lags[1]:
            return download
        self.notes.append(f"{self.table.path.name}: going by the sun, its times are UTC, as PVGIS writes them.")
        return replace(download, utc_offset=0)

    def _steps(self, stamps: Stamps, source: Source, zone: tzinfo | None, key: str) -> Steps:
        usual, download = round((source.step_minutes or 60) * MINUTE), self.download
        if download is None:
            return even_steps(self.table, stamps, source, zone, usual, key, self.notes)
        if stamps.offsets is None and download.utc_offset is not None and source.time_zone is None:
            stamps = replace(stamps, offsets=np.full(len(stamps.seconds), download.utc_offset))
        # The study's zone says nothing of a maker's clock.
        source = replace(source, stamps=source.stamps or download.stamps)
        steps = even_steps(self.table, stamps, source, None, usual, key, self.notes)
        site = steps.clock.site_offset if download.site_offset is None else download.site_offset
        # Samples at 00:10 or 00:30 stand for the hour that they lie in.
        start = steps.start - steps.start % steps.step * (download.maker != "Renewables.ninja")
        # NASA POWER's solar time is no more the site's legal time than UTC is.
        local = steps.clock.local and (download.maker != "NASA POWER" or source.time_zone is not None)
        clock = replace(steps.clock, site_offset=site, longitude=download.longitude, local=local)
        return replace(steps, start=start, clock=clock)

    def holds(self, name: str) -> bool:
        return quantities.column_named(name, self.data) is not None

    def series(self, name: str, source: Source, role: Role | None, own_file: bool, undated_step: int) -> Series:
        table, key, label = self.table, f"profiles.{name}", f"'{name}' in {self.table.path.name}"
        download = self._download_for(name, source)
        unit: str | None
        if download is not None and download.weather:
            values, assumed = self._modelled(download, source, key)
            self.notes.append(f"{label} is modelled by pvlib from {download.maker} weather, for {assumed}.")
            column, unit, source = name, "pu", replace(source, unit=None)
        elif download is not None and download.column is not None:
            column, unit, values = download.column, download.unit, self._numbers(download.column)
            source = replace(source, rating_kw=source.rating_kw or download.rating_kw)
            if source.rating_kw is None:
                raise InputError(f"{table.path}: the plant's size is not stated above the table. Set {key}.rating_kw.")
            label += f" ({download.maker})"
        else:
            column = source.column or self._column(name, role, own_file, key)
            values, column = self._numbers(column), header_key(column)
            unit = quantities.stated_unit(table, column, role)
            if role in ("load", "shape"):
                values = self._net_of_exports(values, column, source, key)
        values = self._without_markers(values, role, label)
        values = self._without_negatives(values, role, source, label, key)

        steps = self.steps or Steps(np.arange(len(values)), second_of(UNDATED_START), undated_step, Clock())
        values = fill_steps(values, table.cells.index.to_numpy(), steps, source, role, label, key, self.notes)
        values, told = quantities.convert(values, column, unit, steps.step, role, source, name)
        if told:
            self.notes.append(f"{label} is {told}.")
        calendar = "none" if self.stamps is None else self.stamps.calendar
        return Series(name, table.path, values, steps.start, steps.step, steps.clock, calendar)

    def _download_for(self, name: str, source: Source) -> Download | None:
        """The download, if the profile is its output rather than another of its columns."""
        download = self.download
        if download is None or download.kind is None:
            return None
        if source.column is None:
            if download.column is None and self.holds(name):  # A column that was added to the weather.
                return None
        elif header_key(source.column) != (download.column or (source.unit is None and download.weather.get("ghi"))):
            return None
        if name in ("load", "pv", "wind") and name != download.kind:
            raise InputError(
                f"profiles.{name}: {source.path} is a {download.maker} file, which gives '{download.kind}'. "
                f"Name a file of {name}."
            )
        if download.unfit:
            raise InputError(f"{source.path}: {download.unfit}")
        return download

    def _column(self, name: str, role: Role | None, own_file: bool, key: str) -> str:
        if named := quantities.column_named(name, self.data):
            return named
        # Rows that end in a separator have a last column without a name or values.
        real = [other for other in self.data if not other.startswith("column ") or any(self.table.cells[other])]
        if len(real) == 1 and (own_file or (name == "load" and not self.table.headed)):
            return real[0]
        # In a shared table, another profile's name must not fall back on the load's column.
        if (
            role in ("load", "shape")
            and (own_file or name == "load")
            and (used := quantities.load_column(self.table, self.data, key))
        ):
            return used
        if own_file and self.data and name.lower() not in self.table.cells:
            raise InputError(
                f"{self.table.path}: there is no column '{name}'. Set {key}.column to one of {listing(self.data, 12)}."
            )
        return name

    def _net_of_exports(self, values: np.ndarray, column: str, source: Source, key: str) -> np.ndarray:
        if source.export_column is not None:
            return values - np.nan_to_num(self._numbers(source.export_column))
        exports = [other for other in self.data if other != column and re.search("export|received", other)]
        if exports and source.column is None and column != "load":
            note = f"The load is column '{column}' of {self.table.path.name}; '{exports[0]}' is not used."
            if self.table.cells[exports[0]].str.fullmatch(r"[\d.,]*[1-9][\d.,]*").any():
                note = Caveat(f"{note} To plan with that surplus, set {key}.export_column to it.")
            self.notes.append(note)
        return values

    def _numbers(self, column: str) -> np.ndarray:
        """NaN where a value is missing."""
        text = self.table.text(column)
        if len(text) < _FEWEST_TO_FILL:
            values = self.table.numbers(column)
        else:
            marked = text.mask(text.str.lower().isin(_MISSING).to_numpy(), "").to_frame()
            values = replace(self.table, cells=marked).numbers(column, blank=np.nan)
        marker = self.download and self.download.missing.get(header_key(column))
        # EPW counts every number from its marker up as missing.
        return np.where(values / marker >= 1, np.nan, values) if marker else values

    def _without_markers(self, values: np.ndarray, role: Role | None, label: str) -> np.ndarray:
        """A number such as -999 is a gap if no other value comes halfway to it. A price may leap that far."""
        is_marker = np.isin(values, _MARKERS)
        if role in (None, "price") or not is_marker.any():
            return values
        if (values[~is_marker] < (marker := values[is_marker].max()) / 2).any():
            return values
        self.notes.append(f"{label}: {marker:g} is taken to mark a missing value, in {is_marker.sum():,} rows.")
        return np.where(is_marker, np.nan, values)

    def _modelled(self, download: Download, source: Source, key: str) -> tuple[np.ndarray, str]:
        stamps, steps = self.stamps, self.steps
        if stamps is None or steps is None or steps.clock.utc_offset is None:
            raise InputError(f"{source.path}: its weather has no times. Download the file again.")
        if steps.step > _LONGEST_WEATHER_STEP:
            raise InputError(f"{source.path}: its weather is {steps.step / HOUR:g} h apart. Download it by the hour.")
        columns = download.weather.items()
        weather = {name: self._numbers(column) * download.factors.get(column, 1) for name, column in columns}
        if download.sampled == "middle":
            into_step = steps.step // 2
        else:
            into_step = (
                stamps.seconds % min(steps.step, HOUR) + steps.step * (download.stamps == "end") + download.sampled
            )
        utc = steps.start + steps.places * steps.step + into_step - steps.clock.utc_offset
        return pv_output(pd.DataFrame(weather, self.table.cells.index), utc, download, source, key, self.notes)

    def _without_negatives(
        self, values: np.ndarray, role: Role | None, source: Source, label: str, key: str
    ) -> np.ndarray:
        if not (negative := values < 0).any():
            return values
        if source.negatives == "zero":
            self.notes.append(
                f"{label}: {negative.sum():,} negative values, down to {np.nanmin(values):g}, are set to 0."
            )
            return np.where(negative, 0.0, values)
        if role in (None, "price"):
            return values
        if role != "load":
            cause = "a plant's own use" if role == "output" else "a meter that nets out generation"
            cure = f"If that is {cause}, give the gross values, or set {key}.negatives to zero."
        elif not (values > 0).any():
            cure = "Write what the site uses as positive numbers."
        # One value alone is more likely a slip than a surplus.
        elif source.negatives == "keep" or (source.negatives is None and (negative.sum() > 1 or source.export_column)):
            return values
        else:
            cure = f"Set {key}.negatives to keep if the meter nets out generation, or to zero if it is at fault."
        row = int(negative.argmax())
        raise InputError(
            f"profiles: {label} is {values[row]:g} in data row {row + 1} (line {self.table.cells.index[row]}). It must "
            f"be 0 or more. {cure}"
        )
