"""The settings of regulators and switched capacitors, from a network's columns."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.grid.attributes import ATTRIBUTES, attribute
from pypsa_mgplan.grid.controls import SIGNALS, Capacitors, Regulators


def regulators_of(n: pypsa.Network) -> Regulators:
    """Branches are counted as in a `Feeder`: first the lines, then the transformers."""
    controlled = attribute(n, "Transformer", "v_set").notna() & n.transformers.active.astype(bool)
    if not controlled.any():
        return Regulators()
    rows = _settings(n, "Transformer", controlled)
    bus = _control_bus(n, rows, rows.bus1)
    _require(rows.v_set.between(0.5, 1.5), "Give its v_set in per unit.")
    _require((rows.tap_min > 0) & rows.tap_max.between(rows.tap_min, 10), "Give it 0 < tap_min <= tap_max, as ratios.")
    _require((rows.v_band >= 0) & (rows.tap_step >= 0), "Its v_band and tap_step cannot be negative.")
    # A tap on the far side is the inverse tap on the near side.
    far = (rows.tap_side == 1).to_numpy()
    outwards = np.where(rows.control_bus == rows.bus0, -1, 1)
    return Regulators(
        branch=len(n.lines) + np.flatnonzero(controlled),
        bus=bus,
        v_set=rows.v_set.to_numpy(),
        band=rows.v_band.to_numpy(),
        compensation=outwards * ((rows.r_compensation + 1j * rows.x_compensation) / rows.s_nom).to_numpy(complex),
        tap_min=np.where(far, 1 / rows.tap_max, rows.tap_min),
        tap_max=np.where(far, 1 / rows.tap_min, rows.tap_max),
        tap_step=np.where(far, rows.tap_step / (rows.tap_min * rows.tap_max), rows.tap_step),
        gain=rows.tap_gain.to_numpy(),
        delay=rows.delay_s.to_numpy(),
    )


def capacitors_of(n: pypsa.Network, branches: pd.DataFrame) -> Capacitors:
    controlled = (attribute(n, "ShuntImpedance", "switched_by") != "") & n.shunt_impedances.active.astype(bool)
    if not controlled.any():
        return Capacitors()
    rows = _settings(n, "ShuntImpedance", controlled)
    _require(rows.switched_by.isin(SIGNALS), f"Its switched_by must be one of {listing(SIGNALS)}.")
    _require(rows.switch_on.notna() & rows.switch_off.notna(), "Give it switch_on and switch_off.")
    b_max = rows.b_max.fillna(rows.b)
    _require((b_max != 0) & (rows.steps >= 1), "Give it a b_max, and steps of 1 or more.")
    _require((rows.b / b_max).between(0, 1 + 1e-6), "Its b must lie between 0 and b_max.")
    control_bus = _control_bus(n, rows, rows.bus)

    measured = []
    for row in rows.itertuples():
        at_bus = (branches.bus0 == row.control_bus) | (branches.bus1 == row.control_bus)
        measured.append(next(iter(np.flatnonzero(at_bus & (branches.index == row.control_branch))), -1))
    rows["branch"] = measured
    _require((rows.switched_by == "voltage") | (rows.branch >= 0), "Give it a control_branch at its control_bus.")

    def threshold(setting: pd.Series) -> np.ndarray:
        mva_per_ka = np.sqrt(3) * n.buses.v_nom.to_numpy()[control_bus]
        leading = (rows.switched_by == "power_factor") & (setting < 0)
        return np.where(rows.switched_by == "current", setting * mva_per_ka, setting + 2 * leading)

    return Capacitors(
        bus=n.buses.index.get_indexer(rows.bus),
        admittance=1j * (b_max / rows.steps * rows.bus.map(n.buses.v_nom) ** 2).to_numpy(float),
        steps=rows.steps.to_numpy(int),
        steps_on=(rows.b / b_max * rows.steps).to_numpy(float).round(6),
        signal=rows.switched_by.to_numpy(object),
        control_bus=control_bus,
        control_branch=rows.branch.to_numpy(int),
        on=threshold(rows.switch_on),
        off=threshold(rows.switch_off),
        v_min=rows.v_override_min.to_numpy(),
        v_max=rows.v_override_max.to_numpy(),
        delay_on=rows.delay_s.to_numpy(),
        delay_off=rows.delay_off_s.fillna(rows.delay_s).to_numpy(),
    )


def _settings(n: pypsa.Network, component: str, controlled: pd.Series) -> pd.DataFrame:
    added = {
        name: attribute(n, component, name) for name, column in ATTRIBUTES.items() if component in column.components
    }
    return n.c[component].static.assign(**added)[controlled].copy()


def _control_bus(n: pypsa.Network, rows: pd.DataFrame, default: pd.Series) -> np.ndarray:
    """Fill in the column, and return its positions among the buses."""
    rows["control_bus"] = rows.control_bus.where(rows.control_bus != "", default)
    _require(rows.control_bus.isin(n.buses.index), "Its control_bus must be a bus of the network.")
    return n.buses.index.get_indexer(rows.control_bus)


def _require(valid: pd.Series, cure: str) -> None:
    if not valid.all():
        raise InputError(f"The control of {listing(valid.index[~valid])} cannot work. {cure}")
