"""The voltages and loadings of an open circuit, by the buses and branches of the network that was read from it."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.io.opendss.circuit import PHASES, TRANSFORMERS, Element, _complex
from pypsa_mgplan.io.opendss.levels import ROOT3, is_series
from pypsa_mgplan.io.opendss.wiring import NEUTRAL, wirings

GROUND = "ground"


def node_name(bus: str, node: int) -> str:
    return f"{bus}.{node}" if node else GROUND


class Voltmeters:
    """One for each phase of each bus, across what its loads see: `Level.magnitudes`, for the whole circuit at once."""

    def __init__(self, dss: Any, n: pypsa.Network) -> None:
        self._dss, self._arrays = dss, dss.to_dss_python().ActiveCircuit
        self.order = pd.Index([*dss.Circuit.AllNodeNames(), GROUND])
        volts = dict(zip(self.order, self.volts(), strict=True))
        joined, wiring = n.meta["import"].get("joined_buses", {}), wirings(n)
        by_bus: dict[str, dict[int, str]] = defaultdict(dict)
        for name in self.order[:-1]:
            bus, _, number = name.rpartition(".")
            by_bus[joined.get(bus, bus)][int(number)] = name

        rows = []
        for position, (bus, kv) in enumerate(n.buses.v_nom.items()):
            if bus not in wiring:
                continue
            nodes, (system, live, _) = by_bus[bus], wiring[bus]
            numbers = [number for number in PHASES if number in nodes]
            pairs, base = [(number, NEUTRAL) for number in numbers], kv / ROOT3
            legs = [volts[nodes[number]] for number in numbers]
            if system == "delta" and len(numbers) > 1:
                pairs, base = [pair for pair in ((1, 2), (2, 3), (3, 1)) if set(pair) <= set(numbers)], kv
            elif system == "split" and len(legs) == 2 and abs(sum(legs)) > abs(legs[0] - legs[1]) / 10:  # no centre tap
                pairs, base = [(numbers[0], numbers[1])], 2 * base
            for near, far in pairs:
                name = nodes[near] if far == NEUTRAL else f"{nodes[near]}.{far}"
                rows.append(
                    (name, position, nodes[near], nodes.get(far, GROUND), 1e3 * base if near in live else np.nan)
                )
        table = pd.DataFrame(rows, columns=["name", "bus", "near", "far", "base"])
        self.names, self.near, self.far = (table[column].to_numpy(object) for column in ("name", "near", "far"))
        self.bus, self.base = table.bus.to_numpy(int), table.base.to_numpy(float)
        self.find_nodes()

    def find_nodes(self) -> None:
        """OpenDSS numbers its nodes anew when an element is added, enabled or disabled."""
        self.order = pd.Index([*self._dss.Circuit.AllNodeNames(), GROUND])
        self._ends = self.order.get_indexer(self.near), self.order.get_indexer(self.far)

    def volts(self) -> np.ndarray:
        """By node in `order`. The last is the ground, which also stands for a node that is gone."""
        return np.concatenate([_complex(self._arrays.AllBusVolts), [0]])

    def per_unit(self, volts: np.ndarray) -> np.ndarray:
        return np.abs(volts[..., self._ends[0]] - volts[..., self._ends[1]]) / self.base


class Ammeters:
    """One for each phase at each end of the lines and transformers that have a rating."""

    def __init__(self, dss: Any, n: pypsa.Network, feeder: Feeder, elements: dict[str, Element]) -> None:
        self._arrays = dss.to_dss_python().ActiveCircuit.PDElements
        renamed = n.meta["import"].get("branches", {})
        position = {name: k for k, name in enumerate(feeder.names)}
        self.branch_of = {
            label: position[name]
            for label, element in elements.items()
            if (is_series(element) or element.kind in TRANSFORMERS)
            and (name := renamed.get(label, element.name)) in position
        }
        labels = [label.lower() for label in dss.PDElements.AllNames()] if dss.PDElements.Count() else []
        names, starts, conductors, amperes, first = [], [], list[int](), list[float](), 0
        for label in labels:
            element = elements[label]
            size = len(element.terminals[0].nodes)
            if label in self.branch_of and (ratings := _rated_amperes(element)).all():
                names.append(label)
                starts.append(len(conductors))
                for end, rating in enumerate(ratings):
                    conductors += range(first + end * size, first + end * size + element.phase_count)
                    amperes += [rating] * element.phase_count
            first += size * len(element.terminals)
        self.names = np.array(names, object)
        self.branch = np.array([self.branch_of[label] for label in names], int)
        self._starts, self._conductors, self._amperes = np.array(starts, int), np.array(conductors), np.array(amperes)

    def currents(self) -> np.ndarray:
        return _complex(self._arrays.AllCurrents)[self._conductors] if len(self.names) else np.zeros(0)

    def loading(self, currents: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(np.abs(currents) / self._amperes, self._starts, axis=-1)


def _rated_amperes(element: Element) -> np.ndarray:
    """By terminal; 0 if unrated."""
    if element.kind not in TRANSFORMERS:
        return np.full(len(element.terminals), element.amperes)
    kv = element.numbers("kVs") / (ROOT3 if element.phase_count > 1 else 1)
    return element.permitted_loading * element.numbers("kVAs") / element.phase_count / kv


def dead_bands(dss: Any, elements: dict[str, Element], sources: list[str]) -> dict[str, float]:
    """By node that the `sources` buses feed: the band, per unit, of the last regulator on the way to it."""
    bands = {}
    for control in dss.RegControls:
        label = f"transformer.{control.Transformer().lower()}"
        if label in elements and control.MaxTapChange():
            element, winding = elements[label], control.Winding() - 1
            wye = element.phase_count > 1 and element.words("Conns")[winding] != "delta"
            volts = 1e3 * element.numbers("kVs")[winding] / (ROOT3 if wye else 1)
            bands[label] = control.ForwardBand() * control.PTRatio() / volts
    links = defaultdict(list)
    for label, element in elements.items():
        if element.on and (is_series(element) or element.kind in TRANSFORMERS):
            ends = [[f"{bus}.{node}" for node in nodes if node in PHASES] for bus, nodes in element.terminals]
            coupled = element.kind in TRANSFORMERS and element.phase_count == 1
            for far in ends[1:]:
                for a, b in [(a, b) for a in ends[0] for b in far] if coupled else zip(ends[0], far, strict=False):
                    links[a].append((b, label))
                    links[b].append((a, label))
    found = {f"{bus}.{node}": 0.0 for bus in sources for node in PHASES}
    queue = list(found)
    for node in queue:
        for other, label in links[node]:
            if other not in found:
                found[other] = bands.get(label, found[node])
                queue.append(other)
    return found
