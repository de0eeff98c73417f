"""Checks of a greenfield layout, made on the network and the map that the user gets."""

from collections.abc import Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.errors import listing

Layers = Mapping[str, gpd.GeoDataFrame]
_TOLERANCE = 1 + 1e-6


def check_coverage(n: pypsa.Network, layers: Layers, demand_kw: np.ndarray) -> Verdict:
    """Every load is in one microgrid or stands alone, on the map and in the network alike."""
    loads = layers["loads"]
    mapped = loads.kw.groupby(loads.microgrid.fillna("").to_numpy()).sum()
    wired = 1e3 * n.loads.peak.groupby(n.loads.bus.map(n.buses.microgrid).to_numpy()).sum()
    whole = len(loads) == len(demand_kw) and np.allclose(loads.kw, demand_kw)
    agree = mapped.sub(wired, fill_value=0).abs().max() <= 1e-9 * demand_kw.sum()
    return verdict(
        whole and agree,
        f"Of {len(demand_kw):,} loads with {demand_kw.sum():,.2f} kW, {loads.microgrid.notna().sum():,} are in a "
        f"microgrid and {loads.microgrid.isna().sum():,} stand alone. The network file holds {wired.sum():,.2f} kW.",
    )


def check_radial(n: pypsa.Network) -> Verdict:
    """Each microgrid is one tree, joined to no other."""
    branches = pd.concat([table[["bus0", "bus1"]] for table in (n.lines, n.transformers)])
    parts = pd.Series(
        connected_components(_graph(n, branches, np.ones(len(branches))), directed=False)[1], n.buses.index
    )
    microgrid = n.buses.microgrid[n.buses.microgrid != ""]
    lines = branches.bus0.map(microgrid).value_counts().reindex(microgrid.unique(), fill_value=0)
    by_microgrid = parts[microgrid.index].groupby(microgrid)
    tree = (
        (by_microgrid.nunique() == 1)
        & (by_microgrid.first().map(parts.value_counts()) == by_microgrid.size())
        & (lines.sort_index() == by_microgrid.size() - 1)
    )
    if tree.all():
        return verdict(True, f"Each of the {len(tree):,} microgrids is one connected tree.")
    return verdict(False, f"{listing(tree.index[~tree])} is not one connected tree of its own.")


def check_reach(n: pypsa.Network, plants: pd.Series, max_feeder_m: float) -> Verdict:
    """No load is further from its plant, along the lines, than a feeder may be long."""
    graph = _graph(n, n.lines, 1e3 * n.lines.length.to_numpy(float))
    metres = dijkstra(graph, directed=False, indices=n.buses.index.get_indexer(plants), min_only=True)
    loads = n.loads.bus[n.loads.bus.map(n.buses.microgrid) != ""]
    return _within(pd.Series(metres, n.buses.index)[loads], max_feeder_m, "way from a plant to a load")


def check_straight_reach(n: pypsa.Network, layers: Layers, detour: float, max_feeder_m: float) -> Verdict:
    """The paper's (3): a load's straight distance from its source, times the detour."""
    loads, buses = layers["loads"].dropna(subset="microgrid"), n.buses
    start, end = buses.loc[loads.bus], buses.loc[layers["sources"].set_index("name").bus[loads.source]]
    metres = n.crs.get_geod().inv(*(table[axis].to_numpy() for table in (start, end) for axis in "xy"))[2]
    # The planner measures on a flat map.
    return _within(
        pd.Series(detour * metres / 1.0005, start.index), max_feeder_m, f"distance to a source, times {detour},"
    )


def check_spans(layers: Layers, max_span_m: float) -> Verdict:
    mains = layers["lines"][layers["lines"].role == "main"]
    return _within(mains.set_index("name").length_m, max_span_m, "span between poles")


def check_excluded(layers: Layers) -> Verdict:
    crossing = layers["lines"].name.iloc[
        np.unique(layers["lines"].sindex.query(layers["excluded"].geometry, "intersects")[1])
    ]
    return verdict(crossing.empty, f"{listing(crossing) or 'No line'} enters an excluded area.")


def check_roofs(layers: Layers) -> Verdict:
    mains = layers["lines"][layers["lines"].role == "main"]
    over = mains.name.iloc[np.unique(mains.sindex.query(layers["buildings"].geometry, "intersects")[1])]
    finding = f"{len(over):,} of {len(mains):,} spans of the mains pass over a building: {listing(over, 3)}."
    return verdict(over.empty, finding if len(over) else "No main passes over a building.", spans=list(over))


def _within(metres: pd.Series, limit: float, what: str) -> Verdict:
    longest = float(metres.max()) if len(metres) else 0.0
    where = f" ('{metres.idxmax()}')" if len(metres) else ""
    return verdict(
        longest <= limit * _TOLERANCE,
        f"The longest {what} is {longest:,.1f} m{where}, against {limit:g} m.",
        value=longest,
        limit=limit,
    )


def _graph(n: pypsa.Network, branches: pd.DataFrame, weight: np.ndarray) -> sparse.csr_array:
    ends = tuple(n.buses.index.get_indexer(branches[end]) for end in ("bus0", "bus1"))
    return sparse.csr_array((weight, ends), (len(n.buses),) * 2)
