"""YAML as plain data: it builds no objects, and its size is bounded."""

import re
from typing import Any

import yaml

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import YAML_CHARACTERS, YAML_DEPTH, YAML_VALUES

_TAG = "tag:yaml.org,2002:"
_SCALARS = {
    "bool": "true|True|TRUE|false|False|FALSE",
    "null": "~|null|Null|NULL|",
    "merge": "<<",
    "int": "[-+]?(0|[1-9][0-9]*|[1-9][0-9]{0,2}(_[0-9]{3})+)",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
}


class _Spelled:
    """A number that remembers its spelling, since 1.10 or 1e3 may be the name of a bus."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


class _SpelledFloat(_Spelled, float):
    pass


class _SpelledInt(_Spelled, int):
    pass


class _Loader(yaml.SafeLoader):
    """YAML 1.2 scalars: `1e3` is a number, while `off`, `007` and `1:30` stay text. Keys are text, and never repeat."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012 (the base class asks for this)

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key '{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
                if key.tag != f"{_TAG}merge":
                    key.tag = f"{_TAG}str"
        return node

    def construct_number(self, node: yaml.ScalarNode) -> float:
        whole = node.tag == f"{_TAG}int"
        number = int(node.value) if whole else float(node.value)
        if str(number) == node.value:
            return number
        spelled = _SpelledInt(number) if whole else _SpelledFloat(number)
        spelled.spelling = node.value
        return spelled


for _kind, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"^({_pattern})$"), None)
for _kind in ("int", "float"):
    _Loader.add_constructor(_TAG + _kind, _Loader.construct_number)
for _kind in ("binary", "timestamp", "set", "omap", "pairs"):
    del _Loader.yaml_constructors[_TAG + _kind]  # From our own copy, which add_constructor has made.


def parse_yaml(text: str, source: str) -> Any:
    YAML_CHARACTERS.require(len(text), source)
    # Text copied from a web page is indented with no-break spaces.
    text = text.replace("\xa0", " ")
    try:
        _require_bounded(text, source)
        return yaml.load(text, _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}. {_cure(error)}") from None
    except (yaml.YAMLError, ValueError, TypeError, LookupError, OverflowError, RecursionError):
        raise InputError(f"{source}: this is not YAML text. Save it as plain UTF-8.") from None


def _cure(error: yaml.MarkedYAMLError) -> str:
    if "'\\t'" in str(error.problem):
        return "Use spaces in place of tabs."
    if "escape" in str(error.problem):
        return "Write a path with / in place of \\."
    return "Mend the YAML there."


def _require_bounded(text: str, source: str) -> None:
    """Count the values that aliases stand for without building them, as a few lines can stand for billions."""
    values = 0
    anchored: dict[str | None, tuple[int, int]] = {}  # The values and the levels in each.
    opened: list[tuple[str | None, int]] = []
    deepest = [0]  # The deepest level within the document and within each open collection.
    for event in yaml.parse(text, _Loader):
        place = f"{source}, line {event.start_mark.line + 1 if event.start_mark else 1}"
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"{place}: the alias '{event.anchor}' stands inside itself. Remove it.")
            size, levels = anchored.get(event.anchor, (1, 0))
            values += size
            deepest[-1] = max(deepest[-1], len(opened) + levels)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            deepest.append(len(opened))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), level = opened.pop(), deepest.pop()
            anchored[anchor] = values - before, level - len(opened)
            deepest[-1] = max(deepest[-1], level)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        YAML_DEPTH.require(deepest[-1], place)
        YAML_VALUES.require(values, place)
