"""The lines and transformers of an OpenDSS circuit as balanced branches.

A branch of one or two phases becomes the three-phase branch with the same per-unit drop and losses at the same power.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.opendss.circuit import PHASES, TRANSFORMERS, Circuit, Element
from pypsa_mgplan.io.opendss.levels import ROOT3, Level, is_centre_tapped, is_series, winding_share


class Branch(NamedTuple):
    """An ideal transformer from `bus0`, then a pi section; per unit on 1 MVA."""

    element: Element
    bus0: str
    bus1: str
    phases: int
    z: complex
    y: complex
    rating: float
    boost: float = 1.0  # voltage at bus1 over that at bus0, without load

    def turned(self) -> "Branch":
        scale = self.boost**2
        return self._replace(bus0=self.bus1, bus1=self.bus0, z=self.z / scale, y=self.y * scale, boost=1 / self.boost)

    @property
    def is_transformer(self) -> bool:
        return self.element.kind in TRANSFORMERS


class Member(NamedTuple):
    """An element's place in a branch of the network."""

    branch: str
    ends: tuple[str, str]
    share: float  # of the branch's power
    part: float  # of the voltage at its bus1


def add_branches(circuit: Circuit, levels: dict[str, Level], assembly: Assembly) -> dict[str, list[Member]]:
    """Returns the branches that each element, by label, went into. Only three windings make more than one."""
    branches = [conductor(element, levels[element.bus]) for element in filter(is_series, circuit.elements)]
    for element in circuit.of_kind(*TRANSFORMERS):
        branches += _transformer(element, levels, assembly)
    side_by_side = defaultdict(list)
    for branch in branches:
        side_by_side[frozenset((branch.bus0, branch.bus1)), branch.element.on].append(branch)
        if branch.element.on and not all(branch.element.closed):
            assembly.remark("Open on some phases only, and taken as closed: {}.", branch.element.label)
    members = defaultdict(list)
    for group in side_by_side.values():
        for bank in _banks(group):
            name, ends, parts = _add_bank(bank, circuit, levels, assembly)
            for branch in bank:
                share = branch.phases / sum(other.phases for other in bank)
                members[branch.element.label].append(Member(name, ends, share, parts.get(branch.element.label, 0.0)))
    return dict(members)


def shunt_power(element: Element, level: Level, whole: bool = False) -> complex:
    """The MVA that it draws at nominal voltage: as solved or, if `whole`, with every step of a capacitor on."""
    admittance = element.admittance if not whole or element.whole_admittance is None else element.whole_admittance
    assert admittance is not None
    near, *far = element.terminals
    voltage = np.zeros(len(admittance), complex)
    voltage[: len(near.nodes)] = level.phasors(near.nodes)
    if far and far[0].bus == near.bus:
        voltage[len(near.nodes) :] = level.phasors(far[0].nodes)
    return complex(np.vdot(admittance @ voltage, voltage)) * level.kv**2 / 3


def conductor(element: Element, level: Level) -> Branch:
    """Project the element's admittance matrix on balanced currents, with any neutral taken as grounded."""
    assert element.admittance is not None
    near, far = element.terminals
    size = len(near.nodes)
    live = [i for i, node in enumerate(near.nodes) if node in PHASES]
    live = [i for i in live if i >= element.phase_count or element.closed[i]] or live
    across = element.admittance[np.ix_(live, [size + i for i in live])]
    to_ground = 2 * (element.admittance[np.ix_(live, live)] + across)
    voltage = current = level.phasors(near.nodes)[live]
    if level.wiring == "delta" and len(live) == 2:
        current = np.array([1, -1])
    carried = abs(np.vdot(current, voltage))
    z = 3 * np.vdot(current, np.linalg.pinv(-across) @ current) / carried**2 / level.kv**2
    y = np.vdot(voltage, to_ground @ voltage).imag / 3 * level.kv**2
    rating = element.amperes * level.kv / ROOT3 * carried / 1e3
    return Branch(element, near.bus, far.bus, len(live), complex(z), 1j * y, rating)


def tapped_kv(transformer: Element, taps: np.ndarray) -> np.ndarray:
    """The voltage of each terminal without load. An autotransformer's first tap is on its series winding alone."""
    rated = transformer.numbers("kVs")
    kv = rated * taps
    if transformer.kind == "autotrans" and rated[0] > rated[1]:
        kv[0] = (rated[0] - rated[1]) * taps[0] + kv[1]
    return kv


def _transformer(element: Element, levels: dict[str, Level], assembly: Assembly) -> list[Branch]:
    buses = [terminal.bus for terminal in element.terminals]
    if len(buses) > 3 or buses[0] in buses[1:]:
        raise InputError(
            f"{element.label} has more than three windings, or feeds its own bus, which cannot be represented. "
            "Model it as two-winding transformers from one bus to another."
        )
    rated = [levels[bus].kv * winding_share(element, i, levels[bus].wiring) for i, bus in enumerate(buses)]
    turns = tapped_kv(element, element.numbers("Taps")) / rated
    mva = element.numbers("kVAs") / 1e3
    r, x = element.numbers("%Rs") / 100 / mva[0], element.numbers("XSCArray") / 100 / mva[0]
    core = complex(element.number("%NoLoadLoss"), -element.number("%IMag")) / 100 * mva[0]

    def branch(bus0: str, bus1: str, z: complex, y: complex, rating: float, near: float, far: float) -> Branch:
        return Branch(element, bus0, bus1, element.phase_count, z * far**2, y / far**2, rating, far / near)

    if len(buses) == 2:
        return [branch(buses[0], buses[1], complex(r.sum(), x[0]), core, mva[0], *turns)]
    legs = r + 1j * (x.sum() / 2 - x[::-1])  # of the star equivalent
    if buses[1] == buses[2]:  # the two halves share the load
        z = legs[0] + (legs[1] + legs[2]) / 4
        return [branch(buses[0], buses[1], z, core, mva[0], turns[0], turns[1:].mean())]
    star = assembly.add("Bus", f"{element.name} star", v_nom=levels[buses[0]].kv, phases=assembly.phases(buses[0]))
    return [
        branch(buses[0], star, legs[0], core, mva[0], turns[0], 1.0),
        *(branch(star, buses[i], legs[i], 0j, mva[i], 1.0, turns[i]) for i in (1, 2)),
    ]


def _banks(group: list[Branch]) -> list[list[Branch]]:
    """Elements between two buses that each carry some of the phases form one branch. Parallel ones stay apart."""
    partial = [branch for branch in group if branch.phases < 3]
    nodes = [node for branch in partial for node in branch.element.terminals[0].phases]
    if any(branch.is_transformer for branch in partial) or len(nodes) == len(set(nodes)):
        return [[branch] for branch in group if branch.phases >= 3] + ([partial] if partial else [])
    return [[branch] for branch in group]


def _input_kv(branch: Branch, circuit: Circuit) -> float:
    """The solved voltage across a single-phase winding, or else from the first phase to ground."""
    terminal = next((end for end in branch.element.terminals if end.bus == branch.bus0), branch.element.terminals[0])
    kv = [circuit.buses[terminal.bus].kv.get(node, 0j) for node in terminal.nodes]
    return abs(kv[0] - kv[1]) if branch.is_transformer and branch.phases == 1 else abs(kv[0])


def _add_bank(
    bank: list[Branch], circuit: Circuit, levels: dict[str, Level], assembly: Assembly
) -> tuple[str, tuple[str, str], dict[str, float]]:
    """Returns the branch's name and ends, and for a transformer each element's part in the voltage at bus1."""
    units = [branch for branch in bank if branch.is_transformer]
    first = (units or bank)[0]
    if len(bank) > 1:
        others = ", ".join(branch.element.label for branch in bank if branch is not first)
        assembly.remark("Single phases side by side form one branch: {}.", f"{first.element.name} with {others}")
    # In an open delta, two units set all three voltages; a jumper beside them only carries the common phase.
    open_delta = len(units) == 2 and len(circuit.buses.get(first.bus1, circuit.buses[first.element.bus]).kv) >= 3
    open_delta &= all(len(u.element.terminals[1].phases) == 2 or is_centre_tapped(u.element) for u in units)
    bank = [branch if branch.bus0 == first.bus0 else branch.turned() for branch in (units if open_delta else bank)]

    share = np.array([branch.phases for branch in bank]) / sum(branch.phases for branch in bank)
    z = complex(share**2 @ [branch.z for branch in bank]) * (4 / 3 if open_delta else 1)
    y = sum(branch.y for branch in bank)
    name, ends, on = first.element.name, (first.bus0, first.bus1), first.element.on
    if not units:
        ohms = assembly.v_nom(first.bus0) ** 2
        rating = min(branch.rating / part for branch, part in zip(bank, share, strict=True))
        return assembly.add_line(name, *ends, z * ohms, y / ohms, s_nom=rating, active=on), ends, {}
    carried = sum(part for branch, part in zip(bank, share, strict=True) if branch.is_transformer)
    rating = sum(unit.rating for unit in units) / carried * (ROOT3 / 2 if open_delta else 1)
    # Each unit raises its own phase, so the positive sequence follows the phases' solved voltages.
    weights = share * ([1.0] if open_delta else [_input_kv(branch, circuit) for branch in bank])
    boosts = [branch.boost for branch in bank] * (weights / weights.sum() if weights.all() else share)
    tap = 1 / float(boosts.sum())
    one_level = all(bus in levels for bus in ends) and levels[first.bus0] == levels[first.bus1]
    tapped = any((unit.element.numbers("Taps") != 1).any() for unit in units)
    regulator = any(unit.element.name in circuit.regulated for unit in units) or (one_level and tapped)
    s_max_pu = min(unit.element.permitted_loading for unit in units)
    settings = {"s_max_pu": s_max_pu, "tap_ratio": tap, "regulator": regulator, "active": on}
    name = assembly.add_transformer(name, ends[0], ends[1], z, y, rating, **settings)
    return name, ends, {branch.element.label: boost * tap for branch, boost in zip(bank, boosts, strict=True)}
