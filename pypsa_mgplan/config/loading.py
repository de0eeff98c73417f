"""From a study file and its overrides to a valid `Study`, or to one message that lists what is wrong."""

from collections.abc import Mapping
from copy import deepcopy
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import InputError, suggestion
from pypsa_mgplan.io.text import parse_yaml, read_text

Model = TypeVar("Model", bound=BaseModel)


def load_study(path: Path, overrides: Mapping[str, object], notes: list[str] | None = None) -> Study:
    return validated(Study, _keys(path, overrides, notes), str(path))


def valid_part(path: Path, overrides: Mapping[str, object]) -> Study:
    """The study without the keys that are wrong, nor the sections that these leave incomplete."""
    keys = _keys(path, overrides)
    while True:
        try:
            return Study.model_validate(keys)
        except ValidationError as error:
            place, section = _place(error.errors()[0], keys), keys
            if not place:
                raise InputError(str(error)) from None
            for key, inner in pairwise(place):
                if not (isinstance(section.get(key), dict) and inner in section[key]):
                    break
                section = section[key]
            else:
                key = place[-1]
            if section.pop(key, error) is error:
                raise InputError(str(error)) from None


def _keys(path: Path, overrides: Mapping[str, object], notes: list[str] | None = None) -> dict[str, Any]:
    keys = parse_yaml(read_text(path, notes), str(path))
    if not isinstance(keys, dict | None):
        raise InputError(f"{path}: a study is a set of keys, such as 'network: ieee33'. See 'mgplan init'.")
    return overridden(keys or {}, overrides)


def overridden(keys: Mapping[str, Any], overrides: Mapping[str, object]) -> dict[str, Any]:
    """The keys with each dotted key of `overrides` set. None removes a key."""
    keys = deepcopy(dict(keys))
    for dotted, value in overrides.items():
        *parents, last = dotted.split(".")
        section = keys
        for parent in parents:
            if section.get(parent) is None:
                section[parent] = {}
            if not isinstance(section := section[parent], dict):
                raise InputError(f"Cannot set {dotted}: '{parent}' holds a value, not keys. Set it as a whole.")
        if value is None and last in section:
            del section[last]
        else:
            section[last] = value
    return keys


def validated(section: type[Model], keys: Mapping[str, Any], source: str) -> Model:
    try:
        return section.model_validate(dict(keys))
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {line}" for line in _complaints(section, error, keys))) from None


def _complaints(section: type[BaseModel], error: ValidationError, keys: Mapping[str, Any]) -> list[str]:
    """One line for each place. Pydantic complains once for each form that a value may take."""
    placed = [(_place(detail, keys), detail) for detail in error.errors()]
    # A form of the wrong type says least, and of the others, the one that got furthest into the value says most.
    telling = [place for place, detail in placed if not _wrong_type(detail)]
    placed = [
        (p, detail) for p, detail in placed if not (_wrong_type(detail) and any(p[: len(t)] == t for t in telling if t))
    ]
    by_place: dict[tuple[str, ...], list[Any]] = {}
    for place, detail in placed:
        if not any(other != place and other[: len(place)] == place for other, _ in placed):
            by_place.setdefault(place, []).append(detail)
    return [
        ": ".join(filter(None, [".".join(place), _complaint(section, place, details)]))
        for place, details in by_place.items()
    ]


def _wrong_type(detail: Any) -> bool:
    return detail["type"].endswith(("_type", "_parsing"))


def _place(detail: Any, keys: Any) -> tuple[str, ...]:
    """The keys of the study along an error's location, without the names of types."""
    place = []
    for part in detail["loc"]:
        if (isinstance(keys, Mapping) and part in keys) or (
            isinstance(keys, list) and isinstance(part, int) and part < len(keys)
        ):
            place.append(str(part))
            keys = keys[part]
    if detail["type"] == "missing" and isinstance(keys, Mapping):
        place.append(str(detail["loc"][-1]))
    return tuple(place)


def _complaint(section: type[BaseModel], place: tuple[str, ...], details: list[Any]) -> str:
    kinds = {detail["type"] for detail in details}
    known = _keys_beside(section, place)
    if kinds & {"extra_forbidden", "invalid_key"}:
        return f"unknown key. {suggestion(place[-1], known)}"
    field = known.get(place[-1]) if place else None
    meaning = f" Meaning: {' '.join(field.description.split())}" if field and field.description else ""
    if "missing" in kinds:
        return f"is missing or incomplete.{meaning}"
    if reasons := [str(detail["ctx"]["error"]) for detail in details if detail["type"] == "value_error"]:
        return f"{reasons[0]}."
    value = repr(details[0]["input"])
    value = value if len(value) <= 40 else f"{value[:37]}..."
    wanted = " or ".join(dict.fromkeys(_wanted(detail) for detail in details))
    return f"should be {wanted}, not {value}.{meaning}"


def _wanted(detail: Any) -> str:
    if detail["type"] in ("too_short", "too_long"):
        return f"a list of {detail['ctx'].get('min_length') or detail['ctx']['max_length']}"
    if detail["type"] in ("model_type", "dict_type"):
        return "a set of keys"
    return detail["msg"].removeprefix("Input should be ").split(", unable")[0].split(", got")[0]


def _keys_beside(section: type[BaseModel], place: tuple[str, ...]) -> dict[str, Any]:
    """The fields of the section that holds the last key of `place`."""
    for part in place[:-1]:
        if part in section.model_fields:
            section = section_in(section.model_fields[part].annotation) or section
    return section.model_fields


def section_in(annotation: Any) -> type[BaseModel] | None:
    """The section that a field's type holds, if any."""
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)
