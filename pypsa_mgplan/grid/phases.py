"""The phases that loads and units are on, and the parts of a feeder: its primary and its secondaries."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.grid.attributes import attribute
from pypsa_mgplan.grid.feeder import PHASE_NAMES, Feeder, phase_matrix

PHASES = PHASE_NAMES
_LOW_VOLTAGE_KV = 1.0
_STEP_DOWN = 1.5  # a ratio of voltages that no regulator has


def phase_shares(feeder: Feeder, table: pd.DataFrame) -> np.ndarray:
    """By row and phase: the equal share of its power that a load or unit has on each of its `phases`, or its bus's."""
    assert feeder.phases is not None
    stated = table["phases"].fillna("") if "phases" in table else pd.Series("", table.index)
    named = phase_matrix(stated)
    connected = np.where(named.any(axis=1, keepdims=True), named, feeder.phases[feeder.buses.get_indexer(table.bus)])
    return connected / connected.sum(axis=1, keepdims=True).clip(1)


def spelt(connected: np.ndarray) -> str:
    return "".join(phase for phase, on in zip(PHASES, connected, strict=True) if on)


def secondaries(n: pypsa.Network, feeder: Feeder) -> np.ndarray:
    """By bus: whether it lies behind a service transformer, which steps down to low voltage for a part of the load.

    A low-voltage feeder has none: its one transformer is its substation.
    """
    kv = n.buses.v_nom.to_numpy(float)
    low, high = np.sort([kv[feeder.bus0], kv[feeder.bus1]], axis=0)
    stepping_down = feeder.closed & (feeder.components == "Transformer") & (high > _STEP_DOWN * low)
    level = feeder.parts(feeder.closed & ~stepping_down)
    lower_end = np.where(kv[feeder.bus0] < kv[feeder.bus1], feeder.bus0, feeder.bus1)
    served = np.setdiff1d(level[lower_end[stepping_down & (low < _LOW_VOLTAGE_KV)]], level[list(feeder.sources)])
    loaded = level[feeder.buses.get_indexer(n.loads.bus)]
    if len(served) == 1 and (loaded == served[0]).all() and (level == served[0]).mean() >= 0.5:
        return np.zeros(len(kv), bool)
    return np.isin(level, served)


def three_phase_primary(n: pypsa.Network, feeder: Feeder) -> np.ndarray:
    """By bus: whether it has all three phases, and lies between the substation and the service transformers."""
    assert feeder.phases is not None
    kv, secondary = n.buses.v_nom.to_numpy(float), secondaries(n, feeder)
    serving = np.zeros(len(kv), bool)
    serving[feeder.buses.get_indexer(n.loads.bus)] = True
    serving[feeder.bus0[secondary[feeder.bus1]]] = serving[feeder.bus1[secondary[feeder.bus0]]] = True
    primary = ~secondary & (kv < _STEP_DOWN * kv[serving].max())
    primary &= ~attribute(n, "Bus", "outside").to_numpy()
    count = feeder.phases.sum(axis=1)
    return primary & (count == count.max(initial=0, where=primary))
