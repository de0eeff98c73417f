"""The scenarios of the Snakemake workflow, validated before any job runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.study.examples import EXAMPLES, FOLDER
from pypsa_mgplan.study.loading import load_study


class Scenario(NamedTuple):
    study: str
    overrides: dict[str, Any]
    network: str | None  # a path or a bundled name
    network_files: list[str]
    data_files: list[str]


def read_scenarios(config: Mapping[str, Any]) -> dict[str, Scenario]:
    """Exits with one message if anything is wrong."""
    try:
        require_known(config, ["run", "scenarios"], "key", "config")
        require_known(config["run"], config["scenarios"], "scenario", "config: run")
        return {name: _scenario(keys, f"config: scenarios.{name}") for name, keys in config["scenarios"].items()}
    except InputError as error:
        raise SystemExit(f"error: {error}") from None


def _scenario(keys: Mapping[str, Any], place: str) -> Scenario:
    require_known(keys, ["example", "study", "set"], "key", place)
    if ("example" in keys) == ("study" in keys):
        raise InputError(f"{place}: give either an example or a study.")
    if "example" in keys:
        require_known([keys["example"]], EXAMPLES, "example", place)
    path = Path(keys["study"]) if "study" in keys else FOLDER / f"{keys['example']}.yaml"
    overrides = dict(keys.get("set") or {})
    study = load_study(path, overrides)

    sources = study.profiles.values() if isinstance(study.profiles, dict) else [study.profiles]
    named = [getattr(source, "file", source) for source in (*sources, study.design)]
    data = [str(path.parent / name) for name in named if isinstance(name, str)]
    network = path.parent / study.network if study.network else None
    if network is None or not network.exists():
        return Scenario(str(path), overrides, study.network, [], data)
    files = sorted(network.glob("*.csv")) if network.is_dir() else [network]
    return Scenario(str(path), overrides, str(network), [str(file) for file in files], data)
