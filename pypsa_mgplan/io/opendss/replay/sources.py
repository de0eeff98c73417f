"""Stiff voltage sources at the buses of an open circuit, one for each phase."""

from typing import Any, NamedTuple

import numpy as np

from pypsa_mgplan.io.opendss.circuit import _complex, _terminal
from pypsa_mgplan.io.opendss.replay.gauges import node_name
from pypsa_mgplan.io.opendss.script import Script
from pypsa_mgplan.io.opendss.wiring import terminal

_OHMS_PER_KV2 = 1e-5  # a short-circuit power of 100 GVA on each phase


class Port(NamedTuple):
    """Two nodes of a bus, of which the second may be 0, the ground."""

    bus: str
    near: int
    far: int

    @property
    def ends(self) -> tuple[str, str]:
        return node_name(self.bus, self.near), node_name(self.bus, self.far)

    def connection(self, kv: float) -> str:
        return f"phases=1 bus1={terminal(self.bus, (self.near, self.far))} conn=wye kV={kv:.6g}"


def ports_of(dss: Any, label: str) -> list[Port]:
    """The pair of nodes that each phase of a load lies across."""
    dss.Circuit.SetActiveElement(label)
    found = dss.CktElement
    phases = found.NumPhases()
    bus, nodes = _terminal(found.BusNames()[0], phases, found.NumConductors())
    delta = dss.Properties.Value("conn").lower() == "delta"
    return [Port(bus, nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]) for k in range(phases)]


class Sources:
    def __init__(self, script: Script) -> None:
        self._script = script
        self._labels: dict[Port, str] = {}

    def hold(self, port: Port, volts: complex) -> str:
        """Hold this voltage across the port, and return the label of the source that does."""
        dss, kv = self._script.dss, abs(volts) / 1e3
        if port not in self._labels:
            self._labels[port] = f"vsource.{self._script.unused_name('vsource')}"
            near, far = terminal(port.bus, (port.near,)), terminal(port.bus, (port.far,))
            z = f"[0 {_OHMS_PER_KV2 * kv**2:.6g}]"
            dss.Text.Command(f"new {self._labels[port]} phases=1 bus1={near} bus2={far} basekv={kv} z1={z} z0={z}")
        dss.Circuit.SetActiveElement(label := self._labels[port])
        if not dss.CktElement.Enabled():
            dss.CktElement.Enabled(True)
        dss.Vsources.Name(label.partition(".")[2])
        dss.Vsources.PU(kv / dss.Vsources.BasekV())
        dss.Vsources.AngleDeg(float(np.angle(volts, deg=True)))
        return label

    def release(self, port: Port) -> None:
        self._script.dss.Circuit.SetActiveElement(self._labels[port])
        self._script.dss.CktElement.Enabled(False)


def given(dss: Any, label: str, conductors: slice = slice(None)) -> complex:
    """The MVA that flows out of an element through these of its conductors."""
    dss.Circuit.SetActiveElement(label)
    return -complex(_complex(dss.CktElement.Powers())[conductors].sum()) / 1e3
