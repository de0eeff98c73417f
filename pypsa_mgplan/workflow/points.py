"""The points of a sweep, and the names of their folders."""

import re
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

Point = dict[str, Any]


def combinations(values: Mapping[str, list[Any]]) -> list[Point]:
    return [dict(zip(values, point, strict=True)) for point in product(*values.values())]


def label(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def by_number(points: list[Point]) -> dict[str, Point]:
    return {_folder([number, *point.values()]): point for number, point in enumerate(points, 1)}


def by_values(points: list[Point]) -> dict[str, Point]:
    """Without numbers where the values tell the points apart, so that a new value renames no other point."""
    named = {_folder(point.values()): point for point in points}
    distinct = {name.lower() for name in named if name}  # some file systems ignore case
    return named if len(distinct) == len(points) else by_number(points)


def _folder(parts: Iterable[object]) -> str:
    return re.sub(r"[^\w.]+", "-", "-".join(map(str, parts)))[:80].rstrip("-.").lstrip(".")
