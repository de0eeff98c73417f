"""Which voltages of a circuit its sources hold, conductor by conductor and winding by winding."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from pypsa_mgplan.io.opendss.circuit import PHASES, TRANSFORMERS, Element
from pypsa_mgplan.io.opendss.replay.gauges import GROUND, node_name


class _Core(NamedTuple):
    """Once the voltages between `needed` nodes of one side are held, so are all those within each side."""

    sides: list[list[str]]
    needed: int


class Energised:
    """Nodes fall into groups, within which every voltage is held by a conductor, a source or a winding."""

    def __init__(self, closed: Iterable[tuple[Element, list[bool]]]) -> None:
        """From the elements in service, each with whether its phases are closed."""
        self._parent: dict[str, str] = {}
        self._cores: list[_Core] = []
        for element, phases in closed:
            if element.kind in TRANSFORMERS:
                self._cores += _cores(element)
            elif len(element.terminals) == 2:
                near, far = element.terminals
                for k, (a, b) in enumerate(zip(near.nodes, far.nodes, strict=True)):
                    if phases[min(k, len(phases) - 1)] and (a in PHASES) == (b in PHASES):
                        self.hold(node_name(near.bus, a), node_name(far.bus, b))

    def _group(self, node: str) -> str:
        parent = self._parent
        while (above := parent.get(node, node)) != node:
            parent[node] = parent.get(above, above)
            node = above
        return node

    def holds(self, near: str, far: str) -> bool:
        return self._group(near) == self._group(far)

    def hold(self, near: str, far: str) -> None:
        self._parent[self._group(near)] = self._group(far)

    def spread(self) -> None:
        """Through the transformers, in either direction."""
        count = None
        while count != (count := len(self._cores)):
            waiting = []
            for core in self._cores:
                if any(max(Counter(map(self._group, side)).values()) >= core.needed for side in core.sides):
                    for first, *others in core.sides:
                        for node in others:
                            self.hold(node, first)
                else:
                    waiting.append(core)
            self._cores = waiting


def _cores(transformer: Element) -> list[_Core]:
    count = transformer.phase_count
    ends = [[node_name(bus, node) for node in nodes] for bus, nodes in transformer.terminals]
    if transformer.kind == "autotrans":
        return [_Core([[end[k], GROUND] for end in ends[:2]], 2) for k in range(count)]
    if count == 1:  # the halves of a centre-tapped winding are one side
        sides: dict[str, list[str]] = defaultdict(list)
        for terminal, end in zip(transformer.terminals, ends, strict=True):
            sides[terminal.bus] += end
        return [_Core([list(dict.fromkeys(side)) for side in sides.values()], 2)]
    delta = [conn == "delta" for conn in transformer.words("Conns")]
    if not any(delta):
        return [_Core([[end[k], end[-1]] for end in ends], 2) for k in range(count)]
    return [_Core([end[:3] if closed else end for end, closed in zip(ends, delta, strict=True)], 3)]
