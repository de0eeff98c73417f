"""The config of the Snakemake workflow, validated before any job runs.

Every job reads the Snakefile again, so nothing here may import PyPSA or pandas.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pypsa_mgplan.config.examples import EXAMPLES, FOLDER
from pypsa_mgplan.config.keys import Name, Names, Section
from pypsa_mgplan.config.loading import load_study, validated
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.workflow.points import Point, by_values, combinations, label


def _fit_for_a_folder(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError("this names a folder, so start it with a letter or digit and add only those, '_', '-' and '.'")
    return name


def _not_empty(listed: list[Any] | dict[str, Any]) -> list[Any] | dict[str, Any]:
    if not listed:
        raise ValueError("is empty. A sweep needs keys with values, such as over: {discount_rate: [0.05, 0.1]}")
    return listed


def _blank_as_empty(keys: object) -> object:
    return {} if keys is None else keys


FolderName = Annotated[Name, AfterValidator(_fit_for_a_folder)]
_MAY_BE_BLANK = BeforeValidator(_blank_as_empty)


class ScenarioKeys(Section):
    example: Name | None = None
    """A bundled example."""
    study: str | None = None
    """A study file, relative to the working directory."""
    set: Annotated[dict[str, Any], _MAY_BE_BLANK] = Field(default_factory=dict)
    """Dotted keys of the study, each with its value; null removes a key."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.stated("example", "study")) != 1:
            raise ValueError("give either an example or a study")
        return self


class SweepKeys(Section):
    scenario: Name
    """The scenario to vary."""
    over: Annotated[dict[str, Annotated[list[Any], AfterValidator(_not_empty)]], AfterValidator(_not_empty)]
    """Dotted keys of the study, each with a list of values. Every combination is planned."""
    set: Annotated[dict[str, Any], _MAY_BE_BLANK] = Field(default_factory=dict)
    """Dotted keys of the study, each with the value that it has at every point."""


class Config(Section):
    run: Names
    """The scenarios and sweeps to plan when no file is asked for."""
    papers: Names = Field(default_factory=list)
    """The scenarios and sweeps that the target `papers` plans."""
    scenarios: dict[FolderName, ScenarioKeys]
    """By name, each an example or a study."""
    sweeps: Annotated[dict[FolderName, SweepKeys], _MAY_BE_BLANK] = Field(default_factory=dict)
    """By name, each a scenario and the keys to vary."""


class NamedScenario(NamedTuple):
    study: str
    overrides: dict[str, Any]
    greenfield: bool
    network_keys: dict[str, Any]  # those that reading the network depends on; empty on one bus
    network_files: list[str]
    profile_files: list[str]
    data_files: list[str]  # the profiles, and every other file but the network's


class Sweep(NamedTuple):
    """Both by the name of the point's folder."""

    points: dict[str, Point]
    scenarios: dict[str, NamedScenario]


class Work(NamedTuple):
    run: list[str]
    papers: list[str]
    scenarios: dict[str, NamedScenario]
    sweeps: dict[str, Sweep]


def read_config(config: Mapping[str, Any]) -> Work:
    """Exits with one message if anything is wrong."""
    try:
        return _work(validated(Config, config, "config"))
    except InputError as error:
        raise SystemExit(f"error: {error}") from None


def one_of(names: Iterable[str]) -> str:
    """A wildcard constraint that matches these names, and nothing if there are none."""
    return "|".join(map(re.escape, names)) or "(?!)"


def _work(config: Config) -> Work:
    if shared := [name for name in config.sweeps if name in config.scenarios]:
        raise InputError(f"config: sweeps.{shared[0]}: a scenario has this name, and so this folder. Rename one.")
    for key, names in (("run", config.run), ("papers", config.papers)):
        require_known(names, [*config.scenarios, *config.sweeps], "scenario or sweep", f"config: {key}")
    scenarios = {}
    for name, keys in config.scenarios.items():
        place = f"config: scenarios.{name}"
        scenarios[name] = _scenario(_study_file(keys, place), keys.set, place)
    sweeps = {name: _sweep(keys, scenarios, f"config: sweeps.{name}") for name, keys in config.sweeps.items()}
    return Work(config.run, config.papers, scenarios, sweeps)


def _study_file(keys: ScenarioKeys, place: str) -> Path:
    if keys.study is not None:
        path = Path(keys.study).expanduser()
        if not path.is_file():
            raise InputError(f"{place}.study: there is no file {path}. The path is relative to {Path.cwd()}.")
        return path
    require_known([str(keys.example)], EXAMPLES, "example", place)
    return FOLDER / f"{keys.example}.yaml"


def _sweep(keys: SweepKeys, scenarios: Mapping[str, NamedScenario], place: str) -> Sweep:
    require_known([keys.scenario], scenarios, "scenario", place)
    base, points = scenarios[keys.scenario], by_values(combinations(keys.over))
    varied = {
        name: _scenario(Path(base.study), base.overrides | keys.set | point, f"{place} at {label(point)}")
        for name, point in points.items()
    }
    return Sweep(points, varied)


def _scenario(path: Path, overrides: dict[str, Any], place: str) -> NamedScenario:
    try:
        study = load_study(path, overrides)
    except InputError as error:
        lines = (line.removeprefix(f"{path}: ") if overrides else line for line in str(error).splitlines())
        raise InputError("\n".join(f"{place}: {line}" for line in lines)) from None

    network, network_files = _network_keys(study, path.parent), []
    if study.network is not None and (path.parent / Path(study.network).expanduser()).exists():
        network_files = _files(path.parent, [study.network])
    profiles = _files(path.parent, study.profiles.values() if isinstance(study.profiles, dict) else [study.profiles])
    data = [*profiles, *_files(path.parent, _other_sources(study))]
    return NamedScenario(str(path), overrides, study.greenfield is not None, network, network_files, profiles, data)


def _network_keys(study: Study, folder: Path) -> dict[str, Any]:
    if study.network is None:
        return {}
    network, forms = folder / Path(study.network).expanduser(), {}
    for name, form in (study.files or {}).items():
        if (folder / Path(name).expanduser()).is_relative_to(network):
            forms[name] = form.model_dump(exclude_none=True)
    return {"network": study.network, "files": forms}


def _other_sources(study: Study) -> list[object]:
    if (keys := study.greenfield) is None:
        tariff = study.grid and study.grid.tariff
        return [study.design, tariff, study.pareto and study.pareto.lines.candidates]
    return [keys.loads, keys.sites, keys.roads, keys.excluded, keys.cables]


def _files(folder: Path, sources: Iterable[object]) -> list[str]:
    """The files behind these values of a study. A value that names none, such as a list, is passed over."""
    files = []
    for source in sources:
        if isinstance(name := getattr(source, "file", source), str):
            files += _parts(folder / Path(name).expanduser())
    return [str(file) for file in dict.fromkeys(files)]


def _parts(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(part for part in path.iterdir() if part.suffix.lower() == ".csv")
    if path.suffix.lower() == ".shp" and path.exists():  # its attributes and its CRS are in files beside it
        beside = (part for part in path.parent.iterdir() if part.stem == path.stem)
        return [path, *sorted(part for part in beside if part.suffix.lower() in (".shx", ".dbf", ".prj", ".cpg"))]
    return [path]
