"""How tap changers and switched capacitors answer what they measure.

Arrays have a row per state and a column per control: first the regulators, then the capacitors. A position is a
regulator's tap, or the number of a capacitor's steps that are on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

SIGNALS = ("voltage", "reactive_power", "current", "power_factor")
MAX_ACTIONS = 300
MAX_REVERSALS = 8  # a control that turns back this often hunts, and stays where it is
_TOLERANCE = 1e-4  # per unit, of a continuous regulator

_NO_POSITIONS, _NO_VALUES = np.zeros(0, int), np.zeros(0)


class Regulators(NamedTuple):
    """The closed transformers whose tap holds `|V| - Re(compensation * conj(S)) / |V|` within a band.

    V is the voltage at `bus`, and S the MVA through the branch from its bus0 to its bus1.
    """

    branch: np.ndarray = _NO_POSITIONS
    bus: np.ndarray = _NO_POSITIONS
    v_set: np.ndarray = _NO_VALUES  # the centre of the band
    band: np.ndarray = _NO_VALUES  # its full width
    compensation: np.ndarray = _NO_VALUES  # complex, per unit on 1 MVA
    tap_min: np.ndarray = _NO_VALUES  # in terms of `Feeder.tap`
    tap_max: np.ndarray = _NO_VALUES
    tap_step: np.ndarray = _NO_VALUES  # 0 if continuous
    gain: np.ndarray = _NO_VALUES  # share of the error that one action corrects; it moves at least one step
    delay: np.ndarray = _NO_VALUES  # seconds


class Capacitors(NamedTuple):
    """The shunts that a control switches in equal steps."""

    bus: np.ndarray = _NO_POSITIONS
    admittance: np.ndarray = _NO_VALUES  # complex, of one step
    steps: np.ndarray = _NO_POSITIONS
    steps_on: np.ndarray = _NO_VALUES  # those that `Feeder.shunt` holds
    signal: np.ndarray = _NO_VALUES  # one of SIGNALS
    control_bus: np.ndarray = _NO_POSITIONS
    control_branch: np.ndarray = _NO_POSITIONS  # its flow counts from `control_bus` into it; -1 if none
    on: np.ndarray = _NO_VALUES  # per unit on 1 MVA; a leading power factor f counts as 2 - f
    off: np.ndarray = _NO_VALUES
    v_min: np.ndarray = _NO_VALUES  # beyond these the voltage overrides the signal
    v_max: np.ndarray = _NO_VALUES
    delay_on: np.ndarray = _NO_VALUES  # seconds
    delay_off: np.ndarray = _NO_VALUES


class Readings(NamedTuple):
    voltage: np.ndarray  # per unit; NaN where the bus is dead
    power: np.ndarray  # complex MVA

    def at(self, rows: np.ndarray) -> Readings:
        return Readings(self.voltage[rows], self.power[rows])


@dataclass(frozen=True, eq=False)
class Controls:
    """A feeder's controls, with a linear model of what each of them does to the readings of all.

    Acting on that model takes the place of a power flow after every single action.
    """

    regulators: Regulators
    capacitors: Capacitors
    raising: np.ndarray  # by regulator: 1 if a higher tap raises its voltage, else -1
    voltage_sensitivity: np.ndarray  # of the logarithm, by acting and by measuring control
    power_sensitivity: np.ndarray  # over the squared voltage

    @classmethod
    def of(
        cls, regulators: Regulators, capacitors: Capacitors, side: np.ndarray, probes: np.ndarray, readings: Readings
    ) -> Controls:
        """From the `readings` at a first row of positions, and at further rows that each move one control.

        `side` is 1 for a regulator that holds its bus0, -1 for its bus1, and 0 for a remote bus.
        """
        count = len(regulators.branch)
        moves = np.diag(_distance(probes[:1], probes[1:], count))[:, None]
        voltage = np.log(readings.voltage[1:] / readings.voltage[0]) / moves
        power = (readings.power[1:] - readings.power[0]) / readings.voltage[0] ** 2 / moves
        diagonal = np.arange(count)
        raising = np.where(side != 0, side, np.where(voltage[diagonal, diagonal] > 0, 1, -1))
        voltage[diagonal, diagonal] = np.where(
            np.isnan(voltage[diagonal, diagonal]), raising, voltage[diagonal, diagonal]
        )
        return cls(regulators, capacitors, raising, np.nan_to_num(voltage), np.nan_to_num(power))

    def highest_voltage(self) -> np.ndarray:
        """The positions that raise the voltage most."""
        taps = np.where(self.raising > 0, self.regulators.tap_max, self.regulators.tap_min)
        return np.concatenate([taps, self.capacitors.steps * (self.capacitors.admittance.imag > 0)])

    def settle(self, start: np.ndarray, turns: np.ndarray, solved: np.ndarray, readings: Readings) -> np.ndarray:
        """Where the controls come to rest from `start`, given the `readings` at the `solved` positions.

        Of those that want to act, the ones with the shortest delay do. `turns` is updated in place: its size counts
        a control's changes of direction, and its sign is that of the last move.
        """
        count = len(self.regulators.branch)
        stepped = np.concatenate([self.regulators.tap_step > 0, np.ones(len(self.capacitors.bus), bool)])
        positions, states = start.copy(), np.arange(len(start))
        for _ in range(MAX_ACTIONS):
            now = positions[states]
            distance = _distance(solved[states], now, count)
            voltage = readings.voltage[states] * np.exp(distance @ self.voltage_sensitivity)
            power = readings.power[states] + distance @ self.power_sensitivity * voltage * readings.voltage[states]
            taps = self._next_taps(now[:, :count], voltage[:, :count], power[:, :count])
            steps = self._next_steps(now[:, count:], voltage[:, count:], power[:, count:])
            wanted = np.hstack([taps, steps])
            waiting = np.where(steps > now[:, count:], self.capacitors.delay_on, self.capacitors.delay_off)
            delay = np.hstack([np.broadcast_to(self.regulators.delay, taps.shape), waiting])
            willing = (np.abs(wanted - now) > 1e-9) & ~(stepped & (np.abs(turns[states]) > MAX_REVERSALS))
            acting = willing & (delay == np.where(willing, delay, np.inf).min(axis=1, keepdims=True))
            direction, before = np.sign(wanted - now), turns[states]
            turns[states] = np.where(acting & (direction != np.sign(before)), direction * (np.abs(before) + 1), before)
            positions[states] = np.where(acting, wanted, now)
            if not len(states := states[acting.any(axis=1)]):
                break
        return positions

    def _next_taps(self, tap: np.ndarray, voltage: np.ndarray, power: np.ndarray) -> np.ndarray:
        regulators, step = self.regulators, self.regulators.tap_step
        error = regulators.v_set - voltage + (regulators.compensation * power.conj()).real / voltage
        needed = self.raising * error * tap / voltage
        steps = np.round(np.abs(needed) / np.where(step > 0, step, 1.0))
        steps = np.minimum(steps, np.maximum(np.floor(regulators.gain * steps + 1e-9), 1))
        change = np.where(step > 0, np.sign(needed) * steps * step, needed)
        # A tap that stands beyond its range only moves towards it.
        moved = np.clip(tap + change, np.minimum(regulators.tap_min, tap), np.maximum(regulators.tap_max, tap))
        return np.where(np.abs(error) > np.maximum(regulators.band / 2, _TOLERANCE), moved, tap)

    def _next_steps(self, steps: np.ndarray, voltage: np.ndarray, power: np.ndarray) -> np.ndarray:
        capacitors, apparent = self.capacitors, np.abs(power)
        factor = np.divide(np.abs(power.real), apparent, out=np.ones(power.shape), where=apparent > 0)
        factor = np.where(power.imag < 0, 2 - factor, factor)
        kinds = [capacitors.signal == signal for signal in SIGNALS]
        value = np.select(kinds, [voltage, power.imag, apparent / voltage, factor]) if steps.size else voltage
        # A capacitor comes on at a low voltage or power factor, and at a high flow. A reactor does the opposite.
        capacitive = np.sign(capacitors.admittance.imag)
        sense = np.where(kinds[0] | kinds[3], -1, 1) * capacitive
        more, fewer = sense * (value - capacitors.on) > 0, sense * (value - capacitors.off) < 0
        more &= ~kinds[3] | (capacitive * power.imag > np.abs(capacitors.admittance) / 2)  # or it would overcorrect
        change = np.where(fewer & (steps > 0), -1, more.astype(int))
        override = capacitive * ((voltage < capacitors.v_min).astype(int) - (voltage > capacitors.v_max))
        moved = np.clip(steps + np.where(override != 0, override, change), 0, capacitors.steps)
        return np.where(np.isnan(voltage), steps, moved)


def _distance(start: np.ndarray, end: np.ndarray, regulators: int) -> np.ndarray:
    """Voltages follow a tap in proportion, so taps count by their logarithm."""
    distance = end - start
    distance[:, :regulators] = np.log(end[:, :regulators] / start[:, :regulators])
    return distance
