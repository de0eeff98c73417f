"""Make the loads and units of an open circuit follow given powers.

They follow load shapes, as an edit at each step would rebuild the admittance matrix. A unit is a negative load of
constant power, so that no inverter limit, cut-in or state of charge comes between the dispatch and the circuit.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.loads import Power
from pypsa_mgplan.grid.units import outside_units
from pypsa_mgplan.io.opendss.script import Script
from pypsa_mgplan.io.opendss.wiring import connectable

_UNITS = ("generator.", "pvsystem.", "storage.")
_CONSTANT_POWER = "model=1 vminpu=0.5 vlowpu=0.4 vmaxpu=2"
# The kvar of load models 6 and 7 follows no shape. These have the same dependence on voltage, and it does.
_FOLLOWING = {6: "model=1", 7: "model=8 zipv=[0 0 1 1 0 0 0]"}
_JUMPING = (3, 4)  # load models
_WIDENING = 0.01  # per unit
# OpenDSS takes a shape's nearest point. With two days between points, the clock is free to tell the hour of the day.
_INTERVAL = 48


class Drive:
    def __init__(self, script: Script, n: pypsa.Network, labels: list[str]) -> None:
        self.dss, self._script, self._n = script.dss, script, n
        self.notes: list[str] = []
        self._labels, self._wirings = set(labels), connectable(n)
        self._unit_labels: dict[str, str] = n.meta["import"].get("units", {})
        self.undriven = [name for name in n.loads.index if name in self._labels]  # loads that stand in for these
        self._added: dict[str, str] = {}  # our loads, by connection
        self._shapes: list[str] = []
        self._shapes_in_use = 0
        self.dss.Solution.LoadMult(1.0)
        self.dss.Solution.Year(0)  # the loads have grown already
        self._circuit_loads = self._free_loads()
        self._own_connections = {label: self._take_over(label) for label in labels if label.startswith(_UNITS)}

    def _free_loads(self) -> list[str]:
        """From all that would keep them from following a shape."""
        dss, curved = self.dss, []
        models = {load.Name(): (load.Model(), load.CVRCurve()) for load in dss.Loads}
        for name, (model, curve) in models.items():
            self._script.edit(f"load.{name}", f"status=variable {_FOLLOWING.get(model, '')}")
            if curve:
                dss.Loads.Name(name)
                flat, factors = self._script.unused_name("loadshape"), (dss.Loads.CVRwatts(), dss.Loads.CVRvars())
                dss.Text.Command(f"new loadshape.{flat} npts=1 mult=[{factors[0]}] qmult=[{factors[1]}]")
                self._script.edit(f"load.{name}", f"cvrcurve={flat}")
                curved.append(name)
        if curved:
            self.notes.append(f"CVR curves are not replayed, so these loads keep their factors: {listing(curved)}.")
        return list(models)

    def _take_over(self, label: str) -> str:
        """Disable a unit of the circuit, and return its connection."""
        dss = self.dss
        dss.Circuit.SetActiveElement(label)
        phases, bus, conn, kv = (dss.Properties.Value(name) for name in ("phases", "bus1", "conn", "kv"))
        dss.CktElement.Enabled(False)
        return f'phases={phases} bus1="{bus}" conn={conn} kV={kv}'

    def connection(self, name: str, bus: str) -> str:
        """A unit of the circuit keeps its own terminals. Any other is on all phases of its bus."""
        if name in self._unit_labels:
            return self._own_connections[self._unit_labels[name]]
        return self._on_bus(name, bus)

    def _on_bus(self, name: str, bus: str) -> str:
        if bus not in self._wirings:
            raise InputError(f"'{name}' is at '{bus}', which is not one live bus of the circuit. Choose another bus.")
        return self._wirings[bus].connection(bus, self._n.buses.v_nom[bus])

    def injector(self, connection: str) -> str:
        """The name of our constant-power load at these terminals."""
        if connection not in self._added:
            self._added[connection] = name = self._script.unused_name("load")
            self.dss.Text.Command(f"new load.{name} {connection} {_CONSTANT_POWER} kW=0 kvar=0")
        return self._added[connection]

    def load_names(self) -> list[str | None]:
        """The circuit's load for each of the network's; None if that stands in for an element of another kind."""
        own, units = set(self._circuit_loads), outside_units(self._n)

        def added(name: str, bus: str) -> str:
            return self.injector(self.connection(units[name], bus) if name in units else self._on_bus(name, bus))

        return [
            name if name in own else None if name in self._labels else added(name, bus)
            for name, bus in self._n.loads.bus.items()
        ]

    def follow(self, loads: Power, connections: Iterable[str], output: np.ndarray) -> None:
        """Give each load its shape, with a point for each step. What is in neither `loads` nor `output` is at 0."""
        targets = [*self.load_names(), *map(self.injector, connections)]
        names = pd.Index([*self._circuit_loads, *self._added.values()])
        rows = names.get_indexer(targets)
        columns = np.flatnonzero(rows >= 0)
        summing = sparse.csr_array((np.ones(len(columns)), (rows[columns], columns)), (len(names), len(targets)))
        # The admittance matrix is built at a first point, with the mean load, from which any step converges well.
        count = loads.sizes.shape[0]
        typical = Power(loads.sizes, np.column_stack([loads.profiles.mean(axis=1), loads.profiles]))
        given = Power.of(np.column_stack([np.zeros(len(output)), -output]))
        self._set_shapes(names, typical.summed(summing[:, :count]) + given.summed(summing[:, count:]))
        self.go_to(-1)

    def go_to(self, step: int, hour_of_day: float = 12.0) -> None:
        self.dss.Solution.DblHour(_INTERVAL * (step + 2) + hour_of_day)

    def steer(self, connection: str) -> Callable[[complex], None]:
        """A function that sets the MVA given at these terminals, until the next `follow`."""
        number = self._shapes_in_use
        self._shapes_in_use += 1

        def give(mva: complex) -> None:
            self._shape(number, -np.array([[mva.real], [mva.imag]]))

        give(0j)
        self._script.edit(f"load.{self.injector(connection)}", f"yearly={self._shapes[number]} kW=1000 kvar=1000")
        return give

    @contextmanager
    def thresholds_widened(self) -> Iterator[None]:
        """Some load models jump at `vminpu` and `vmaxpu`, where they become impedances. A large load right at such a
        threshold flips at each iteration. With the threshold a little further out, it stays on its own model.
        """
        limits = {load.Name(): (load.Vminpu(), load.Vmaxpu()) for load in self.dss.Loads if load.Model() in _JUMPING}

        def widen(by: float) -> None:
            for name, (low, high) in limits.items():
                self._script.edit(f"load.{name}", f"vminpu={max(low - by, 0)} vmaxpu={high + by}")

        widen(_WIDENING)
        try:
            yield
        finally:
            widen(0.0)

    def _set_shapes(self, names: pd.Index, power: Power) -> None:
        """Loads in proportion to one another share a shape."""
        sizes, shapes = power.sizes, dict[bytes, str]()
        sizes.sum_duplicates()
        for row, name in enumerate(names):
            entries = slice(sizes.indptr[row], sizes.indptr[row + 1])
            columns, parts = sizes.indices[entries], (sizes.data[entries].real, sizes.data[entries].imag)
            mw, mvar = (part[np.abs(part).argmax()] if len(part) else 0.0 for part in parts)
            weights = np.array([parts[0] / (mw or 1), parts[1] / (mvar or 1)])
            if (key := columns.tobytes() + weights.round(12).tobytes()) not in shapes:
                shapes[key] = self._shape(len(shapes), weights @ power.profiles[columns])
            self._script.edit(f"load.{name}", f"yearly={shapes[key]} kW={1e3 * mw:.12g} kvar={1e3 * mvar:.12g}")
        self._shapes_in_use = len(shapes)

    def _shape(self, number: int, multipliers: np.ndarray) -> str:
        shape = self.dss.LoadShape
        if number == len(self._shapes):
            self._shapes.append(self._script.unused_name("loadshape"))
            self.dss.Text.Command(f"new loadshape.{self._shapes[-1]} interval={_INTERVAL}")
        shape.Name(self._shapes[number])
        shape.Npts(multipliers.shape[1])
        shape.PMult(multipliers[0])
        shape.QMult(multipliers[1])
        return self._shapes[number]
