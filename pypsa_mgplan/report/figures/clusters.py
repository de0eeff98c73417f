"""The clusters and new lines of a Pareto plan, on its one-line diagram."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_mgplan.report.figures.diagram import Diagram, DrawnBranch, bowed

NEW_LINE = "#c2185b"
_CLEARANCE = 6  # pixels
# Pale, as lines and labels are drawn over them.
_TINTS = ("#cfe3f7", "#fbe3b8", "#cdebd3", "#e3d9f6", "#f9d5d0", "#c4ebec", "#e6e8b4", "#dcdfe4")


class ClusterArea(NamedTuple):
    colour: str
    path: str  # through the cluster's buses and the closed branches between them
    kw: dict[str, float]  # by technology, new and existing


def clustered(diagram: Diagram, n: pypsa.Network) -> tuple[Diagram, dict[int, ClusterArea]]:
    """The diagram with its new lines coloured, and the area of each cluster by number."""
    cluster_of, new = n.buses.cluster.astype(int).tolist(), set(n.lines.index[n.lines.planned.astype(bool)])
    # The halo of a critical area would hide those of the clusters.
    buses = [bus._replace(critical=False) for bus in diagram.buses]
    branches = [
        (_as_new(own, diagram) if own.name in new and not own.transformer else own)._replace(critical=False)
        for own in diagram.branches
    ]
    areas = {}
    for k, number in enumerate(sorted(set(cluster_of))):
        inside = {bus for bus, cluster in enumerate(cluster_of) if cluster == number}
        dots = [f"M{diagram.buses[bus].x} {diagram.buses[bus].y}h0" for bus in sorted(inside)]
        routes = [branch.path for branch in branches if branch.closed and inside.issuperset(branch.ends)]
        kw: dict[str, float] = {}
        for unit in diagram.units:
            if unit.bus in inside:
                kw[unit.technology] = kw.get(unit.technology, 0.0) + unit.kw
        areas[number] = ClusterArea(_TINTS[k % len(_TINTS)], "".join(dots + routes), kw)
    return replace(diagram, buses=buses, branches=branches), areas


def _as_new(branch: DrawnBranch, diagram: Diagram) -> DrawnBranch:
    """On a map it bows if it would run through another bus, and so hide the lines there."""
    start, end = (diagram.buses[bus] for bus in branch.ends)
    a, b = complex(start.x, start.y), complex(end.x, end.y)
    if diagram.geographic and a != b:
        # Each bus along the line and across it, as shares of its length.
        seen = (np.array([complex(bus.x, bus.y) for bus in diagram.buses]) - a) / (b - a)
        if ((np.abs(seen.real - 0.5) < 0.49) & (np.abs(seen.imag * (b - a)) < _CLEARANCE)).any():
            path, middle = bowed(start.x, start.y, end.x, end.y)
            branch = branch._replace(path=path, middle=middle)
    return branch._replace(colour=NEW_LINE)
