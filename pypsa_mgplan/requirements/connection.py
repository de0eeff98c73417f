"""The components that a requirement is told are the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import active
from pypsa_mgplan.grid.units import EXPORT, IMPORT
from pypsa_mgplan.model.connection import connections

FLOWS = {"Generator": "p", "Link": "p", "Line": "s", "Transformer": "s"}
BRANCHES = ("Link", "Line", "Transformer")


def find_grid(n: pypsa.Network, names: Sequence[str], place: str) -> dict[str, list[str]]:
    """The `names` that are in service, by component."""
    known = [name for component in FLOWS for name in n.c[component].static.index]
    require_known(names, known, "generator, link, line or transformer", place)
    if twice := [name for name in names if known.count(name) > 1]:
        raise InputError(f"{place}: two kinds of component are named {listing(twice)}. Rename one.")
    grid = {component: list(active(n, component).index.intersection(names)) for component in FLOWS}
    if names and not any(grid.values()):
        raise InputError(f"{place}: {listing(names)} is out of service. Set it active, or name another.")
    return {component: in_service for component, in_service in grid.items() if in_service}


def sides(n: pypsa.Network, grid: dict[str, list[str]]) -> pd.Series:
    """For each bus, the number of the part that it lies in once the `grid` branches are taken out."""
    kept = [active(n, component).drop(grid.get(component, [])) for component in BRANCHES]
    ends = [np.concatenate([n.buses.index.get_indexer(table[end]) for table in kept]) for end in ("bus0", "bus1")]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(n.buses),) * 2)
    return pd.Series(connected_components(graph, directed=False)[1], n.buses.index)


def grid_as_keys(n: pypsa.Network, names: Sequence[str], place: str) -> dict[str, Any]:
    """The keys of a study that put its meter where these components are."""
    grid = find_grid(n, [name for name in names if name in n.generators.index or name not in (IMPORT, EXPORT)], place)
    branches = [name for component in ("Line", "Transformer") for name in grid.pop(component, [])]
    others = [name for listed in grid.values() for name in listed if name not in connections(n, None).index]
    if others or len(branches) > 1:
        raise InputError(
            f"{place}: mg.plan cannot take {listing(others or branches)} as the grid. "
            "Name one line or transformer, or generators whose carrier is 'grid'."
        )
    return {"boundary": branches[0]} if branches else {}
