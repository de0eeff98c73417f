"""From trees on the graph of routes to what a surveyor stakes out: poles, spans and service drops."""

from dataclasses import replace

import numpy as np
import shapely

from pypsa_mgplan.planners.greenfield.area import Area, distance, segments, touches
from pypsa_mgplan.planners.greenfield.forest import LOAD, POLE, SOURCE, Forest
from pypsa_mgplan.planners.greenfield.rules import Rules
from pypsa_mgplan.planners.greenfield.trees.routes import ROOT, UNUSED, Routes

_MOST_STRAY_M = 4.0
_ROUNDS = 4


def stake(routes: Routes, parent: np.ndarray, points: np.ndarray, area: Area, rules: Rules) -> Forest:
    """The lines that it takes to connect these points. A plant stands at each root."""
    roles = np.where(parent == ROOT, SOURCE, POLE).astype(object)
    sites = np.where(parent == ROOT, routes.site_of, -1)
    forest = Forest(routes.xy, np.maximum(parent, ROOT), roles, sites, np.zeros(len(parent), int))
    points = points[parent[routes.pole_of[points]] != UNUSED]
    forest = forest.with_nodes(area.xy[points], routes.pole_of[points], LOAD, points)
    forest = forest.only(forest.below((forest.role == LOAD).astype(int)) > 0)
    footprints = area.shapes[shapely.get_dimensions(area.shapes) == 2]
    for turn in range(_ROUNDS):
        forest = _without_idle_poles(forest, turn, np.append(footprints, area.excluded), rules)
    return _with_poles_between(forest, footprints, rules)


def _without_idle_poles(forest: Forest, turn: int, obstacles: np.ndarray, rules: Rules) -> Forest:
    """Skip a pole that only passes the line on, where one clear span would do. Neighbours take turns."""
    far = np.flatnonzero((forest.parent >= 0) & (forest.role == POLE))
    idle, children = forest.parent[far], np.bincount(forest.parent[forest.parent >= 0], minlength=len(forest.parent))
    depth = forest.along(np.ones(len(children), int))
    due = (forest.role[idle] == POLE) & (children[idle] == 1) & (depth[idle] % 2 == turn % 2)
    far, idle = far[due], idle[due]
    near = forest.parent[idle]
    spans = segments(forest.xy[near], forest.xy[far])
    straight = shapely.distance(spans, shapely.points(forest.xy[idle])) <= _MOST_STRAY_M
    skipped = straight & (distance(forest.xy[near], forest.xy[far]) <= rules.max_span_m)
    skipped[skipped] = ~touches(spans[skipped], obstacles)
    parent, kept = forest.parent.copy(), np.ones(len(children), bool)
    parent[far[skipped]], kept[idle[skipped]] = near[skipped], False
    return replace(forest, parent=parent).only(kept)


def _with_poles_between(forest: Forest, footprints: np.ndarray, rules: Rules) -> Forest:
    """Divide each long main evenly, and slide a pole off a roof as far as its spans allow."""
    spans = np.where(forest.role == POLE, np.maximum(np.ceil(forest.length / rules.max_span_m), 1), 1).astype(int)
    far = np.arange(len(spans)).repeat(spans - 1)
    first = (spans - 1).cumsum() - (spans - 1)
    rank = np.arange(len(far)) - first[far]
    start = forest.xy[forest.parent[far]]
    step = (forest.xy[far] - start) / spans[far, None]
    even = start + (rank + 1)[:, None] * step
    play = 0.499 * (rules.max_span_m * spans[far] / forest.length[far] - 1)
    xy = even.copy()
    for share in (0.5, -0.5, 1.0, -1.0, 0.0):
        on_roof = touches(shapely.points(xy), footprints)
        xy[on_roof] = (even + share * play[:, None] * step)[on_roof]

    added = len(spans) + np.arange(len(far))
    between = np.where(rank == 0, forest.parent[far], added - 1)
    parent = np.where(spans > 1, len(spans) + first + spans - 2, forest.parent)
    return replace(forest, parent=parent).with_nodes(xy, between, POLE)
