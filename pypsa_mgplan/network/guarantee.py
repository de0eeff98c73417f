"""What the islanding guarantee asks of a feeder, and what units offer towards it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.network.attributes import active, attribute, series
from pypsa_mgplan.network.feeder import Feeder
from pypsa_mgplan.network.tree import MeshError, Tree

CriticalBuses = Sequence[Any] | Mapping[Any, float]
FORMATIONS = ("critical", "any", "given")

# The last axis of every need and offer.
QUANTITIES = ("p", "q", "grid_forming")
P, Q, FORMING = range(3)

# Any whole unit can form a grid. A continuous size must reach this share of the island's load, or a watt would do.
FORMING_SHARE = 0.1
LEAST_FORMING_MW = 1e-4
TOLERANCE_MW = 2e-6


@dataclass(frozen=True, eq=False)
class Guarantee:
    feeder: Feeder
    load_share: pd.Series  # by load: its critical share
    critical: np.ndarray  # by bus
    peak: np.ndarray  # complex MVA of critical load, by bus
    switches: np.ndarray  # by branch: whether a formation may change it
    formation: str
    max_islands: int
    duration_hours: float
    voltage_limits: tuple[float, float]
    ride_through: bool = False
    ccg: bool = False  # search by the paper's column-and-constraint generation
    # Margins that a repair adds for what the linear model leaves out.
    loss_share: complex = 0j
    band_share: float = 1.0
    rating_share: float = 1.0

    @cached_property
    def needs(self) -> np.ndarray:
        """By bus: the MW, Mvar and grid-forming MW that an island must have for it."""
        load = self.peak + self.loss_share * np.abs(self.peak)
        forming = np.maximum(FORMING_SHARE * self.peak.real, LEAST_FORMING_MW * self.critical)
        return np.column_stack([load.real, load.imag, forming])

    @property
    def absorbs(self) -> bool:
        """Units only give reactive power, as in the paper, unless a critical load gives some too."""
        return bool((self.peak.imag < 0).any())

    @property
    def band(self) -> float:
        """The widest spread of squared voltages that an island may have."""
        return (self.voltage_limits[1] ** 2 - self.voltage_limits[0] ** 2) * self.band_share

    @property
    def usable(self) -> np.ndarray:
        """By branch: whether it is closed in some formation."""
        return self.feeder.closed | self.switches

    @cached_property
    def tree(self) -> Tree:
        """The feeder itself if it is radial, or else one way to run it radially."""
        return self.tree_through(self.feeder.closed & ~self.switches)

    @cached_property
    def radial(self) -> bool:
        """Whether every island is a piece of `tree`."""
        ends = np.sort([self.feeder.bus0, self.feeder.bus1], axis=0)[:, self.usable]
        joined = np.unique(ends[:, np.isin(ends[0], self.tree.buses)], axis=1)
        return self.formation == "given" or joined.shape[1] == self.tree.size - 1

    def tree_through(self, closed: np.ndarray) -> Tree:
        """A tree over the whole feeder that holds the `closed` branches. Raises MeshError if they form a loop."""
        feeder, closed = self.feeder, closed.copy()
        part = feeder.parts(closed)
        # Normally closed lines come before ties.
        for branch in sorted(np.flatnonzero(self.usable & ~closed), key=lambda branch: not feeder.closed[branch]):
            ends = [feeder.bus0[branch], feeder.bus1[branch]]
            if part[ends[0]] != part[ends[1]]:
                closed |= self.usable & np.isin(feeder.bus0, ends) & np.isin(feeder.bus1, ends)
                part[part == part[ends[1]]] = part[ends[0]]
        return Tree(feeder, int(np.argmax(self.critical)), closed)

    def offers_per_mw(self, units: pd.DataFrame) -> np.ndarray:
        """By unit: what each MW of its rating gives towards the `needs`."""
        one_unit = units.p_nom_mod.where(units.extendable, units.p_nom).to_numpy(float)
        whole = one_unit > 0
        forming = np.where(whole, self.needs[:, FORMING].sum() / np.where(whole, one_unit, 1.0), 1.0)
        return np.column_stack([units.island_credit, units.kvar_per_kw, forming * units.grid_forming]).astype(float)

    def offers(self, units: pd.DataFrame) -> np.ndarray:
        """By bus: what its units give towards the `needs`, at their `p_nom`."""
        per_unit = self.offers_per_mw(units) * units.p_nom.to_numpy(float)[:, None]
        return self.feeder.placing(units.bus) @ per_unit


def make_guarantee(
    n: pypsa.Network,
    feeder: Feeder,
    critical_buses: CriticalBuses | None,
    switches: Sequence[str] | None,
    place: str,
    formation: str,
    max_islands: int | None,
    **settings: Any,
) -> Guarantee:
    """Resolve names against the network. `place` starts each error message."""
    by_load, by_bus = _critical_shares(n, critical_buses, f"{place}.critical_buses")
    critical = by_bus.to_numpy() > 0
    _require_one_part(feeder, critical, f"{place}.critical_buses")
    inside_area = critical[feeder.bus0] & critical[feeder.bus1]
    openable = feeder.switchable & feeder.closed
    if switches is not None:
        lines = feeder.components == "Line"
        require_known(switches, feeder.names[lines], "line", f"{place}.switches")
        if formation == "given" and max_islands is not None:
            switches = switches[: int(max_islands) - 1]
        # A tie that is named may close, except where all switches are said to be open.
        openable = lines & feeder.names.isin(switches) & (feeder.closed | (formation != "given"))
    elif formation == "given":
        raise InputError(f"{place}: formation 'given' needs switches, the lines that are open.")
    guarantee = Guarantee(
        feeder,
        by_load,
        critical,
        _critical_peaks(n, feeder, by_load),
        openable & ~inside_area,
        formation,
        int(max_islands or 1),
        **settings,
    )
    try:
        _ = guarantee.tree
    except MeshError as mesh:
        raise InputError(
            f"{place}: islands run radially, but {mesh} No switch opens it, so set a line inactive."
        ) from None
    return guarantee


def _critical_shares(n: pypsa.Network, critical_buses: CriticalBuses | None, place: str) -> tuple[pd.Series, pd.Series]:
    """The critical share of each load and of each bus, from `critical_buses` or else the network's column."""
    if critical_buses is None:
        by_load = attribute(n, "Load", "critical_share")
        by_bus = by_load.groupby(n.loads.bus).max()
    else:
        shares = critical_buses if isinstance(critical_buses, Mapping) else dict.fromkeys(critical_buses, 1.0)
        by_bus = pd.Series({str(bus): share for bus, share in shares.items()}, dtype=float)
        require_known(by_bus.index, n.buses.index, "bus", place)
        by_load = n.loads.bus.map(by_bus).fillna(0.0).astype(float)
    if not (by_bus > 0).any():
        raise InputError(f"{place}: no load is critical. List the buses that must stay on.")
    if len(outside := by_bus.index[~by_bus.between(0, 1)]):
        raise InputError(f"{place}: the share of bus {listing(outside)} must lie between 0 and 1.")
    return by_load, by_bus.reindex(n.buses.index, fill_value=0.0)


def _critical_peaks(n: pypsa.Network, feeder: Feeder, shares: pd.Series) -> np.ndarray:
    """By bus: the peak P and the largest Q of its critical load."""
    loads = active(n, "Load")
    loads = loads[shares[loads.index] > 0]
    placing = feeder.placing(loads.bus).multiply(shares[loads.index].to_numpy()).tocsr()
    buses = np.unique(feeder.buses.get_indexer(loads.bus))
    if not len(buses):
        return np.zeros(len(feeder.buses), complex)
    p, q = (placing[buses] @ series(n, "Load", name)[loads.index].to_numpy().T for name in ("p_set", "q_set"))
    peak = np.zeros(len(feeder.buses), complex)
    peak[buses] = p.max(axis=1).clip(0) + 1j * q[np.arange(len(buses)), np.abs(q).argmax(axis=1)]
    return peak


def _require_one_part(feeder: Feeder, critical: np.ndarray, place: str) -> None:
    parts = feeder.parts(feeder.closed)
    apart = critical & (parts != parts[np.argmax(critical)])
    if apart.any():
        raise InputError(
            f"{place}: no closed line or transformer joins bus {listing(feeder.buses[apart])} to bus "
            f"'{feeder.buses[np.argmax(critical)]}'. Islands form within one AC feeder; links do not join them."
        )
