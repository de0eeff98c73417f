"""The search for islands that a plan fails, on a radial feeder."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress, islice

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.islands.contingencies import (
    contingencies,
    counting,
    holding,
    is_additive,
    island_capacity,
    lowest_load_anywhere,
    minimum_load,
    without,
)
from pypsa_mgplan.grid.islands.flow import every_island_flows, flows_wherever_fed, island_flows
from pypsa_mgplan.grid.islands.formations import Island, most_violated_islands, smallest_islands, totals
from pypsa_mgplan.grid.islands.guarantee import Guarantee
from pypsa_mgplan.grid.units import single_units

MOST_LISTED = 300_000
_MOST_SHORT, _MOST_CONGESTED = 12, 6  # islands that one search among contingencies returns


@dataclass(frozen=True)
class ViolatedIslands:
    """Islands that lack capacity, and islands with enough that cannot deliver it.

    With neither, `proven` says whether every island was covered.
    """

    short: list[Island] = field(default_factory=list)
    congested: list[Island] = field(default_factory=list)
    proven: bool = True
    examined: list[Island] = field(default_factory=list)  # further islands that were looked at


def find_failures(guarantee: Guarantee, firm_capacity: np.ndarray, most_congested: int = 3) -> ViolatedIslands:
    """Find failing islands, the worst first: by dynamic programming for capacity, then by power flow."""
    most_violated = most_violated_by_quantity(guarantee, firm_capacity)
    if short := short_of_capacity(guarantee, firm_capacity, most_violated):
        return ViolatedIslands(short=short)
    if every_island_flows(guarantee, firm_capacity):
        return ViolatedIslands()
    listed = smallest_islands(guarantee, MOST_LISTED, firm_capacity.sum(axis=1) > 0)
    islands = listed or most_violated
    flows = zip(islands, island_flows(guarantee, firm_capacity, islands), strict=True)
    failing = islice(((flow.stress, island) for island, flow in flows if not flow.feasible), 10 * most_congested)
    worst = sorted(failing, key=lambda pair: -pair[0])[:most_congested]
    return ViolatedIslands(congested=[island for _, island in worst], proven=listed is not None)


def find_unit_failures(guarantee: Guarantee, units: pd.DataFrame) -> ViolatedIslands:
    """Like `find_failures`, but with any `spare_units` out, and without the sets that an island cannot run."""
    firm_capacity = guarantee.firm_capacity(units)
    if is_additive(guarantee, units):
        return find_failures(guarantee, firm_capacity)
    listed = smallest_islands(guarantee, MOST_LISTED, firm_capacity.sum(axis=1) > 0)
    # Too many to list are bounded by the units that count in every island.
    everywhere = minimum_load(guarantee, units, single_units(units)[1]) <= lowest_load_anywhere(guarantee)
    cases = [] if listed else contingencies(guarantee, units, single_units(units)[0] * everywhere)
    capacities = [guarantee.firm_capacity(without(units, out, everywhere)) for out in cases]
    worst = [most_violated_by_quantity(guarantee, capacity) for capacity in capacities]
    islands = listed or list(dict.fromkeys(island for candidates in worst for island in candidates))

    deficit = (totals(islands, guarantee.critical_demand) - island_capacity(guarantee, units, islands)).max(axis=1)
    if short := [islands[k] for k in np.argsort(-deficit, kind="stable") if deficit[k] > guarantee.tolerance_mw]:
        return ViolatedIslands(short=short[:_MOST_SHORT])
    doubtful = list(compress(islands, ~flows_wherever_fed(guarantee, islands)))
    failing = sorted(islice(_congested(guarantee, units, doubtful), 10 * _MOST_CONGESTED), key=lambda pair: -pair[0])
    proven = all(
        not short_of_capacity(guarantee, capacity, candidates) and every_island_flows(guarantee, capacity)
        for capacity, candidates in zip(capacities, worst, strict=True)
    )
    return ViolatedIslands(congested=[island for _, island in failing[:_MOST_CONGESTED]], proven=proven)


def _congested(guarantee: Guarantee, units: pd.DataFrame, islands: Sequence[Island]) -> Iterator[tuple[float, Island]]:
    """The stress of each island that cannot deliver its capacity with some units out, and that island with them."""
    if not islands:
        return
    held = holding(guarantee, units, islands)
    patterns, pattern = np.unique(counting(guarantee, units, islands) | ~held, axis=0, return_inverse=True)
    for number, counted in enumerate(patterns):
        for out in contingencies(guarantee, units, single_units(units)[0] * counted):
            # To lose units elsewhere is milder than to lose as many of its own.
            hit = (pattern.ravel() == number) & held[:, units.index.get_indexer(list(out))].all(axis=1)
            if not hit.any():
                continue
            if not every_island_flows(guarantee, firm := guarantee.firm_capacity(without(units, out, counted))):
                cases = [island._replace(out=out) for island in compress(islands, hit)]
                flows = zip(cases, island_flows(guarantee, firm, cases), strict=True)
                yield from ((flow.stress, island) for island, flow in flows if not flow.feasible)


def most_violated_by_quantity(guarantee: Guarantee, firm_capacity: np.ndarray) -> list[Island]:
    """Islands among which are the worst of all in each quantity."""
    deficit = guarantee.critical_demand - firm_capacity
    islands = [island for column in deficit.T for island in most_violated_islands(guarantee, column)]
    return list(dict.fromkeys(islands))


def short_of_capacity(guarantee: Guarantee, firm_capacity: np.ndarray, islands: Sequence[Island]) -> list[Island]:
    """Those of the islands that lack something, the worst first."""
    deficit = totals(islands, guarantee.critical_demand - firm_capacity).max(axis=1)
    return [islands[k] for k in np.argsort(-deficit, kind="stable") if deficit[k] > guarantee.tolerance_mw]
