"""How a new element is connected to a bus of the circuit that a network was read from."""

import re
from math import sqrt
from typing import NamedTuple

import pypsa

NEUTRAL = 4


class Wiring(NamedTuple):
    system: str = "wye"  # or delta, or split
    nodes: tuple[int, ...] = (1, 2, 3)  # the live ones
    neutral: bool = False  # whether it has a node of its own, and is not the ground

    def connection(self, bus: str, kv: float) -> str:
        """Of a unit on all phases. OpenDSS wants the voltage across a single-phase one, and else the line voltage."""
        phases, conn, nodes = len(self.nodes), "delta", self.nodes
        if self.system == "wye" or phases == 1:
            conn, kv = "wye", kv / sqrt(3) if phases == 1 else kv
            nodes += (NEUTRAL,) * self.neutral
        elif phases == 2:
            phases, kv = 1, 2 * kv / sqrt(3) if self.system == "split" else kv
        return f"phases={phases} bus1={terminal(bus, nodes)} conn={conn} kV={kv:.6g}"


def wirings(n: pypsa.Network) -> dict[str, Wiring]:
    """By bus that is live in the circuit. Empty if the network did not come from OpenDSS."""
    found: dict[str, Wiring] = {}
    for key, buses in n.meta.get("import", {}).get("wiring", {}).items():
        system, *numbers = key.split(".")
        nodes = tuple(int(node) for node in numbers if int(node) != NEUTRAL)
        found |= dict.fromkeys(buses, Wiring(system, nodes, len(nodes) < len(numbers)))
    return found


def connectable(n: pypsa.Network) -> dict[str, Wiring]:
    """The buses that can take a unit: not one that the reader added, nor one that it joined from several."""
    joined = set(n.meta.get("import", {}).get("joined_buses", {}).values())
    return {bus: wiring for bus, wiring in wirings(n).items() if bus not in joined}


def terminal(bus: str, nodes: tuple[int, ...]) -> str:
    text = ".".join([re.sub(r'["\x00-\x1f]', "_", bus), *map(str, nodes)])
    return text if bus == harmless(bus) else f'"{text}"'


def harmless(name: str) -> str:
    """Without anything that OpenDSS would take for a separator, a quote, a comment or a variable."""
    return re.sub(r"[^\w#$%&*+:;<>?^|~/\\-]|/(?=[/*])", "_", name)
