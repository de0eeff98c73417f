"""An island solved in the circuit that the network was read from, phase by phase.

Grid-forming units hold each phase that has critical load, at the voltage that centres the island in its limits. The
other units serve the nearest load, and then take over what the sources have no room for.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import dijkstra

from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.feeder import phase_matrix
from pypsa_mgplan.grid.islands.redispatch import IslandReadings, redispatch
from pypsa_mgplan.grid.loads import Power
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.io.opendss.replay.energised import Energised
from pypsa_mgplan.io.opendss.replay.sources import Port, given, ports_of
from pypsa_mgplan.io.opendss.replay.switching import at_neutral, disabled, islanded

_ROUNDS = 6
_TOLERANCE = 1e-6  # of the power flow, per unit; a source's power is a small difference of large ones
_SETTLED = 1e-4  # per unit
_PER_POWER, _PER_LOADING = 10, 0.05  # how bad a shortfall and an overload are, against 1 for a per unit of voltage


class IslandState(NamedTuple):
    """If not `solved`, the figures are NaN. Without a source, it is solved and its loads are at 0."""

    solved: bool
    sources: list[str]  # the units that hold the voltage
    source_v_pu: float = np.nan
    v_min_pu: float = np.nan  # over the phases that a source holds
    v_min_node: str = ""
    v_max_pu: float = np.nan
    v_max_node: str = ""
    load_v_pu: float = np.nan  # the lowest across any phase of a critical load; about 0 on a dead phase
    load: str = ""
    loading: float = np.nan
    element: str = ""
    short_mw: tuple[float, ...] = (np.nan,) * 3  # on phases a, b and c: by how much the units' limits are passed
    short_mvar: tuple[float, ...] = (np.nan,) * 3  # positive where they must give more, negative where absorb more


@dataclass
class _Unit:
    name: str
    bus: int
    ports: list[Port]
    primary: np.ndarray  # whether it is on a, b and c
    limit: complex  # MW and Mvar of each of its phases
    mixing: np.ndarray  # from the power at its ports to that of its phases
    held: list[Port] = field(default_factory=list)  # the ports at which it is a source

    @property
    def port_limit(self) -> complex:
        """In delta, a port draws on two phases."""
        return self.limit * np.count_nonzero(self.mixing[:, 0])

    @property
    def on_primary(self) -> np.ndarray:
        """By phase of its own: its share on a, b and c."""
        if len(self.mixing) == self.primary.sum():
            return np.eye(3)[self.primary]
        return np.tile(self.primary / self.primary.sum(), (len(self.mixing), 1))


class Islands:
    """Solves islands in the circuit of a replay, and leaves that as it was."""

    def __init__(self, replay: CircuitReplay) -> None:
        self._replay, self._dss = replay, replay.script.dss
        # Without load, the circuit shows the angle and the nominal voltage between any two nodes of a bus.
        meters = replay.voltmeters
        with at_neutral(replay):
            self._set_loads(np.zeros(len(replay.n.loads), complex))
            self._restart()
            replay.controls.flow()
            volts = meters.volts()
        level = pd.Series(meters.per_unit(volts)).groupby(replay.n.buses.index[meters.bus].to_numpy()).mean()
        self._no_load, self._level = dict(zip(meters.order, volts, strict=True)), level.to_dict()

    def solve(
        self,
        buses: Sequence[str],
        opened: Sequence[str],
        closed: Sequence[str],
        loads: np.ndarray,
        units: pd.DataFrame,
        voltage_limits: tuple[float, float],
        watched: np.ndarray | bool = True,
    ) -> IslandState:
        """The island of these `buses`, formed by the loss of the grid and by the branches `opened` and `closed`.

        `loads` is complex MVA by row of `n.loads`, 0 where shed. `units` has `name`, `bus`, `grid_forming`, and the
        `p_max` and `q_max` of the whole unit; each of its phases has an equal share of these. Loads and units at other
        buses are off, as are capacitors, and regulators are at their neutral taps. Voltage limits hold at the buses
        that are `watched`.
        """
        replay, dss = self._replay, self._dss
        inside, names = replay.feeder.buses.isin(buses), set(buses)
        loads = np.where(replay.n.loads.bus.isin(buses), loads, 0)
        units = units[units.bus.isin(buses) & ((units.p_max > 0) | (units.q_max > 0))]
        to_open, to_close = self._labels(opened), self._labels(closed)
        with ExitStack() as stack:
            stack.enter_context(at_neutral(replay))
            stack.enter_context(islanded(replay, to_open, to_close))
            for label in replay.drive.undriven:
                stack.enter_context(disabled(dss, label))
            stack.callback(dss.Solution.Convergence, dss.Solution.Convergence())
            dss.Solution.Convergence(_TOLERANCE)

            energised = Energised(
                (element, [True] if label in to_close else element.closed)
                for label, element in replay.elements.items()
                if (element.on or label in to_close) and label not in to_open and element.kind != "vsource"
                if replay.network_bus(element.bus) in names
            )
            members = [self._unit(row) for _, row in units.iterrows()]
            critical = self._set_loads(loads)
            forming = [
                unit for unit, forms in zip(members, units.grid_forming, strict=True) if forms and unit.limit.real
            ]
            self._choose_sources(forming, critical, energised)
            if not any(unit.held for unit in members):
                dead = replay.n.loads.index[next(iter(critical))] if critical else ""
                return IslandState(True, [], load_v_pu=0.0, load=dead, short_mw=(0.0,) * 3, short_mvar=(0.0,) * 3)
            for unit in members:
                for port in unit.held:
                    replay.sources.hold(port, self._nominal(port))
                    stack.callback(replay.sources.release, port)
            in_service = (replay.feeder.closed | replay.feeder.names.isin(closed)) & ~replay.feeder.names.isin(opened)
            first = self._nearest_first(members, loads, in_service)
            return self._operate(
                members, first, critical, energised, inside & watched, np.abs(loads).sum(), voltage_limits
            )

    def _labels(self, branches: Sequence[str]) -> list[str]:
        wanted = {self._replay.feeder.names.get_loc(name) for name in branches}
        return [label for label, branch in self._replay.ammeters.branch_of.items() if branch in wanted]

    def _restart(self) -> None:
        self._replay.controls.restart()
        self._replay.voltmeters.find_nodes()
        self._dss.Solution.InitSnap()

    def _set_loads(self, loads: np.ndarray) -> dict[int, list[Port]]:
        """Returns the ports of each load that draws power, by its row."""
        drive, table = self._replay.drive, self._replay.n.loads
        names, rows = drive.load_names(), np.flatnonzero(loads).tolist()
        stand_ins = {row: drive.connection("", table.bus.iloc[row]) for row in rows if names[row] is None}
        drawn = Power(sparse.csr_array(loads[:, None]), np.ones((1, 1)))
        drive.follow(drawn, stand_ins.values(), -loads[list(stand_ins), None])
        drive.go_to(0)
        return {row: ports_of(self._dss, f"load.{names[row] or drive.injector(stand_ins[row])}") for row in rows}

    def _nominal(self, port: Port) -> complex:
        """The volts across a port at 1 pu."""
        near, far = (self._no_load.get(node, 0j) for node in port.ends)
        return (near - far) / self._level[self._replay.network_bus(port.bus)]

    def _primary(self, bus: str, phases: object) -> np.ndarray:
        feeder = self._replay.feeder
        if isinstance(phases, str) and phases:
            return phase_matrix(pd.Series([phases]))[0]
        return np.ones(3, bool) if feeder.phases is None else feeder.phases[feeder.buses.get_loc(bus)]

    def _unit(self, row: pd.Series) -> _Unit:
        drive = self._replay.drive
        ports = ports_of(self._dss, f"load.{drive.injector(drive.connection(row['name'], row.bus))}")
        mixing = np.eye(len(ports), dtype=complex)
        if len(ports) == 3 and ports[0].far == ports[1].near:  # in delta, a phase's power is that of its line current
            across = np.array([self._nominal(port) for port in ports])
            to_neutral = (across - np.roll(across, 1)) / 3
            mixing = to_neutral[:, None] * (mixing - np.roll(mixing, 1, axis=0)) / across
        bus, limit = self._replay.feeder.buses.get_loc(row.bus), complex(row.p_max, row.q_max) / len(ports)
        return _Unit(row["name"], bus, ports, self._primary(row.bus, row.get("phases")), limit, mixing)

    def _choose_sources(self, forming: list[_Unit], critical: dict[int, list[Port]], energised: Energised) -> None:
        """Those with the most phases first, then the largest, until every critical load is energised."""
        table, phases = self._replay.n.loads, attribute(self._replay.n, "Load", "phases")
        primary = {row: self._primary(table.bus.iloc[row], phases.iloc[row]) for row in critical}
        for unit in sorted(forming, key=lambda unit: (-unit.primary.sum(), -unit.limit.real * len(unit.mixing))):
            dead = [row for row, ports in critical.items() if not all(energised.holds(*port.ends) for port in ports)]
            if not any((primary[row] & unit.primary).any() for row in dead):
                continue
            for port in unit.ports:
                if not energised.holds(*port.ends):
                    energised.hold(*port.ends)
                    unit.held.append(port)
            energised.spread()
            # Across both legs of a split-phase bus, and cut off from its transformer, it makes the centre tap too.
            whole, leg = unit.ports[0], unit.ports[0]._replace(far=0)
            centred = abs(2 * self._nominal(leg) - self._nominal(whole)) < abs(self._nominal(whole)) / 10
            if unit.held == [whole] and len(unit.ports) == 1 and centred and not energised.holds(*leg.ends):
                energised.hold(*leg.ends)
                unit.ports, unit.held, unit.mixing = [whole, leg], [whole, leg], np.ones((1, 2), complex)

    def _nearest_first(self, units: list[_Unit], loads: np.ndarray, in_service: np.ndarray) -> np.ndarray:
        """The MVA at each port, if the loads on each phase take from the nearest units that have room."""
        feeder, table = self._replay.feeder, self._replay.n.loads
        rows, phases = np.flatnonzero(loads), attribute(self._replay.n, "Load", "phases")
        ends = feeder.bus0[in_service], feeder.bus1[in_service]
        graph = sparse.csr_array((np.abs(feeder.impedance[in_service]), ends), shape=(len(feeder.buses),) * 2)
        distance = dijkstra(graph, directed=False, indices=[unit.bus for unit in units])
        distance = distance[:, feeder.buses.get_indexer(table.bus.iloc[rows])]
        on = np.array([self._primary(table.bus.iloc[row], phases.iloc[row]) for row in rows])
        needed = loads[rows, None] * on / on.sum(axis=1, keepdims=True)
        limits = np.array([unit.limit * unit.on_primary.sum(axis=0) for unit in units])
        taken = np.zeros(limits.shape, complex)
        for part, sign in ((np.real, 0), (np.imag, -1)):
            left, given_, most = part(needed).copy(), part(taken), part(limits)
            for unit, load in zip(*np.unravel_index(distance.argsort(None, "stable"), distance.shape), strict=True):
                served = left[load].clip(sign * most[unit] - given_[unit], most[unit] - given_[unit])
                given_[unit] += served
                left[load] -= served
        at_ports = []
        for unit, by_phase in zip(units, taken, strict=True):
            shares = np.abs(unit.mixing).T @ unit.on_primary
            at_ports.append(shares / shares.sum(axis=0).clip(1e-9) @ by_phase)
        return np.concatenate(at_ports)

    def _operate(
        self,
        units: list[_Unit],
        first: np.ndarray,
        critical: dict[int, list[Port]],
        energised: Energised,
        inside: np.ndarray,
        load: float,
        voltage_limits: tuple[float, float],
    ) -> IslandState:
        replay, meters, feeder = self._replay, self._replay.voltmeters, self._replay.feeder
        ports = [(unit, port) for unit in units for port in unit.ports]
        held = {k: port for k, (unit, port) in enumerate(ports) if port in unit.held}
        free = [k for k, (_, port) in enumerate(ports) if k not in held and energised.holds(*port.ends)]
        # Two units may share a port, and so the load that stands for them.
        steered: dict[Port, Callable[[complex], None]] = {
            port: replay.drive.steer(port.connection(abs(self._nominal(port)) / 1e3))
            for port in dict.fromkeys(ports[k][1] for k in free)
        }
        nodes = np.flatnonzero(inside[meters.bus] & np.isfinite(meters.base))
        nodes = nodes[[energised.holds(meters.near[k], meters.far[k]) for k in nodes]]
        elements = np.flatnonzero((inside[feeder.bus0] & inside[feeder.bus1])[replay.element_branch])
        mixing = block_diag(*(unit.mixing for unit in units))
        limits = np.concatenate([[unit.limit] * len(unit.mixing) for unit in units])
        capacity = np.concatenate([limits.real, limits.imag])
        most = np.array([ports[k][0].port_limit for k in free], complex)
        bounds = np.array([[*0 * most.real, *-most.imag], [*most.real, *most.imag]])
        set_points = np.concatenate([first[free].real, first[free].imag]).clip(*bounds)
        low, high = voltage_limits
        labels: dict[int, str] = {}

        def solve(set_points: np.ndarray) -> IslandReadings | None:
            power = np.zeros(len(ports), complex)
            power[free] = set_points[: len(free)] + 1j * set_points[len(free) :]
            for port, give in steered.items():
                give(sum(power[k] for k in free if ports[k][1] == port))
            self._dss.Solution.InitSnap()
            if not replay.controls.flow() or not np.isfinite(volts := meters.volts()).all():
                self._restart()
                return None
            power[list(held)] = [given(self._dss, labels[k]) for k in held]
            by_phase, loading = mixing @ power, replay.ammeters.loading(replay.ammeters.currents())
            return IslandReadings(
                np.concatenate([by_phase.real, by_phase.imag]), meters.per_unit(volts)[nodes], loading[elements]
            )

        def centred(set_points: np.ndarray, level: float) -> tuple[IslandReadings | None, float]:
            """The flow with the sources at the `level` that centres the island in its limits."""
            for turn in range(_ROUNDS):
                labels.update({k: replay.sources.hold(port, level * self._nominal(port)) for k, port in held.items()})
                if (flow := solve(set_points)) is None:
                    break
                off_centre = (low + high - flow.voltage.min() - flow.voltage.max()) / 2
                better = float(np.clip(level + off_centre, low, high))
                if abs(better - level) < _SETTLED or turn == _ROUNDS - 1:
                    break
                level = better
            return flow, level

        self._restart()
        sources = [unit.name for unit in units if unit.held]
        on_primary = np.vstack([unit.on_primary for unit in units])
        best, least, level = IslandState(False, sources), np.inf, (low + high) / 2
        for _ in range(_ROUNDS):
            flow, level = centred(set_points, level)
            if flow is None:
                break
            over = np.sign(flow.power) * (np.abs(flow.power) - capacity).clip(0)
            beyond = max(low - flow.voltage.min(), flow.voltage.max() - high, 0)
            overload = max(flow.loading.max(initial=0.0) - 1, 0)
            if (violation := _PER_POWER * np.abs(over).sum() / load + beyond + _PER_LOADING * overload) < least:
                short_mw, short_mvar = over.reshape(2, -1) @ on_primary
                least, lowest, highest = violation, flow.voltage.argmin(), flow.voltage.argmax()
                best = IslandState(
                    True,
                    sources,
                    level,
                    float(flow.voltage[lowest]),
                    meters.names[nodes[lowest]],
                    float(flow.voltage[highest]),
                    meters.names[nodes[highest]],
                    *self._weakest_load(critical),
                    float(flow.loading.max(initial=0.0)),
                    str(replay.element_names[elements[flow.loading.argmax()]]) if len(elements) else "",
                    tuple(np.abs(short_mw).tolist()),
                    tuple(short_mvar.tolist()),
                )
            if not violation or not free:
                break
            moved = redispatch(solve, flow, set_points, bounds, capacity, voltage_limits, load)
            if np.abs(moved - set_points).max() < _TOLERANCE * load:
                break
            set_points = moved
        return best

    def _weakest_load(self, critical: dict[int, list[Port]]) -> tuple[float, str]:
        meters, found = self._replay.voltmeters, []
        volts = meters.volts()
        for row, ports in critical.items():
            for port in ports:
                near, far = volts[meters.order.get_indexer(port.ends)]
                # A phase that is dead with the grid too has next to no nominal voltage.
                nominal = max(
                    abs(self._nominal(port)), 250 * self._replay.n.buses.v_nom[self._replay.network_bus(port.bus)]
                )
                found.append((float(abs(near - far) / nominal), self._replay.n.loads.index[row]))
        return min(found)
