"""Every requirement that a study can ask for, and the problem that has those which it does."""

import pkgutil
from collections.abc import Iterator, Mapping
from copy import deepcopy
from importlib import import_module
from typing import Any

import pypsa

from pypsa_mgplan import requirements
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.model.build import build
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.understanding import of_problem
from pypsa_mgplan.requirements.base import ExtraFunctionality, StudyRequirement, combine
from pypsa_mgplan.requirements.distflow.requirement import DistFlow
from pypsa_mgplan.requirements.exchange import ExchangeLimit
from pypsa_mgplan.requirements.islanding.requirement import Islanding

# A new module is a new requirement, with no list to keep.
for module in pkgutil.iter_modules(requirements.__path__):
    import_module(f"{requirements.__name__}.{module.name}")


def catalogue(kind: type[StudyRequirement] = StudyRequirement) -> dict[str, type[StudyRequirement]]:
    """By key: the requirements of this kind."""
    kinds = {kind.key: kind} if "key" in vars(kind) else {}
    for subclass in kind.__subclasses__():
        kinds = catalogue(subclass) | kinds
    return dict(sorted(kinds.items()))


def problem_of(inputs: Inputs, network: pypsa.Network | None) -> tuple[Problem, Study]:
    """The problem over every step, and the study with the defaults that depend on its data."""
    problem, study = build(inputs, network)
    for kind in catalogue().values():
        problem = kind.add_to(problem, study, inputs)
    inputs.understood |= of_problem(problem)
    return problem, study


def as_study(
    extra_functionality: ExtraFunctionality | None, n: pypsa.Network, keys: Mapping[str, Any]
) -> tuple[dict[str, Any], ExtraFunctionality | None]:
    """The `keys` with those that our own requirements stand for, and whatever else is in `extra_functionality`."""
    merged, custom = {key: deepcopy(value) for key, value in keys.items() if value is not None}, []
    for requirement in _flattened(extra_functionality):
        if not (isinstance(requirement, DistFlow | ExchangeLimit | Islanding) and "key" in vars(type(requirement))):
            custom.append(requirement)
            continue
        for key, value in requirement.as_keys(n).items():
            if value is None:
                continue
            name, _, last = key.rpartition(".")
            section = merged.setdefault(name, {}) if name else merged
            if _differs(section.setdefault(last, value), value):
                raise InputError(
                    f"{type(requirement).__name__} sets {key} to {value}, but it is {section[last]} already. "
                    "Give it once."
                )
    return merged, combine(*custom) if custom else None


def _differs(first: object, second: object) -> bool:
    return (list(first) if isinstance(first, tuple) else first) != (
        list(second) if isinstance(second, tuple) else second
    )


def _flattened(extra_functionality: object) -> Iterator[ExtraFunctionality]:
    if isinstance(extra_functionality, combine):
        for requirement in extra_functionality.requirements:
            yield from _flattened(requirement)
    elif callable(extra_functionality):
        yield extra_functionality
    elif extra_functionality is not None:
        raise InputError("extra_functionality should be a callable (n, snapshots). Join several with mg.combine.")
