"""A feeder in power-grid-model, solved for a batch of states with their taps and capacitors at given positions."""

from typing import NamedTuple

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from pypsa_mgplan.grid.controls import Readings
from pypsa_mgplan.grid.feeder import Feeder

# With every node at 1 kV, an ohm is one per unit on 1 MVA, and a current in amperes converts as follows.
_VOLTS, _WATTS = 1e3, 1e6
_AMPERES = _WATTS / (np.sqrt(3) * _VOLTS)
_LEAST_IMPEDANCE = 1e-7  # a perfect switch would make the equations singular
# The library cannot update a generic branch's ratio, and a transformer's only by whole taps, of which it has 255.
# So a regulator's branch lies behind two ideal transformers, a coarse and a fine one.
_TAPS = 120
_IDEAL_TRANSFORMER = {
    "from_status": 1, "to_status": 1, "u1": _VOLTS, "u2": _VOLTS, "sn": _WATTS, "uk": _LEAST_IMPEDANCE,
    "pk": 0.0, "i0": 0.0, "p0": 0.0, "winding_from": 1, "winding_to": 1, "clock": 0,
    "tap_side": 0, "tap_pos": 0, "tap_nom": 0, "tap_min": -_TAPS, "tap_max": _TAPS,
}  # fmt: skip


class AcFlow(NamedTuple):
    """One row per state. A state that did not converge is NaN throughout, and so is a bus without supply."""

    voltage: np.ndarray  # per unit, by bus
    loading: np.ndarray  # current over rated current, by branch
    supply: np.ndarray  # complex MVA, by source
    p0: np.ndarray  # MW into each branch at its bus0
    p1: np.ndarray
    tap: np.ndarray  # by entry of `Feeder.regulators`
    steps_on: np.ndarray  # by entry of `Feeder.capacitors`

    @property
    def converged(self) -> np.ndarray:
        return np.isfinite(self.supply).all(axis=1)


class States(NamedTuple):
    injection: np.ndarray
    source_voltage: np.ndarray | None = None
    closed: np.ndarray | None = None

    def at(self, rows: np.ndarray | slice) -> "States":
        given = (None if array is None else array[rows] for array in self[1:])
        return States(self.injection[rows], *given)


class AcSolver:
    """Only the `loaded` buses may have an injection, and only if `controlled` may the positions differ."""

    def __init__(self, feeder: Feeder, loaded: np.ndarray, controlled: bool, base_mva: float = 1.0) -> None:
        regulators, capacitors = feeder.regulators, feeder.capacitors
        self._feeder, self._loaded, self._controlled, self._base = feeder, loaded, controlled, base_mva
        self.stored = np.concatenate([feeder.tap[regulators.branch], capacitors.steps_on])
        self._tapped = regulators.branch if controlled else regulators.branch[:0]
        self._switched = capacitors.bus if controlled else capacitors.bus[:0]
        self._shunted = np.union1d(np.flatnonzero(feeder.shunt), self._switched)
        reach = np.array([regulators.tap_min, regulators.tap_max]) / feeder.tap[regulators.branch] - 1
        self._coarse = np.abs(reach).max(initial=0.1) / _TAPS
        self._model = PowerGridModel(self._input_data())

    def solve(self, states: States, positions: np.ndarray) -> tuple[AcFlow, Readings]:
        feeder, count = self._feeder, len(self._feeder.regulators.branch)
        per_mw, flows = (
            _WATTS / self._base,
            ["i_from", "i_to", "p_from", "p_to", *(["q_from", "q_to"] if self._controlled else [])],
        )
        output = self._model.calculate_power_flow(
            update_data=self._update_data(states, positions),
            output_component_types={"node": ["u_pu", "energized"], "source": ["p", "q"], "generic_branch": flows},
            continue_on_batch_error=True,
            max_iterations=40,
        )
        nodes, sources = output["node"], output["source"]
        voltage = np.where(nodes["energized"] == 1, nodes["u_pu"], np.nan)[:, : len(feeder.buses)]
        branches = (
            output["generic_branch"] if len(feeder.names) else {name: np.zeros((len(voltage), 0)) for name in flows}
        )
        tap, steps_on = positions[:, :count].copy(), positions[:, count:].copy()
        if len(self._tapped):
            branches["i_from"][:, self._tapped] *= feeder.tap[self._tapped] / tap
        loading = np.maximum(branches["i_from"], branches["i_to"]) / (_AMPERES * feeder.rating / self._base)
        supply = (sources["p"] + 1j * sources["q"]) / per_mw
        flow = AcFlow(voltage, loading, supply, branches["p_from"] / per_mw, branches["p_to"] / per_mw, tap, steps_on)
        readings = self._readings(voltage, branches) if self._controlled else Readings(tap[:, :0], tap[:, :0])
        if self._model.batch_error is not None:
            # The library leaves arbitrary numbers in a failed state.
            for array in (*flow, *readings):
                array[self._model.batch_error.failed_scenarios] = np.nan
        return flow, readings

    def _readings(self, voltage: np.ndarray, branches: dict[str, np.ndarray]) -> Readings:
        feeder, regulators, capacitors = self._feeder, self._feeder.regulators, self._feeder.capacitors
        bus = np.concatenate([regulators.bus, capacitors.control_bus])
        measured = np.concatenate([regulators.branch, capacitors.control_branch])
        columns = np.flatnonzero(measured >= 0)
        branch = measured[columns]
        into0, into1 = (
            branches[f"p_{end}"][:, branch] + 1j * branches[f"q_{end}"][:, branch] for end in ("from", "to")
        )
        into1[:, : len(regulators.bus)] *= -1  # a regulator counts from bus0 to bus1 at either end
        power = np.zeros((len(voltage), len(bus)), complex)
        power[:, columns] = np.where(feeder.bus0[branch] == bus[columns], into0, into1) * self._base / _WATTS
        return Readings(voltage[:, bus], power)

    def _update_data(self, states: States, positions: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        feeder, count = self._feeder, len(self._tapped)
        drawn = -_WATTS / self._base * states.injection[:, self._loaded]
        update = {"sym_load": {"p_specified": drawn.real.copy("C"), "q_specified": drawn.imag.copy("C")}}
        if (voltage := states.source_voltage) is not None:
            update["source"] = {"status": np.isfinite(voltage).astype(np.int8), "u_ref": np.nan_to_num(voltage, nan=1)}
        if states.closed is not None and len(feeder.names):
            status = states.closed.astype(np.int8)
            update["generic_branch"] = {"from_status": status, "to_status": status}
        if count:
            ratio = positions[:, :count] / self.stored[:count]
            coarse = np.round((ratio - 1) / self._coarse)
            fine = np.round((ratio / (1 + coarse * self._coarse) - 1) / (self._coarse / _TAPS))
            update["transformer"] = {"tap_pos": np.hstack([coarse, fine]).astype(np.int8, order="C")}
        if len(self._switched):
            added = (positions - self.stored)[:, count:] * feeder.capacitors.admittance.imag
            susceptance = feeder.shunt[self._shunted].imag + added @ (self._switched[:, None] == self._shunted)
            update["shunt"] = {"b1": (susceptance / self._base).copy("C")}
        return update

    def _input_data(self) -> dict[str, np.ndarray]:
        feeder, loaded, shunted = self._feeder, self._loaded, self._shunted
        data: dict[str, np.ndarray] = {}

        def add(component: str, count: int, **fields: object) -> None:
            if count:
                first = sum(len(table) for table in data.values())
                data[component] = initialize_array("input", component, count)
                for field, values in {"id": first + np.arange(count), **fields}.items():
                    data[component][field] = values

        impedance, charging, shunt = (
            feeder.impedance * self._base,
            feeder.charging / self._base,
            feeder.shunt / self._base,
        )
        impedance = np.where(np.abs(impedance) < _LEAST_IMPEDANCE, 1j * _LEAST_IMPEDANCE, impedance)
        inner = len(feeder.buses) + np.arange(2 * len(self._tapped))  # behind the coarse, then the fine transformers
        behind_coarse, behind_fine = inner.reshape(2, -1)
        from_node = feeder.bus0.copy()
        from_node[self._tapped] = behind_fine
        add("node", len(feeder.buses) + len(inner), u_rated=_VOLTS)
        add(
            "generic_branch",
            len(feeder.names),
            from_node=from_node,
            to_node=feeder.bus1,
            from_status=feeder.closed,
            to_status=feeder.closed,
            r1=impedance.real,
            x1=impedance.imag,
            g1=charging.real,
            b1=charging.imag,
            k=feeder.tap,
            theta=feeder.shift,
        )
        add(
            "transformer",
            len(inner),
            from_node=np.concatenate([feeder.bus0[self._tapped], behind_coarse]),
            to_node=inner,
            tap_size=np.repeat([self._coarse, self._coarse / _TAPS], len(self._tapped)) * _VOLTS,
            **_IDEAL_TRANSFORMER,
        )
        add("shunt", len(shunted), node=shunted, status=1, g1=shunt[shunted].real, b1=shunt[shunted].imag)
        add("sym_load", len(loaded), node=loaded, status=1, type=0, p_specified=0.0, q_specified=0.0)
        # A vast short-circuit power makes a source ideal.
        add(
            "source",
            len(feeder.sources),
            node=list(feeder.sources),
            status=1,
            u_ref=list(feeder.sources.values()),
            sk=1e20,
        )
        return data
