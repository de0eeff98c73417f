"""What the islanding guarantee asks of a feeder, and what units offer towards it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.loads import Power, load_power, total_load
from pypsa_mgplan.grid.phases import PHASES, phase_shares, spelt
from pypsa_mgplan.grid.tree import MeshError, Tree
from pypsa_mgplan.grid.units import single_units

CriticalBuses = Sequence[Any] | Mapping[Any, float]
FORMATIONS = ("critical", "any", "given")

# The first columns of every need and offer. Those by phase and for cable charging follow.
P, Q, FORMING = range(3)

# Any whole unit can form a grid. A continuous size must reach this share of the island's load, or a watt would do.
FORMING_SHARE = 0.1
# As shares of the feeder's peak load: twice the tolerance of an integer program's solver, and what a critical bus
# without any load needs of a grid-forming unit.
_TOLERANCE, _LEAST_FORMING = 2e-6, 2e-5


class Quantity(NamedTuple):
    """Something that the units of each island must cover: one column of the critical demand and the firm capacity."""

    kind: int  # P, Q or FORMING
    need: np.ndarray  # by bus
    phases: str = ""
    absorbed: bool = False

    @property
    def name(self) -> str:
        return quantity_name(self.kind, self.phases, self.absorbed)

    def in_words(self, amount: str) -> str:
        on = f" on phase{'s' * (len(self.phases) > 1)} {', '.join(self.phases)}" if self.phases else ""
        if self.kind == FORMING:
            return f"a grid-forming unit{on}"
        return f"{amount} {('kW', 'kvar')[self.kind]}{on}{' to absorb line charging' * self.absorbed}"


def quantity_name(kind: int, phases: str = "", absorbed: bool = False) -> str:
    return "_".join(filter(None, [("p", "q", "grid_forming")[kind], "absorbed" * absorbed, phases]))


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
    base_mw: float = 1.0  # the feeder's peak load
    ride_through: bool = False
    spare_units: int = 0
    critical_load: Power | None = None  # by bus
    ccg: bool = False  # search by the paper's column-and-constraint generation
    phase_peak: np.ndarray | None = None  # by bus and phase, on a network that has phases
    connections: Mapping[str, np.ndarray] | None = None  # by set of phases: the buses with a critical load on just it
    energised: bool = False  # whether an island must also carry its transformers' idle losses and its line charging
    # Margins that a repair adds for what the linear model leaves out.
    loss_share: complex = 0j
    charging_share: float = 1.0
    band_share: float = 1.0
    rating_share: float = 1.0
    margins: Mapping[str, np.ndarray] = field(default_factory=dict)  # by name of a quantity on one phase, and by bus
    # By phase: buses whose units do not count on it, as they left a load dead, such as from behind a delta winding.
    barred: Mapping[str, frozenset[str]] = field(default_factory=dict)

    @cached_property
    def idle(self) -> np.ndarray:
        """By bus, at 1 pu: the complex MVA that its branches draw with no load on them."""
        admittance = self.feeder.charging
        return self._at_ends(admittance.real.clip(0) - 1j * admittance.imag.clip(None, 0))

    @cached_property
    def charging(self) -> np.ndarray:
        """By bus, at 1 pu: the Mvar that its lines give."""
        return self._at_ends(self.feeder.charging.imag.clip(0))

    def _at_ends(self, by_branch: np.ndarray) -> np.ndarray:
        feeder, by_bus = self.feeder, np.zeros(len(self.feeder.buses), by_branch.dtype)
        for end in (feeder.bus0, feeder.bus1):
            np.add.at(by_bus, end, by_branch * feeder.closed * self.energised / 2)
        return by_bus

    def by_phase(self, by_bus: np.ndarray) -> np.ndarray:
        """In equal parts on the phases of each bus."""
        assert self.feeder.phases is not None
        return by_bus[:, None] * self.feeder.phases / self.feeder.phases.sum(axis=1, keepdims=True).clip(1)

    @cached_property
    def quantities(self) -> list[Quantity]:
        load, by_phase = self.peak + self.loss_share * np.abs(self.peak) + self.idle, self._power_by_phase()
        totals = []
        for kind, need in ((P, load.real), (Q, load.imag)):
            # The power flow knows no phases, so it needs their margins in the total. With several islands, these hold
            # idle losses that the total has already.
            parts = [part for part in by_phase if part.kind == kind and not part.absorbed]
            raised = self.max_islands == 1 and any(part.name in self.margins for part in parts)
            totals.append(Quantity(kind, np.maximum(need, sum(part.need for part in parts)) if raised else need))
        forming = np.maximum(FORMING_SHARE * self.peak.real, _LEAST_FORMING * self.base_mw * self.critical)
        totals.append(Quantity(FORMING, forming))
        if self.charging.any() or (self.energised and self.absorbs):
            absorbed = self.charging_share * self.charging - (self.peak + self.idle).imag
            totals.append(Quantity(Q, absorbed, absorbed=True))
        return totals + by_phase + [Quantity(FORMING, forming * at, on) for on, at in (self.connections or {}).items()]

    def _power_by_phase(self) -> list[Quantity]:
        if self.phase_peak is None:
            return []
        load = self.phase_peak + self.loss_share * np.abs(self.phase_peak)
        if self.max_islands == 1:  # one of several islands may leave a phase dead; a repair then adds what it misses
            load = load + self.by_phase(self.idle) * self.phase_peak.any(axis=0)
        quantities = []
        for phase, drawn in zip(PHASES, load.T, strict=True):
            for kind, need, absorbed in ((P, drawn.real, False), (Q, drawn.imag, False), (Q, 0 * drawn.real, True)):
                if (need := need + self.margins.get(quantity_name(kind, phase, absorbed), 0.0)).any():
                    quantities.append(Quantity(kind, need, phase, absorbed))
        return quantities

    @cached_property
    def critical_demand(self) -> np.ndarray:
        """By bus and quantity: the MW, Mvar and grid-forming MW that an island must have for it."""
        return np.column_stack([quantity.need for quantity in self.quantities])

    def scaled(self, factor: float) -> Guarantee:
        """For critical loads that are `factor` times as large."""
        by_phase = None if self.phase_peak is None else self.phase_peak * factor
        return replace(self, peak=self.peak * factor, base_mw=self.base_mw * factor, phase_peak=by_phase)

    def with_lightest(self, factor: float) -> Guarantee:
        """For critical loads that at their lightest are `factor` times as large."""
        load = self.critical_load
        return replace(self, critical_load=load and Power(load.sizes * factor, load.profiles))

    @property
    def tolerance_mw(self) -> float:
        return _TOLERANCE * self.base_mw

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

    def storage_credit(self, max_hours: Any, efficiency: Any) -> Any:
        """The share of its rating that full storage can give for the whole outage."""
        return np.minimum(max_hours * efficiency / self.duration_hours, 1.0)

    def firm_capacity_per_mw(self, units: pd.DataFrame) -> np.ndarray:
        """By unit: what each MW of its rating gives towards the `critical_demand`."""
        one_unit = single_units(units)[1]
        # A site that is still to be sized has no rating, and one of any size has no whole units.
        one_unit = np.where(units.extendable & ((one_unit == 0) | (units.p_nom_mod == 0)), units.p_nom_mod, one_unit)
        whole = one_unit > 0
        forming = np.where(whole, self.critical_demand[:, FORMING].sum() / np.where(whole, one_unit, 1.0), 1.0)
        total = np.column_stack([units.island_credit, units.kvar_per_kw, forming * units.grid_forming]).astype(float)
        shares = None if self.phase_peak is None else phase_shares(self.feeder, units)
        if shares is not None:
            shares *= np.column_stack([~units.bus.isin(self.barred.get(phase, ())) for phase in PHASES])

        def offered(quantity: Quantity) -> np.ndarray:
            if shares is None or not quantity.phases:
                return total[:, quantity.kind]
            on = shares[:, [PHASES.index(phase) for phase in quantity.phases]]
            return total[:, quantity.kind] * (on.all(axis=1) if quantity.kind == FORMING else on[:, 0])

        return np.column_stack([offered(quantity) for quantity in self.quantities])

    def firm_capacity(self, units: pd.DataFrame) -> np.ndarray:
        """By bus: what its units give towards the `critical_demand`, at their `p_nom`."""
        per_unit = self.firm_capacity_per_mw(units) * units.p_nom.to_numpy(float)[:, None]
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
    shares = (by_load * n.loads.active).to_numpy(float)
    loads = load_power(n)
    if feeder.phases is not None:
        on = phase_shares(feeder, n.loads)
        wired = np.array([spelt(row) for row in on], object)
        settings["phase_peak"] = np.column_stack([_peaks(loads, n, feeder, shares * share) for share in on.T])
        settings["connections"] = {
            phases: feeder.buses.isin(n.loads.bus[(wired == phases) & (shares > 0)])
            for phases in sorted(set(wired[shares > 0]))
        }
    guarantee = Guarantee(
        feeder,
        by_load,
        critical,
        _peaks(loads, n, feeder, shares),
        openable & ~inside_area,
        formation,
        int(max_islands or 1),
        critical_load=loads.summed(feeder.placing(n.loads.bus).multiply(shares).tocsr()).real(),
        base_mw=float(np.abs(total_load(n)).max()) or 1.0,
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


def _peaks(loads: Power, n: pypsa.Network, feeder: Feeder, shares: np.ndarray) -> np.ndarray:
    """By bus: the peak P and the largest Q of these shares of its loads."""
    buses = np.unique(feeder.buses.get_indexer(n.loads.bus[shares > 0]))
    peak = np.zeros(len(feeder.buses), complex)
    if len(buses):
        power = loads.summed(feeder.placing(n.loads.bus).multiply(shares).tocsr()[buses]).at()
        largest_q = power.imag[np.arange(len(buses)), np.abs(power.imag).argmax(axis=1)]
        peak[buses] = power.real.max(axis=1).clip(0) + 1j * largest_q
    return peak


def _require_one_part(feeder: Feeder, critical: np.ndarray, place: str) -> None:
    parts = feeder.parts(feeder.closed)
    apart = critical & (parts != parts[np.argmax(critical)])
    if apart.any():
        raise InputError(
            f"{place}: no closed line or transformer joins bus {listing(feeder.buses[apart])} to bus "
            f"'{feeder.buses[np.argmax(critical)]}'. Islands form within one AC feeder; links do not join them."
        )
