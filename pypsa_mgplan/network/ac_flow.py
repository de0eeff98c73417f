"""Balanced AC power flow of many states at once, by power-grid-model."""

from typing import NamedTuple

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from pypsa_mgplan.network.feeder import Feeder

# With every node at 1 kV, an ohm is one per unit on 1 MVA, and a current in amperes converts as follows.
_VOLTS, _WATTS = 1e3, 1e6
_AMPERES = _WATTS / (np.sqrt(3) * _VOLTS)
_LEAST_IMPEDANCE = 1e-7  # a perfect switch would make the equations singular
_BATCH_CELLS = 500_000


class AcFlow(NamedTuple):
    """One row per state. A state that did not converge is NaN throughout, and so is a bus without supply."""

    voltage: np.ndarray  # per unit, by bus
    loading: np.ndarray  # current over rated current, by branch
    supply: np.ndarray  # complex MVA, by source
    p0: np.ndarray  # MW into each branch at its bus0
    p1: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return np.isfinite(self.supply).all(axis=1)


def ac_flow(
    feeder: Feeder,
    injection: np.ndarray,
    source_voltage: np.ndarray | None = None,
    closed: np.ndarray | None = None,
) -> AcFlow:
    """Solve each row of complex injections by bus.

    By state, `source_voltage` may set each of the feeder's sources (NaN turns it off) and `closed` each branch.
    """
    # A batch needs at least one load to update.
    loaded = np.union1d([0], np.flatnonzero(injection.any(axis=0)))
    data = _input_data(feeder, loaded)
    model = PowerGridModel(data)
    size, batches = max(1, _BATCH_CELLS // len(feeder.buses)), []
    for start in range(0, len(injection), size):
        states = slice(start, start + size)
        drawn = -_WATTS * injection[states][:, loaded]
        update = {"sym_load": {"p_specified": drawn.real.copy("C"), "q_specified": drawn.imag.copy("C")}}
        if source_voltage is not None:
            voltage = source_voltage[states]
            update["source"] = {"status": np.isfinite(voltage).astype(np.int8), "u_ref": np.nan_to_num(voltage, nan=1)}
        if closed is not None and len(feeder.names):
            status = closed[states].astype(np.int8)
            update["generic_branch"] = {"from_status": status, "to_status": status}
        batches.append(_solve(model, update, feeder))
    return AcFlow(*(np.concatenate(arrays) for arrays in zip(*batches, strict=True)))


def _solve(model: PowerGridModel, update: dict[str, dict[str, np.ndarray]], feeder: Feeder) -> AcFlow:
    wanted = {
        "node": ["u_pu", "energized"],
        "source": ["p", "q"],
        "generic_branch": ["i_from", "i_to", "p_from", "p_to"],
    }
    output = model.calculate_power_flow(
        update_data=update, output_component_types=wanted, continue_on_batch_error=True, max_iterations=40
    )
    nodes, sources = output["node"], output["source"]
    voltage = np.where(nodes["energized"] == 1, nodes["u_pu"], np.nan)
    loading = p0 = p1 = np.zeros((len(voltage), 0))
    if len(feeder.names):
        branches = output["generic_branch"]
        loading = np.maximum(branches["i_from"], branches["i_to"]) / (_AMPERES * feeder.rating)
        p0, p1 = branches["p_from"] / _WATTS, branches["p_to"] / _WATTS
    flow = AcFlow(voltage, loading, (sources["p"] + 1j * sources["q"]) / _WATTS, p0, p1)
    if model.batch_error is not None:
        # The library leaves arbitrary numbers in a failed state.
        for array in flow:
            array[model.batch_error.failed_scenarios] = np.nan
    return flow


def _input_data(feeder: Feeder, loaded: np.ndarray) -> dict[str, np.ndarray]:
    data: dict[str, np.ndarray] = {}

    def add(component: str, count: int, **fields: object) -> None:
        if count:
            first = sum(len(table) for table in data.values())
            data[component] = initialize_array("input", component, count)
            for field, values in {"id": first + np.arange(count), **fields}.items():
                data[component][field] = values

    impedance = np.where(np.abs(feeder.impedance) < _LEAST_IMPEDANCE, 1j * _LEAST_IMPEDANCE, feeder.impedance)
    shunted = np.flatnonzero(feeder.shunt)
    add("node", len(feeder.buses), u_rated=_VOLTS)
    add(
        "generic_branch",
        len(feeder.names),
        from_node=feeder.bus0,
        to_node=feeder.bus1,
        from_status=feeder.closed,
        to_status=feeder.closed,
        r1=impedance.real,
        x1=impedance.imag,
        g1=feeder.charging.real,
        b1=feeder.charging.imag,
        k=feeder.tap,
        theta=feeder.shift,
    )
    add("shunt", len(shunted), node=shunted, status=1, g1=feeder.shunt[shunted].real, b1=feeder.shunt[shunted].imag)
    add("sym_load", len(loaded), node=loaded, status=1, type=0, p_specified=0.0, q_specified=0.0)
    # A vast short-circuit power makes a source ideal.
    add(
        "source", len(feeder.sources), node=list(feeder.sources), status=1, u_ref=list(feeder.sources.values()), sk=1e20
    )
    return data
