"""Which phases of the primary feed each node of an OpenDSS circuit."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.grid.feeder import PHASE_NAMES
from pypsa_mgplan.io.opendss.circuit import PHASES, TRANSFORMERS, Circuit, Element
from pypsa_mgplan.io.opendss.levels import is_series

Node = tuple[str, int]


class _Link(NamedTuple):
    """Once all of `near` are fed, so is `far`: by their phases, or by the one that its number stands for."""

    near: tuple[Node, ...]
    far: Node
    by_number: bool = False


class PrimaryPhases:
    """Node numbers do not tell: a 120/240 V secondary has nodes 1 and 2, whichever phase feeds its transformer."""

    def __init__(self, circuit: Circuit) -> None:
        self._fed: dict[Node, set[int]] = {}
        self._links: dict[Node, list[_Link]] = defaultdict(list)
        branches = [element for element in circuit.elements if is_series(element) or element.kind in TRANSFORMERS]
        banks = Counter(
            end.bus for e in circuit.of_kind(*TRANSFORMERS) if e.phase_count == 1 for end in e.terminals[1:2]
        )
        for source in circuit.of_kind("vsource"):
            self._fed |= {(source.bus, node): {node} for node in source.terminals[0].phases}
        # An open branch names the phases only of what no closed one reaches.
        for on in (True, False):
            for element in branches:
                for link in _links(element, circuit, banks) if element.on == on else ():
                    for node in link.near:
                        self._links[node].append(link)
            self._spread()
        self._buses = {name: self._of(name, PHASES) for name in circuit.buses}

    def of_bus(self, bus: str) -> str:
        return self._buses[bus]

    def of_element(self, element: Element) -> str:
        return self._of(element.bus, element.terminals[0].phases)

    def _of(self, bus: str, nodes: Iterable[int]) -> str:
        phases = {phase for node in nodes for phase in self._fed.get((bus, node), ())}
        return "".join(PHASE_NAMES[phase - 1] for phase in sorted(phases))

    def _spread(self) -> None:
        queue = deque(self._fed)
        while queue:
            for near, far, by_number in self._links[queue.popleft()]:
                if far not in self._fed and all(node in self._fed for node in near):
                    self._fed[far] = {far[1]} if by_number else set().union(*(self._fed[node] for node in near))
                    queue.append(far)


def _links(element: Element, circuit: Circuit, banks: Counter[str]) -> Iterator[_Link]:
    single_phase = element.kind in TRANSFORMERS and element.phase_count == 1
    for near, far in permutations(element.terminals, 2):
        # A regulator from line to line passes on each of its two conductors, as a line does.
        passing = len(near.phases) == len(far.phases) and (not single_phase or np.ptp(element.numbers("kVs")) == 0)
        if single_phase and not passing:
            # Three of them in delta are a three-phase transformer.
            bank = len(near.phases) == 2 and banks[far.bus] >= 3 and set(PHASES) <= circuit.buses[far.bus].kv.keys()
            winding = tuple((near.bus, node) for node in near.phases)
            yield from (_Link(winding, (far.bus, node), bank) for node in far.phases)
            continue
        three_phase = element.kind in TRANSFORMERS and element.phase_count == 3
        for node0, node1 in zip(near.nodes, far.nodes, strict=True):
            if node0 in PHASES and node1 in PHASES:
                yield _Link(((near.bus, node0),), (far.bus, node1), three_phase)
