"""What power flows at many steps come to, against the limits and against the feeder without the plan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.grid.feeder import Feeder

TOLERANCE = 1e-6
KINDS = ("undervoltage", "overvoltage", "overload")
# What counts as no worse than without the plan. A regulator rests anywhere in its dead band, so behind one, two power
# flows of the same step may also differ by that; and the current of a load moves with its voltage.
NO_WORSE_PU, NO_WORSE_LOADING = 1e-3, 1e-2
# A reading this close to its limit is kept, so that a repair can measure the linear model's error there.
NEAR_PU, NEAR_LOADING = 0.004, 0.05
_KEPT_CELLS, _WORST_STEPS = 3_000_000, 16


class Gauges(NamedTuple):
    """Where a power flow is read: the voltage at nodes, which may be single phases, and the loading of elements."""

    node_names: np.ndarray
    node_bus: np.ndarray
    node_band: np.ndarray  # per unit: the dead band of the regulator that holds its voltage
    element_names: np.ndarray
    element_branch: np.ndarray

    @classmethod
    def of(cls, feeder: Feeder) -> Gauges:
        """Those of a balanced network."""
        regulators, branches = feeder.regulators, np.arange(len(feeder.names))
        zone = feeder.parts(feeder.closed & ~np.isin(branches, regulators.branch))
        band = np.zeros(zone.max() + 1)
        np.maximum.at(band, zone[regulators.bus], regulators.band)
        return cls(feeder.buses.to_numpy(), np.arange(len(zone)), band[zone], feeder.names.to_numpy(), branches)


class Survey:
    """Takes in batches of steps, and keeps only what is worst.

    A *reading* is minus a node's voltage, a node's voltage, or an element's loading, so that higher is always worse.
    `tolerated` marks each bus's lowest voltage, each bus's highest, and each branch's rating, as in `NetworkLimits`.
    """

    def __init__(
        self, feeder: Feeder, gauges: Gauges, voltage_limits: tuple[float, float], tolerated: np.ndarray | None = None
    ) -> None:
        buses, counts = len(feeder.buses), [len(gauges.node_bus)] * 2 + [len(gauges.element_branch)]
        self.kind = np.repeat(np.arange(len(KINDS)), counts)
        self.names = np.concatenate([gauges.node_names, gauges.node_names, gauges.element_names])
        self.place = np.concatenate([gauges.node_bus, gauges.node_bus, gauges.element_branch])  # bus or branch
        self.row = self.place + buses * self.kind
        low, high = feeder.voltage_limits(voltage_limits)
        self.limit = np.concatenate([-low[gauges.node_bus], high[gauges.node_bus], np.ones(counts[2])])
        self.tolerated = np.zeros(len(self.row), bool) if tolerated is None else tolerated[self.row]
        band = np.zeros(buses)
        np.maximum.at(band, gauges.node_bus, gauges.node_band)
        loading = NO_WORSE_LOADING + np.maximum(band[feeder.bus0], band[feeder.bus1])[gauges.element_branch]
        self._allowance = np.concatenate([NO_WORSE_PU + gauges.node_band] * 2 + [loading])
        self.near = np.repeat([NEAR_PU, NEAR_PU, NEAR_LOADING], counts)

        self.steps, self.supply = np.zeros(0, int), np.zeros(0, complex)
        self.worst, self.worst_step = np.full(len(self.row), -np.inf), np.zeros(len(self.row), int)
        self.excess, self.excess_step = self.worst.copy(), self.worst_step.copy()
        self.near_steps, self.near_readings, self.near_excess = self.steps, *np.zeros((2, 0, len(self.row)), np.float32)

    def readings(self, voltage: np.ndarray, loading: np.ndarray) -> np.ndarray:
        return np.hstack([-voltage, voltage, loading])

    def needs_baseline(self, readings: np.ndarray) -> np.ndarray:
        """By step: whether a reading is near a limit that may be tolerated."""
        return (readings > self.limit - self.near)[:, self.tolerated].any(axis=1)

    def add(self, steps: np.ndarray, supply: np.ndarray, readings: np.ndarray, baseline: np.ndarray | None) -> None:
        """`baseline` has the readings without the plan. NaN stands for a dead node, or a step that is not solved."""
        allowed = self.limit
        if baseline is not None:
            usual = baseline + self._allowance * np.where(self.kind == 2, baseline, 1.0)
            allowed = np.where(self.tolerated, np.fmax(self.limit, usual), self.limit)
        readings = np.nan_to_num(readings, nan=-np.inf)
        excess = readings - allowed
        self.steps, self.supply = np.append(self.steps, steps), np.append(self.supply, supply)
        for highest, when, values in ((self.worst, self.worst_step, readings), (self.excess, self.excess_step, excess)):
            higher = values.max(axis=0, initial=-np.inf) > highest
            highest[higher], when[higher] = values[:, higher].max(axis=0), steps[values[:, higher].argmax(axis=0)]

        near = (excess > -self.near).any(axis=1)
        steps = np.append(self.near_steps, steps[near])
        readings, excess = np.vstack([self.near_readings, readings[near]]), np.vstack([self.near_excess, excess[near]])
        kept = np.argsort(-(excess / self.near).max(axis=1), kind="stable")[: _KEPT_CELLS // len(self.row)]
        self.near_steps, self.near_readings, self.near_excess = steps[kept], readings[kept], excess[kept]

    @property
    def failed_steps(self) -> np.ndarray:
        return np.sort(self.steps[~np.isfinite(self.supply)])

    @property
    def broken(self) -> np.ndarray:
        """By reading: whether it is out of limits at some step, and not tolerated there."""
        return self.excess > TOLERANCE

    @property
    def worst_steps(self) -> np.ndarray:
        """A few of the steps at which a limit is broken most, or the power flow fails."""
        broken = np.argsort(-self.excess / self.near, kind="stable")[: np.count_nonzero(self.broken)]
        return np.append(pd.unique(self.excess_step[broken])[:_WORST_STEPS], self.failed_steps[:_WORST_STEPS])

    @property
    def passed(self) -> bool:
        return not (self.broken.any() or len(self.failed_steps))

    def worst_by_place(self, kind: int, count: int) -> np.ndarray:
        """The lowest or highest voltage of each of `count` buses, or the highest loading of each branch."""
        worst = np.full(count, -np.inf)
        np.maximum.at(worst, self.place[self.kind == kind], self.worst[self.kind == kind])
        return np.where(np.isfinite(worst), np.abs(worst), np.nan)
