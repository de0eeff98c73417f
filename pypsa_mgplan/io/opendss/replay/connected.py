"""A dispatch replayed in the circuit that the network was read from: unbalanced, and with its controls acting."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.loads import Power
from pypsa_mgplan.io.opendss.circuit import _element
from pypsa_mgplan.io.opendss.levels import ROOT3, Level
from pypsa_mgplan.io.opendss.replay.controls import CircuitControls, Positions
from pypsa_mgplan.io.opendss.replay.drive import Drive
from pypsa_mgplan.io.opendss.replay.gauges import Ammeters, Voltmeters, dead_bands
from pypsa_mgplan.io.opendss.replay.sources import Port, Sources, given
from pypsa_mgplan.io.opendss.script import compiled
from pypsa_mgplan.io.opendss.wiring import NEUTRAL, connectable

_REUSE_FACTORISATION = 3  # a tap change then updates the matrix in place
_LARGE = 1000  # nodes, above which tap changes take most of the time
_BLOCK = 32  # steps


class Solved(NamedTuple):
    """One row per step. A step that OpenDSS could not solve is NaN throughout."""

    voltage: np.ndarray  # per unit by node, as loads see it; NaN for a node that is dead
    loading: np.ndarray  # by rated element: the current of its most loaded phase or winding, over its rating
    supply: np.ndarray  # complex MVA into the microgrid at the meter


class CircuitReplay:
    """The circuit of `n.meta["import"]["master"]`, open until `close`. What `n` lacks is left out of the results.

    `source_bus` replaces the circuit's source by a stiff one there. `meter` is a branch and the bus at its microgrid
    end; without it, the supply is what the source gives.
    """

    def __init__(self, n: pypsa.Network, source_bus: str | None = None, meter: tuple[str, str] | None = None) -> None:
        self.n, self.feeder = n, Feeder.of(n)
        self.hunting = 0  # steps of the last `solve` at which the controls, with the plan, never came to rest
        with ExitStack() as stack:
            self.script = stack.enter_context(compiled(Path(n.meta["import"]["master"])))
            self._prepare(source_bus, meter)
            self._open = stack.pop_all()

    def close(self) -> None:
        self._open.close()

    def _prepare(self, source_bus: str | None, meter: tuple[str, str] | None) -> None:
        n, script, dss = self.n, self.script, self.script.dss
        labels = [label.lower() for label in dss.Circuit.AllElementNames()]
        self.controls = CircuitControls(script, labels)
        self.controls.restart()
        self.controls.flow()
        self.voltmeters = Voltmeters(dss, n)
        carrying = {label.lower() for label in dss.PDElements.AllNames()} if dss.PDElements.Count() else set()
        self.elements = {
            label: _element(script, label, False)
            for label in labels
            if label in carrying or label.startswith("vsource.")
        }
        self.ammeters = Ammeters(dss, n, self.feeder, self.elements)
        self.drive, self.sources = Drive(script, n, labels), Sources(script)

        self.grid = [label for label, element in self.elements.items() if element.kind == "vsource" and element.on]
        supplying = [label for label in self.grid if self.network_bus(self.elements[label].bus) in n.buses.index]
        roots = [self.elements[label].bus for label in supplying]
        if source_bus is not None and source_bus not in (f"behind {bus}" for bus in roots):
            self.grid = supplying = self._move_source(source_bus)
            roots = [source_bus]
        self._meter = [(label, slice(None)) for label in supplying]
        if meter is not None and meter[0] not in self.grid:
            self._meter = self._terminals(*meter)

        bands = dead_bands(dss, self.elements, roots) if self.controls.acting else {}
        self.node_names, self.node_bus = self.voltmeters.names, self.voltmeters.bus
        ends = zip(self.voltmeters.near, self.voltmeters.far, strict=True)
        self.node_band = np.array([max(bands.get(near, 0.0), bands.get(far, 0.0)) for near, far in ends])
        self.element_names, self.element_branch = self.ammeters.names, self.ammeters.branch
        self.notes = self.controls.notes + self.drive.notes
        dss.YMatrix.SolverOptions(_REUSE_FACTORISATION)

    def network_bus(self, bus: str) -> str:
        return self.n.meta["import"].get("joined_buses", {}).get(bus, bus)

    def _move_source(self, bus: str) -> list[str]:
        if (wiring := connectable(self.n).get(bus)) is None:
            raise InputError(f"The source is at '{bus}', which is not one live bus of the circuit. Choose another bus.")
        for label in self.grid:
            self.script.edit(label, "enabled=no")
        kv, far = self.n.buses.v_nom[bus], NEUTRAL * wiring.neutral
        volts = 1e3 * kv / ROOT3 * self.n.buses.v_mag_pu_set[bus] * Level(kv, wiring.system).phasors(wiring.nodes)
        if wiring.system == "delta" and len(volts) > 1:  # it has no ground, and gets none from us
            volts, far = volts[:-1] - volts[-1], wiring.nodes[-1]
        return [self.sources.hold(Port(bus, node, far), v) for node, v in zip(wiring.nodes, volts, strict=False)]

    def _terminals(self, branch: str, bus: str) -> list[tuple[str, slice]]:
        """The conductors by which the elements of a branch reach a bus."""
        position, found = self.feeder.names.get_loc(branch), []
        ends = self.feeder.buses[[self.feeder.bus0[position], self.feeder.bus1[position]]]
        for label, number in self.ammeters.branch_of.items():
            element = self.elements[label]
            if number == position or f"{element.name} star" in ends:
                for end, (name, nodes) in enumerate(element.terminals):
                    if self.network_bus(name) == bus:
                        found.append((label, slice(end * len(nodes), (end + 1) * len(nodes))))
        if not found:
            raise InputError(f"No element of the circuit joins '{branch}' to bus '{bus}'. Choose another boundary.")
        return found

    def solve(
        self,
        loads: Power,
        units: pd.DataFrame,
        output: np.ndarray,
        without: np.ndarray | None = None,
        out_of_time: Callable[[], bool] = lambda: False,
        hours: np.ndarray | None = None,
    ) -> tuple[Solved, Solved | None]:
        """Each step with the units' `output` and, if given, with their output `without` the plan; all in complex MVA.

        The plan starts from the taps and capacitors at which the feeder without it came to rest, so the two differ
        only where the plan moves a control. A unit of the circuit that is not among the `units` is off. `hours` of the
        day matter to capacitors that are switched by the clock. Once `out_of_time`, only the first rows come back.
        """
        cases = [output] if without is None else [without, output]
        count, self.hunting = loads.profiles.shape[1], 0
        if hours is None and self.controls.timed:
            note = f"Capacitors that are switched by the clock are replayed as at noon: {listing(self.controls.timed)}."
            self.notes += [note] * (note not in self.notes)
        hours = np.full(count, 12.0) if hours is None else hours
        results = [self._unsolved(count) for _ in cases]
        order, done = self._order(loads), np.zeros(count + 1, bool)
        if count:
            self.drive.follow(
                Power(loads.sizes, loads.profiles[:, order].repeat(len(cases), axis=1)),
                map(self.drive.connection, units["name"], units.bus),
                np.stack([case[:, order] for case in cases], axis=2).reshape(len(units), count * len(cases)),
            )
            self.restart(self.controls.initial)
        hunts = np.zeros(count, bool)
        resting = self.controls.initial
        for turn, step in enumerate(order):
            if out_of_time():
                break
            for case, result in enumerate(results):
                self.drive.go_to(turn * len(cases) + case, hours[step])
                hunts[step] = self._solve_step(result, step)
                if without is not None and not case:
                    resting = self.controls.positions()
            if without is not None:
                self.controls.move(resting)
            done[step] = True
        rows = slice(done.argmin())
        self.hunting = int(hunts[rows].sum())
        solved = [Solved(*(values[rows] for values in result)) for result in results]
        return solved[-1], None if without is None else solved[0]

    def restart(self, positions: Positions) -> None:
        self.controls.reset(positions)
        self.controls.restart()
        self.voltmeters.find_nodes()

    def _unsolved(self, count: int) -> Solved:
        return Solved(
            np.full((count, len(self.node_names)), np.nan, np.float32),
            np.full((count, len(self.element_names)), np.nan, np.float32),
            np.full(count, complex(np.nan, np.nan)),
        )

    def _order(self, loads: Power) -> np.ndarray:
        """On a large circuit, blocks of steps by rising and by falling load in turn, which moves few taps."""
        steps = np.arange(loads.profiles.shape[1])
        if len(self.node_names) <= _LARGE:
            return steps
        return np.lexsort((loads.total().real * (-1) ** (steps // _BLOCK), steps // _BLOCK))

    def _solve_step(self, result: Solved, step: int) -> bool:
        """Fill in the row, and return whether the controls hunt."""
        if (hunts := self._attempt(result, step)) is None:
            with self.drive.thresholds_widened():
                for positions in (self.controls.positions(), self.controls.initial):
                    self.restart(positions)
                    if (hunts := self._attempt(result, step)) is not None:
                        return hunts
            self.restart(self.controls.initial)
        return bool(hunts)

    def _attempt(self, result: Solved, step: int) -> bool | None:
        """None if the power flow does not converge."""
        converged, hunts = self.controls.settle()
        if not converged or not np.isfinite(volts := self.voltmeters.volts()).all():
            return None
        result.voltage[step] = self.voltmeters.per_unit(volts)
        result.loading[step] = self.ammeters.loading(self.ammeters.currents())
        result.supply[step] = sum(given(self.script.dss, *terminal) for terminal in self._meter)
        return hunts
