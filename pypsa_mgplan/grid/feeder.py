"""The electrical data of a network as arrays, per unit on 1 MVA."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import UNITS, active, attribute, least
from pypsa_mgplan.grid.control_settings import capacitors_of, regulators_of
from pypsa_mgplan.grid.controls import Capacitors, Regulators

PHASE_NAMES = "abc"


@dataclass(frozen=True, eq=False)
class Feeder:
    """Buses and branches, open ones too. A branch is an ideal tap at `bus0`, then a pi section."""

    buses: pd.Index
    shunt: np.ndarray  # admittance at each bus
    sources: dict[int, float]  # voltage at each bus where the grid feeds in
    names: pd.Index
    components: np.ndarray
    bus0: np.ndarray
    bus1: np.ndarray
    impedance: np.ndarray
    charging: np.ndarray  # admittance to ground, both ends together
    tap: np.ndarray
    shift: np.ndarray  # radians
    rating: np.ndarray  # MVA, infinite where unrated
    closed: np.ndarray
    switchable: np.ndarray
    regulator: np.ndarray
    phases: np.ndarray | None = None  # by bus, whether a, b and c feed it; None if the network does not say
    regulators: Regulators = field(default_factory=Regulators)
    capacitors: Capacitors = field(default_factory=Capacitors)
    v_min: np.ndarray | float = 0.0  # each bus's own limits, which hold beside a study's
    v_max: np.ndarray | float = np.inf

    @classmethod
    def of(cls, n: pypsa.Network) -> Feeder:
        n.calculate_dependent_values()
        buses = pd.Index(n.buses.index, dtype=object, name="bus")
        branches = pd.concat([table for table in (_lines(n), _transformers(n)) if len(table)] or [_lines(n)])
        if len(undefined := branches.index[~np.isfinite(branches.impedance.to_numpy(complex))]):
            raise InputError(
                f"Branch {listing(undefined)} has no finite impedance. "
                "Give it r and x, its buses a v_nom, and a transformer its s_nom."
            )
        shunts = active(n, "ShuntImpedance")
        shunt = np.zeros(len(buses), complex)
        np.add.at(shunt, buses.get_indexer(shunts.bus), (shunts.g_pu + 1j * shunts.b_pu).to_numpy(complex))
        slack = active(n, "Generator").query("control == 'Slack'").bus
        rating = branches.rating.to_numpy(float)
        return cls(
            buses=buses,
            shunt=shunt,
            sources={buses.get_loc(bus): float(n.buses.v_mag_pu_set[bus]) for bus in slack},
            names=pd.Index(branches.index, dtype=object),
            components=branches.component.to_numpy(object),
            bus0=buses.get_indexer(branches.bus0),
            bus1=buses.get_indexer(branches.bus1),
            impedance=branches.impedance.to_numpy(complex),
            charging=branches.charging.to_numpy(complex),
            tap=branches.tap.to_numpy(float),
            shift=np.radians(branches["shift"].to_numpy(float)),
            rating=np.where(rating > 0, rating, np.inf),
            closed=branches.active.to_numpy(bool),
            switchable=branches.switchable.to_numpy(bool),
            regulator=branches.regulator.to_numpy(bool),
            phases=_bus_phases(n),
            regulators=regulators_of(n),
            capacitors=capacitors_of(n, branches),
            v_min=n.buses.v_mag_pu_min.to_numpy(float),
            v_max=n.buses.v_mag_pu_max.to_numpy(float),
        )

    def voltage_limits(self, widest: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """By bus: the lowest and highest voltage, which are its own where those are narrower."""
        low, high = (np.full(len(self.buses), limit) for limit in widest)
        return np.fmax(low, self.v_min), np.fmin(high, self.v_max)

    def graph(self, closed: np.ndarray) -> sparse.csr_array:
        """The adjacency of the buses through the `closed` branches."""
        ends = self.bus0[closed], self.bus1[closed]
        return sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(self.buses),) * 2)

    def parts(self, closed: np.ndarray) -> np.ndarray:
        """For each bus, the number of the connected part that it lies in."""
        return connected_components(self.graph(closed), directed=False)[1]

    def shunt_with_charging(self) -> np.ndarray:
        """The admittance at each bus, with half of that of each closed branch."""
        shunt, half = self.shunt.copy(), self.charging * self.closed / 2
        np.add.at(shunt, self.bus0, half / self.tap**2)
        np.add.at(shunt, self.bus1, half)
        return shunt

    def placing(self, buses: pd.Series) -> sparse.csr_array:
        """The matrix that sums a value per row of `buses` into a value per bus."""
        rows = self.buses.get_indexer(buses)
        return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(self.buses), len(rows)))


def phase_matrix(phases: pd.Series) -> np.ndarray:
    """For each row of a `phases` column, whether it names a, b and c."""
    codes, texts = pd.factorize(phases)
    if unknown := [text for text in texts if not set(text.lower()) <= set(PHASE_NAMES)]:
        raise InputError(
            f"The phases of {listing(phases.index[phases.isin(unknown)])} are given as {listing(unknown)}. "
            "Use the letters a, b and c, as in 'abc' or 'b'."
        )
    return np.array([[name in text.lower() for name in PHASE_NAMES] for text in texts], bool).reshape(-1, 3)[codes]


def _bus_phases(n: pypsa.Network) -> np.ndarray | None:
    named = phase_matrix(attribute(n, "Bus", "phases"))
    if not named.any() and all((attribute(n, component, "phases") == "").all() for component in ("Load", *UNITS)):
        return None
    return named | ~named.any(axis=1, keepdims=True)


def _lines(n: pypsa.Network) -> pd.DataFrame:
    lines = n.lines
    return lines[["bus0", "bus1", "active"]].assign(
        component="Line",
        impedance=lines.r_pu + 1j * lines.x_pu,
        charging=lines.g_pu + 1j * lines.b_pu,
        tap=1.0,
        shift=0.0,
        rating=lines.s_nom * least(n, "Line", "s_max_pu"),
        switchable=attribute(n, "Line", "switchable"),
        regulator=False,
    )


def _transformers(n: pypsa.Network) -> pd.DataFrame:
    transformers = n.transformers
    # A tap on the far side is the inverse tap on the near side, with the impedance referred across it.
    tap = transformers.tap_ratio.replace(0.0, 1.0)
    far = transformers.tap_side == 1
    referred = (tap**2).where(far, 1.0)
    return transformers[["bus0", "bus1", "active"]].assign(
        component="Transformer",
        impedance=(transformers.r_pu + 1j * transformers.x_pu) * referred,
        charging=(transformers.g_pu + 1j * transformers.b_pu) / referred,
        tap=(1 / tap).where(far, tap),
        shift=transformers.phase_shift,
        rating=transformers.s_nom * least(n, "Transformer", "s_max_pu"),
        switchable=False,
        regulator=attribute(n, "Transformer", "regulator"),
    )


# Inscribed in the circle, with corners on both axes: exact for a purely active flow, at most 1.9 % cautious.
SIDES = 16
NORMALS = np.exp(2j * np.pi * (np.arange(SIDES) + 0.5) / SIDES)
APOTHEM = float(np.cos(np.pi / SIDES))


def nearest_side(flow: np.ndarray) -> np.ndarray:
    """The side of the polygon that each complex flow points at."""
    return np.floor(np.angle(flow) / (2 * np.pi) * SIDES).astype(int) % SIDES


def polygon_size(flow: np.ndarray) -> np.ndarray:
    """The least rating whose polygon holds each complex flow."""
    return (flow * NORMALS[nearest_side(flow)].conj()).real / APOTHEM
