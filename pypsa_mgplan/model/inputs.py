"""The files that a study names."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path

import pypsa

from pypsa_mgplan.config.examples import YEAR
from pypsa_mgplan.config.file_keys import ProfileColumn
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.limits import require_size
from pypsa_mgplan.io.networks import BUNDLED, read_network
from pypsa_mgplan.io.pypsa import read_csv_folder
from pypsa_mgplan.io.tables.read import Form, Table, read_table
from pypsa_mgplan.io.timeseries.monthly_bills import from_bills
from pypsa_mgplan.io.timeseries.profiles import Profiles, Sources, read_profiles
from pypsa_mgplan.io.timeseries.series import Role, Source
from pypsa_mgplan.io.timeseries.snapshots import Snapshots
from pypsa_mgplan.model.loads import load_profile_names
from pypsa_mgplan.model.tariff import energy_prices

# Cold, bright modules pass their rating, but never by this much: higher values are in another unit.
_MOST_PER_UNIT = 1.5
_NOT_OF_THE_FILE = {"file", "monthly_kwh", "monthly_peak_kw"}


class Inputs:
    """Reads them relative to `folder`, and keeps their hashes and the notes for the user."""

    def __init__(self, study: Study, folder: Path, extra_functionality: Callable[..., object] | None = None) -> None:
        self.study, self.folder, self.extra_functionality = study, folder, extra_functionality
        self.hashes: dict[str, str] = {}
        self.notes: list[str] = []
        self.understood: dict[str, object] = {}

    def path(self, name: str) -> Path:
        path = self.folder / Path(name).expanduser()
        files = sorted(path.glob("*.csv")) if path.is_dir() else [path] if path.is_file() else []
        for file in files:
            require_size(file)
        self.hashes[name] = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
        return path

    def form(self, name: str) -> Form:
        """What `files` says of this file, or else of its folder."""
        path = self.folder / Path(name).expanduser()
        stated = {self.folder / Path(key).expanduser(): keys for key, keys in (self.study.files or {}).items()}
        if absent := [file for file in stated if not file.exists()]:
            raise InputError(f"files: there is no {absent[0]}. Write the path as it stands elsewhere in the study.")
        given = [stated[place].model_dump(exclude_none=True) for place in (path.parent, path) if place in stated]
        return Form(**{key: value for keys in given for key, value in keys.items()})

    def table(self, name: str) -> Table:
        return read_table(self.path(name), form=self.form(name), notes=self.notes)

    def network(self) -> pypsa.Network | None:
        name = self.study.network
        if name is None:
            return None
        if name in BUNDLED and not (self.folder / name).exists():
            return read_network(name)
        if name in BUNDLED:
            self.notes.append(f"The network is the folder '{name}' beside the study, not the bundled one.")
        if (path := self.path(name)).is_dir():
            return read_csv_folder(path, lambda file: self.form(str(Path(name, file.name))))
        return read_network(path)

    def profiles(self, snapshots: Snapshots | None, required: list[str], optional: list[str]) -> Profiles:
        """The study's profiles, on the same steps as the network's series if it has `snapshots`."""
        study, sources = self.study, self._sources()
        if study.profiles is None and snapshots is not None:
            if required:
                raise InputError(
                    f"profiles: '{required[0]}' is needed. Name a table that covers the days of the network's series."
                )
            sources = {}
        elif study.profiles is None:
            self.notes.append(
                Caveat(
                    "No profiles are given, so the bundled year stands in: German benchmark profiles, not your site's."
                )
            )
        roles = self._roles([*required, *optional])
        # A made-up day would move a bill that the user can hold against the real one.
        metered = bool(study.finance or (study.grid and study.grid.tariff))
        profiles = read_profiles(
            sources, required, optional, study.step_minutes, study.time_zone, roles, self.notes, snapshots, metered
        )
        if (bills := study.billed_load) and bills.monthly_kwh:
            return from_bills(profiles, bills.monthly_kwh, bills.monthly_peak_kw, self.notes)
        return profiles

    def require_range(self, profiles: Profiles, name: str, per_unit: bool) -> None:
        values, stated = profiles.values[name], self.study.profiles
        source = stated[name] if isinstance(stated, Mapping) else stated
        place = f"profiles: '{name}' in {getattr(source, 'file', source)}"
        if values.min() < 0:
            raise InputError(f"{place} is {values.min():g} in data row {values.argmin() + 1}. It must be 0 or more.")
        if per_unit and values.max() > _MOST_PER_UNIT:
            raise InputError(
                f"{place} reaches {values.max():g}, but must be output per kW installed. Set "
                f"profiles.{name}.rating_kw to the plant's size, or profiles.{name}.unit to percent, or to W for W/kWp."
            )
        if not per_unit and values.max() == 0 and not self.study.only_sells:
            raise InputError(
                f"{place} is 0 throughout. Give the load's shape or its kW. A plant with no load needs "
                "grid.sell_per_kwh, and no network or peak_load_kw."
            )

    def _sources(self) -> Sources:
        stated = self.study.profiles
        if stated is None:
            return Source(YEAR)
        if isinstance(stated, str):
            return self._source(stated)
        return {name: self._source(source) for name, source in stated.items()}

    def _source(self, stated: str | ProfileColumn) -> Source:
        keys = ProfileColumn(file=stated) if isinstance(stated, str) else stated
        return Source(self.path(keys.file), self.form(keys.file), **keys.model_dump(exclude=_NOT_OF_THE_FILE))

    def _roles(self, names: list[str]) -> dict[str, Role]:
        """What each profile measures, which decides the units that it may come in."""
        study = self.study
        tariffs = list(energy_prices(study).values())
        roles: dict[str, Role] = {name: "price" if name in tariffs else "output" for name in names}
        in_kw = study.network is None and study.greenfield is None and not (study.peak_load_kw or study.billed_load)
        return roles | dict.fromkeys(load_profile_names(study), "load" if in_kw else "shape")
