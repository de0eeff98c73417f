"""The shapes that the loads of an OpenDSS circuit follow in its yearly mode, as multipliers of their nominal power."""

from typing import Any

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.opendss.circuit import Circuit, Element, LoadShape

_TRACE = 1e-9  # MW or Mvar; a multiplier of 0 would give nothing
_FINEST = 1 / 60  # hours between the points that stand for an `hour` array


def add_load_shapes(circuit: Circuit, loads: dict[str, Element], assembly: Assembly) -> list[str]:
    """Give the `loads`, by their names in the network, their shapes. Returns those that are fixed."""
    fixed, names = [], dict[tuple[Any, ...], str]()
    for name, load in loads.items():
        shape = circuit.shapes.get(load.properties["Yearly"].lower())  # OpenDSS puts the daily one here if need be
        if load.words("Status") == ["fixed"]:
            fixed.append(name)
        elif shape is not None:
            row, scale = assembly.rows["Load"][name], 1.0
            if load.words("Status") == ["exempt"]:  # but not in the yearly mode
                scale = circuit.load_multiplier
            key = (shape.name, load.nominal, load.kvar_per_kw) if shape.actual else (shape.name, scale)
            size = _size(shape, load) if shape.actual else complex(1 / scale, 1 / scale)
            if key not in names:
                names[key] = _store(shape, load, size, circuit, assembly)
            row["profile"] = names[key]
            if shape.actual:
                row["p_set"], row["q_set"] = size.real, size.imag
            elif shape.p.max() > 1:
                assembly.remark("The shapes of these loads rise above their p_set, which is the snapshot's: {}.", name)
        elif load.words("Yearly"):
            assembly.remark("The shape of these loads is empty, or has MemoryMapping, and is not read: {}.", name)
        elif load.words("Duty"):
            assembly.remark("A duty cycle is no shape for a year, so these loads have none: {}.", name)
    return fixed


def _power(shape: LoadShape, load: Element) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers, or MW and Mvar if the shape holds actual power."""
    if not shape.actual:
        return shape.p, shape.p if shape.q is None else shape.q
    by_power_factor = shape.p * load.kvar_per_kw
    return shape.p / 1e3, (by_power_factor if shape.q is None else np.where(shape.q, shape.q, by_power_factor)) / 1e3


def _size(shape: LoadShape, load: Element) -> complex:
    """The nominal power, or a trace where that is 0 and the shape's actual power is not."""
    p, q = _power(shape, load)
    return complex(load.nominal.real or _TRACE * p.any(), load.nominal.imag or _TRACE * q.any())


def _store(shape: LoadShape, load: Element, size: complex, circuit: Circuit, assembly: Assembly) -> str:
    name, count = shape.name, 1
    while name in assembly.load_shapes or (count > 1 and name in circuit.shapes):
        count += 1
        name = f"{shape.name} ({count})"
    p, q = _power(shape, load)
    if not np.isfinite([p, q]).all():
        raise InputError(f"loadshape.{shape.name} has a value that is no number. Mend it.")
    step, (p, q) = (shape.interval, (p, q)) if shape.interval else _resampled(shape, p, q)
    assembly.load_shapes[name] = {
        "step_minutes": 60 * step,
        "start": None,
        "p": (p / (size.real or 1.0)).round(9).tolist(),
        "q": (q / (size.imag or 1.0)).round(9).tolist(),
    }
    return name


def _resampled(shape: LoadShape, *values: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """Even steps for a shape with an `hour` array. As in OpenDSS, a step has the value of the hour that ends it."""
    hours = shape.hours
    if len(shape.p) == 1:
        return 1.0, list(values)
    if len(hours) != len(shape.p) or (np.diff(hours) < 0).any() or not hours[-1] > 0:
        raise InputError(
            f"loadshape.{shape.name} has no interval, and its hours do not rise. Give it one or the other."
        )
    gaps = np.diff(hours)
    count = max(round(hours[-1] / np.clip(gaps[gaps > 0].min(initial=1.0), _FINEST, 1.0)), 1)
    times = hours[-1] * np.arange(1, count + 1) / count
    if shape.held:
        last = np.maximum(np.searchsorted(hours, times + 1e-9) - 1, 0)
        return hours[-1] / count, [column[last] for column in values]
    return hours[-1] / count, [np.interp(times, hours, column) for column in values]
