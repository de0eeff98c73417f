"""A study read and built but not solved, and all that is wrong with it at once."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import pypsa

from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.study.build import build
from pypsa_mgplan.study.circuit import circuit_of
from pypsa_mgplan.study.design import given_design
from pypsa_mgplan.study.greenfield.by_hour import HourlyPlants
from pypsa_mgplan.study.greenfield.by_rule import Generators
from pypsa_mgplan.study.greenfield.ground import read_area
from pypsa_mgplan.study.greenfield.layout import stars_of
from pypsa_mgplan.study.greenfield.terms import rules_of, settled
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.loading import valid_part
from pypsa_mgplan.study.pareto.setting import Setting
from pypsa_mgplan.study.power_flow import PowerFlow
from pypsa_mgplan.study.schema import Study
from pypsa_mgplan.study.uncertain import uncertainty_of
from pypsa_mgplan.study.violations import surveyed


def prepare(inputs: Inputs) -> None:
    """Go as far as a run does before it solves. That fills `inputs.understood` and `inputs.notes`."""
    if (keys := inputs.study.greenfield) is not None:
        area = read_area(inputs, keys)
        keys = settled(inputs.study, keys, area, inputs.notes)
        rules_of(inputs, keys, loss_price=0.0)
        if keys.layout == "stars":
            stars_of(inputs, keys, area)
        elif inputs.study.profiles is None:
            Generators(inputs.study, keys)
        else:
            HourlyPlants(inputs).read(area.kw.sum())
        return
    problem, study = build(inputs, network := inputs.network())
    if study.pareto is not None:
        Setting.of(problem, study, study.pareto, inputs).case(0)
    elif study.uncertainty:
        uncertainty_of(problem, study, inputs.notes)
    if study.design is not None:
        given_design(problem, study, inputs)
    if study.pareto is None:
        with circuit_of(network, problem, study, inputs.notes) as circuit:
            surveyed(problem, study, PowerFlow(problem, study, circuit), inputs.notes)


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

    needed = [own.profile or name for name, own in (study.technologies or {}).items() if own.kind == "renewable"]
    if isinstance(study.profiles, dict):
        yield from (partial(_read_profile, only(profiles={name: own}), name) for name, own in study.profiles.items())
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
        buses[f"technologies.{name}.existing_kw"] = list(own) if isinstance(own := technology.existing_kw, dict) else []
    if (islanding := study.islanding) is not None:
        buses["islanding.critical_buses"] = list(islanding.critical_buses or [])
        for line in islanding.switches or []:
            yield partial(require_known, [line], [*n.lines.index, *n.transformers.index], "line", "islanding.switches")
    for place, names in buses.items():
        yield from (partial(require_known, [name], n.buses.index, "bus", place) for name in names)
