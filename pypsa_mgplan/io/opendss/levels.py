"""The voltage level and the wiring of each bus of an OpenDSS circuit."""

from collections import Counter, defaultdict, deque
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.opendss.circuit import CONDUCTORS, PHASES, TRANSFORMERS, Bus, Circuit, Element, Terminal

ROOT3 = float(np.sqrt(3))
_TURN = np.exp(-2j * np.pi / 3)
_SAME_LEVEL = 0.12  # 13.8 kV windings serve on 12.47 kV, but 240 V is not 208 V


class Level(NamedTuple):
    kv: float  # line to line; on a split-phase level, root 3 times the voltage of a leg
    wiring: str  # wye, delta or split

    def phasors(self, nodes: tuple[int, ...]) -> np.ndarray:
        """The balanced voltage of each node to neutral, per unit."""
        step = -1 if self.wiring == "split" else _TURN
        return np.array([step ** (node - 1) if node in PHASES else 0 for node in nodes], complex)

    def magnitudes(self, bus: Bus) -> np.ndarray:
        """The solved voltages that its loads see, per unit."""
        kv = [bus.kv[node] for node in PHASES if node in bus.kv]
        if self.wiring == "delta" and len(kv) > 1:
            return np.array([abs(a - b) for a, b in combinations(kv, 2)]) / self.kv
        if self.wiring == "split" and len(kv) == 2 and abs(sum(kv)) > abs(kv[0] - kv[1]) / 10:  # no centre tap
            return np.array([abs(kv[0] - kv[1]) / 2 * ROOT3 / self.kv])
        return np.abs(np.array(kv) - bus.kv.get(4, 0)) * ROOT3 / self.kv

    def positive_sequence(self, bus: Bus) -> float:
        """Per unit, in whichever order the phases turn."""
        kv = np.array([bus.kv[node] for node in PHASES])
        return max(abs(kv @ turn ** np.arange(3)) for turn in (_TURN, 1 / _TURN)) / ROOT3 / self.kv


def is_series(element: Element) -> bool:
    """Whether it carries phases from one bus to another, unlike a bank whose second bus is its star point."""
    if element.kind not in CONDUCTORS or len(element.terminals) < 2:
        return False
    near, far = element.terminals
    return near.bus != far.bus and 0 < len(near.phases) <= len(far.phases)


def is_centre_tapped(transformer: Element) -> bool:
    ends = transformer.terminals
    return transformer.phase_count == 1 and len(ends) == 3 and ends[1].bus == ends[2].bus


def winding_share(transformer: Element, winding: int, wiring: str) -> float:
    """The winding's rated voltage as a share of its level's."""
    if transformer.phase_count > 1:
        return 1.0
    if len(transformer.terminals[winding].phases) == 2:
        return 2 / ROOT3 if wiring == "split" else 1.0
    return 0.5 if wiring == "delta" and winding and is_centre_tapped(transformer) else 1 / ROOT3


def voltage_levels(circuit: Circuit, assembly: Assembly) -> dict[str, Level]:
    """Follow the nameplates out from the sources. The circuit's own bases count where they are near those."""
    zones = _zones(circuit)
    windings = defaultdict(list)
    for transformer in sorted(circuit.of_kind(*TRANSFORMERS), key=lambda e: (not e.on, not is_centre_tapped(e))):
        for near, far in permutations(range(len(transformer.terminals)), 2):
            windings[transformer.terminals[near].bus].append((transformer, far))

    levels: dict[str, Level] = {}
    queue: deque[str] = deque()

    def settle(bus: str, nameplate: float, wiring: str) -> None:
        bases = Counter(round(base, 9) for name in zones[bus] if (base := circuit.buses[name].kv_base))
        near = [base for base, _ in bases.most_common() if abs(base / nameplate - 1) < _SAME_LEVEL]
        if bases and not near:
            assembly.remark("The circuit's voltage bases do not fit bus {}, so the transformer's rating is used.", bus)
        levels.update(dict.fromkeys(zones[bus], Level(float(near[0] if near else nameplate), wiring)))
        queue.extend(zones[bus])

    def spread() -> None:
        while queue:
            fed_from = queue.popleft()
            for transformer, winding in windings[fed_from]:
                if (bus := transformer.terminals[winding].bus) not in levels:
                    three = any(set(PHASES) <= circuit.buses[name].kv.keys() for name in zones[bus])
                    wiring = _wiring(transformer, winding, levels[fed_from].wiring, three)
                    settle(bus, _nameplate(transformer, winding, wiring), wiring)

    for source in circuit.of_kind("vsource"):
        if source.bus not in levels:
            settle(source.bus, source.number("BasekV") * (ROOT3 if source.phase_count == 1 else 1), "wye")
    spread()
    # What is left is joined to no source.
    for transformer in circuit.of_kind(*TRANSFORMERS):
        if transformer.bus not in levels:
            settle(transformer.bus, _nameplate(transformer, 0, "wye"), "wye")
            spread()
    for bus, found in circuit.buses.items():
        if bus not in levels:
            settle(bus, found.kv_base or next(iter(levels.values())).kv, "wye")
    return levels


def _nameplate(transformer: Element, winding: int, wiring: str) -> float:
    return transformer.numbers("kVs")[winding] / winding_share(transformer, winding, wiring)


def _wiring(transformer: Element, winding: int, upstream: str, three_phase: bool) -> str:
    if transformer.phase_count > 1:
        conns = transformer.words("Conns")
        return "delta" if conns[winding] == "delta" or (upstream == "delta" and "delta" not in conns) else "wye"
    if len(transformer.terminals[winding].phases) == 2 or (winding and is_centre_tapped(transformer)):
        regulating = np.ptp(transformer.numbers("kVs")) == 0
        return "delta" if three_phase or regulating else "split"
    return "wye"


def _zones(circuit: Circuit) -> dict[str, list[str]]:
    """For each bus, all that conductors join it to."""
    zones = {bus: [bus] for bus in circuit.buses}
    for element in filter(is_series, circuit.elements):
        small, large = sorted((zones[terminal.bus] for terminal in element.terminals), key=len)
        if small is not large:
            large += small
            zones.update(dict.fromkeys(small, large))
    return zones


def join_parted_phases(circuit: Circuit, assembly: Assembly) -> dict[str, str]:
    """Where phases part at one bus and meet at another, as through a regulator bank, make their buses one.

    Side by side in a balanced network they would form a loop, around which unequal taps drive a false current.
    Returns the bus that each of the others became.
    """
    links: dict[str, list[tuple[str, set[int]]]] = defaultdict(list)
    for element in circuit.elements:
        if element.on and (is_series(element) or element.kind in TRANSFORMERS):
            for near, far in permutations(element.terminals, 2):
                links[near.bus].append((far.bus, near.phases))
    order = list(dict.fromkeys(source.bus for source in circuit.of_kind("vsource")))
    depth = dict.fromkeys(order, 0)
    for bus in order:
        for other, _ in links[bus]:
            if other not in depth:
                depth[other] = depth[bus] + 1
                order.append(other)

    joined: dict[str, str] = {}
    for bus in reversed(order):
        feeds: dict[str, set[int]] = defaultdict(set)
        for other, phases in links[bus]:
            if depth[other] < depth[bus] and phases:
                feeds[joined.get(other, other)] |= phases
        names = sorted(feeds)
        nodes = [node for name in names for node in circuit.buses[name].kv if node in PHASES]
        apart = all(feeds[a].isdisjoint(feeds[b]) for a, b in combinations(names, 2)) and len(nodes) == len(set(nodes))
        for name in names[1:] if apart else ():
            joined = {old: names[0] if new == name else new for old, new in joined.items()} | {name: names[0]}
            links[names[0]] += links[name]
            circuit.buses[names[0]].kv |= circuit.buses.pop(name).kv
            assembly.remark("Buses that carry the phases of one path are joined: {}.", f"{name} into {names[0]}")
    for element in circuit.elements:
        element.terminals = [Terminal(joined.get(bus, bus), nodes) for bus, nodes in element.terminals]
    return joined
