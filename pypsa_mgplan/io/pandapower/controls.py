"""The tap and shunt controllers of a pandapower net, as columns of its transformers and shunts."""

from typing import Any

import numpy as np

from pypsa_mgplan.io.assembly import Assembly
from pypsa_mgplan.io.pandapower.tables import Net, Row, number, text

_TAP_CONTROLS = ("DiscreteTapControl", "ContinuousTapControl")
_UNBOUNDED = (0.5, 1.5)  # ratios of a tap changer whose controller ignores its range


def add_controls(net: Net, assembly: Assembly) -> None:
    for index, row in net.rows("controller"):
        controller = row["object"]
        kind = type(controller).__name__
        # pandapower lets each level settle before the next.
        delay = float(np.min(row["level"]))
        if not row["in_service"]:
            assembly.remark("Left out, because it is out of service: {}.", f"{kind} {index}")
            continue
        if kind in _TAP_CONTROLS:
            count = np.size(controller.element_index)
            modelled = sum(_regulate(net, controller, k, delay, assembly) for k in range(count)) == count
        else:
            modelled = kind == "DiscreteShuntController" and _switch(net, controller, delay, assembly)
        if not modelled:
            assembly.remark(
                "These controllers are not modelled, so what they set stays as it is: {}.", f"{kind} {index}"
            )


def _regulate(net: Net, controller: Any, position: int, delay: float, assembly: Assembly) -> bool:
    """Give one of a controller's transformers its control, if that can be modelled."""

    def setting(name: str) -> Any:
        values = np.ravel(getattr(controller, name))
        return values[position if len(values) > 1 else 0]

    kind, index = controller.element, setting("element_index")
    if index not in net.tables[kind].index:
        return False
    trafo = net.tables[kind].loc[index].to_dict()
    side, bus = text(trafo, "tap_side"), trafo[f"{setting('side')}_bus"]
    steps = number(trafo, "tap_max", np.nan) - number(trafo, "tap_min", np.nan)
    changes_ratio = text(trafo, "tap_changer_type") in ("Ratio", "Symmetrical") and number(trafo, "tap_step_percent")
    if not (side and changes_ratio and steps > 0) or number(trafo, "tap_dependency_table"):
        return False
    row = assembly.rows["Transformer"][net.added[f"{kind} {side}" if kind == "trafo3w" else kind, index]]
    # pandapower, too, leaves alone a tap that would hold the bus of an ext_grid.
    if "v_set" in row or any(grid["bus"] == bus and grid["in_service"] for _, grid in net.rows("ext_grid")):
        return False

    ends = np.array([_ratio(trafo, "tap_min"), _ratio(trafo, "tap_max")])
    if continuous := type(controller).__name__ == "ContinuousTapControl":
        lower = upper = float(setting("vm_set_pu"))
        ends = ends if controller.check_tap_bounds else np.array(_UNBOUNDED)
    else:
        lower, upper = float(setting("vm_lower_pu")), float(setting("vm_upper_pu"))
    tap_min, tap_max = sorted(row["tap_ratio"] * (ends / _ratio(trafo, "tap_pos")) ** (1 if side == "hv" else -1))
    row |= {
        "control_bus": net.bus_names[bus],
        "v_set": (lower + upper) / 2,
        "v_band": upper - lower,
        "tap_min": tap_min,
        "tap_max": tap_max,
        "tap_step": 0.0 if continuous else (tap_max - tap_min) / steps,
        "delay_s": delay,
    }
    return True


def _ratio(trafo: Row, position: str) -> float:
    """The tapped winding's voltage over its rated one."""
    neutral = number(trafo, "tap_neutral")
    step = number(trafo, "tap_step_percent") / 100 * np.exp(1j * np.radians(number(trafo, "tap_step_degree")))
    return float(abs(1 + (number(trafo, position, neutral) - neutral) * step))


def _switch(net: Net, controller: Any, delay: float, assembly: Assembly) -> bool:
    if (name := net.added.get(("shunt", controller.shunt_index))) is None:
        return False
    shunt, row = net.tables.shunt.loc[controller.shunt_index].to_dict(), assembly.rows["ShuntImpedance"][name]
    steps, in_equal_steps = int(number(shunt, "max_step")), not number(shunt, "step_dependency_table")
    if not (shunt["q_mvar"] and steps >= max(shunt["step"], 1) and in_equal_steps and controller.increment == 1):
        return False
    margin = float(np.sign(shunt["q_mvar"])) * controller.tol  # a reactor comes on at a high voltage
    row |= {
        "switched_by": "voltage",
        "control_bus": net.bus_names[controller.controlled_bus],
        "switch_on": controller.vm_set_pu + margin,
        "switch_off": controller.vm_set_pu - margin,
        "b_max": -shunt["q_mvar"] * steps / number(shunt, "vn_kv", assembly.v_nom(row["bus"])) ** 2,
        "steps": steps,
        "delay_s": delay,
    }
    return True
