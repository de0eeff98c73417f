"""One profile from its file: the column, its times, its gaps and its unit."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.tables.read import header_key, read_table
from pypsa_mgplan.io.timeseries import quantities
from pypsa_mgplan.io.timeseries.day_rows import stacked
from pypsa_mgplan.io.timeseries.downloads import Download, recognise, series_only
from pypsa_mgplan.io.timeseries.series import HOUR, MINUTE, UNDATED_START, Clock, Role, Series, Source, second_of
from pypsa_mgplan.io.timeseries.stamps import Stamps, read_stamps, time_columns
from pypsa_mgplan.io.timeseries.steps import Steps, even_steps, fill_steps
from pypsa_mgplan.io.timeseries.weather import pv_output

_MISSING = ("", "-", "--", "?", "n/a", "na", "nan", "null", "none", "#n/a")
# So few rows are typed rather than measured, and a hole in them is a slip.
_FEWEST_TO_FILL = 10


class ProfileFile:
    """A table that is read once, however many profiles it holds."""

    def __init__(self, source: Source, zone: tzinfo | None, key: str, notes: list[str]) -> None:
        self.notes = notes
        table = read_table(source.path, form=source.form, notes=notes)
        if table.cells.empty:
            raise InputError(f"{table.path}: there is no row under the header. Add the profile's values.")
        self.table = table = stacked(series_only(table))
        self.download = recognise(table)
        columns = time_columns(table)
        self.data = [name for name in table.cells if name not in columns.names]
        self.stamps = read_stamps(table, columns, source.date_order, key)
        self.steps = None if self.stamps is None else self._steps(self.stamps, source, zone, key)
        if self.stamps is not None and self.stamps.calendar != "none" and source.start is not None:
            raise InputError(f"{key}.start: {table.path} has dates of its own. Remove that key.")

    def _steps(self, stamps: Stamps, source: Source, zone: tzinfo | None, key: str) -> Steps:
        usual, download = round((source.step_minutes or 60) * MINUTE), self.download
        if download is None:
            return even_steps(self.table, stamps, source, zone, usual, key, self.notes)
        if stamps.offsets is None and download.utc_offset is not None and source.time_zone is None:
            stamps = replace(stamps, offsets=np.full(len(stamps.seconds), download.utc_offset))
        # The makers never stamp the end of an interval, and the study's zone says nothing of their clocks.
        source = replace(source, stamps=source.stamps or "start")
        steps = even_steps(self.table, stamps, source, None, usual, key, self.notes)
        site = steps.clock.site_offset if download.site_offset is None else download.site_offset
        # Samples at 00:10 or 00:30 stand for the hour that they lie in.
        start = steps.start - steps.start % steps.step * (download.maker != "Renewables.ninja")
        return replace(steps, start=start, clock=replace(steps.clock, site_offset=site, longitude=download.longitude))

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
        values = self._without_negatives(values, role, source, label, key)

        steps = self.steps or Steps(np.arange(len(values)), second_of(UNDATED_START), undated_step, Clock())
        values = fill_steps(values, table.cells.index.to_numpy(), steps, source, label, key, self.notes)
        values, told = quantities.convert(values, column, unit, steps.step, role, source, name)
        if told:
            self.notes.append(f"{label} is {told}.")
        calendar = "none" if self.stamps is None else self.stamps.calendar
        return Series(name, table.path, values, steps.start, steps.step, steps.clock, calendar)

    def _download_for(self, name: str, source: Source) -> Download | None:
        """The download, if the profile is its output rather than another of its columns."""
        download = self.download
        if download is None or download.kind is None or (source.column or "").lower() not in ("", download.column):
            return None
        if name in ("load", "pv", "wind") and name != download.kind:
            raise InputError(
                f"profiles.{name}: {source.path} is a {download.maker} file, which gives '{download.kind}'. "
                f"Name a file of {name}."
            )
        return download

    def _column(self, name: str, role: Role | None, own_file: bool, key: str) -> str:
        if named := quantities.column_named(name, self.data):
            return named
        # Rows that end in a separator have a last column without a name or values.
        real = [other for other in self.data if not other.startswith("column ") or any(self.table.cells[other])]
        if len(real) == 1 and (own_file or (name == "load" and not self.table.headed)):
            return real[0]
        if role in ("load", "shape") and (used := quantities.load_column(self.table, self.data, key)):
            if others := [other for other in self.data if re.search("export|received", other)]:
                self.notes.append(f"The load is column '{used}' of {self.table.path.name}; '{others[0]}' is not used.")
            return used
        if own_file and self.data and name.lower() not in self.table.cells:
            raise InputError(
                f"{self.table.path}: there is no column '{name}'. Set {key}.column to one of {listing(self.data, 12)}."
            )
        return name

    def _numbers(self, column: str) -> np.ndarray:
        """NaN where a value is missing."""
        text = self.table.text(column)
        if len(text) < _FEWEST_TO_FILL:
            return self.table.numbers(column)
        marked = text.mask(text.str.lower().isin(_MISSING).to_numpy(), "").to_frame()
        return replace(self.table, cells=marked).numbers(column, blank=np.nan)

    def _modelled(self, download: Download, source: Source, key: str) -> tuple[np.ndarray, str]:
        if self.stamps is None or self.steps is None or self.steps.clock.utc_offset is None:
            raise InputError(f"{source.path}: its weather has no times. Download the file again.")
        weather = pd.DataFrame(
            {name: self._numbers(column) for name, column in download.weather.items()}, self.table.cells.index
        )
        sampled = (
            self.steps.start + self.steps.places * self.steps.step + self.stamps.seconds % min(self.steps.step, HOUR)
        )
        return pv_output(weather, sampled - self.steps.clock.utc_offset, download, source, key)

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
        row = int(negative.argmax())
        cause = "a plant's own use" if role == "output" else "a meter that nets out generation"
        raise InputError(
            f"profiles: {label} is {values[row]:g} in data row {row + 1} (line {self.table.cells.index[row]}). It must "
            f"be 0 or more. If that is {cause}, give the gross values, or set {key}.negatives to zero."
        )
