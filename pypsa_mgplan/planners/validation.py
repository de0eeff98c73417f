"""All that is wrong with a study at once."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import pypsa

from pypsa_mgplan.config.loading import valid_part
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.greenfield.ground import read_area
from pypsa_mgplan.planners.greenfield.terms import rules_of


def further_errors(path: Path, overrides: Mapping[str, object]) -> list[str]:
    """Those of each file and each name, which do not depend on one another. Keys that are wrong are passed over."""
    errors: list[str] = []
    with suppress(InputError):
        for probe in _probes(valid_part(path, overrides), path.parent):
            try:
                probe()
            except InputError as error:
                errors.append(str(error))
    return list(dict.fromkeys(errors))


def _probes(study: Study, folder: Path) -> Iterator[Callable[[], object]]:
    def only(**keys: object) -> Inputs:
        return Inputs(study.model_copy(update=keys), folder)

    networks: list[pypsa.Network | None] = []
    yield lambda: networks.append(only().network())
    if networks and (n := networks[0]) is not None:
        yield from _name_probes(study, n)

    needed = [t.profile or name for name, t in (study.technologies or {}).items() if t.kind == "renewable"]
    if isinstance(study.profiles, dict):
        yield from (
            partial(_read_profile, only(profiles={name: source}), name) for name, source in study.profiles.items()
        )
    elif study.profiles is not None:
        yield from (partial(_read_profile, only(), name) for name in ["load"] * (study.network is None) + needed)
    if isinstance(study.design, str):
        yield partial(only().table, study.design)
    if (keys := study.greenfield) is not None:
        bare = keys.model_copy(update=dict.fromkeys(["sites", "roads", "excluded"]))
        for name in keys.stated("sites", "roads", "excluded") or ["loads"]:
            yield partial(read_area, only(), bare.model_copy(update={name: getattr(keys, name)}))
        yield partial(rules_of, only(), keys, 0.0)


def _read_profile(inputs: Inputs, name: str) -> None:
    profiles = inputs.profiles(None, [name], [])
    if name in ("load", "pv", "wind"):
        inputs.require_range(profiles, name, per_unit=name != "load")


def _name_probes(study: Study, n: pypsa.Network) -> Iterator[Callable[[], object]]:
    buses = {"grid.bus": [study.grid.bus] if study.grid and study.grid.bus else []}
    for name, technology in (study.technologies or {}).items():
        buses[f"technologies.{name}.buses"] = technology.buses or []
        buses[f"technologies.{name}.existing_kw"] = (
            list(existing) if isinstance(existing := technology.existing_kw, dict) else []
        )
    if (islanding := study.islanding) is not None:
        buses["islanding.critical_buses"] = list(islanding.critical_buses or [])
        for line in islanding.switches or []:
            yield partial(require_known, [line], [*n.lines.index, *n.transformers.index], "line", "islanding.switches")
    for place, names in buses.items():
        yield from (partial(require_known, [name], n.buses.index, "bus", place) for name in names)
