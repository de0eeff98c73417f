"""How an island is run in an outage, for many outages at once.

The island follows a rule that needs no forecast. Renewables and generators with unlimited fuel serve the
critical load and charge storage with the rest. Storage and tanks cover what is missing, first at the power that
each can hold to the end of `duration_hours`. This is a balance of energy; voltages are checked elsewhere.

Where the network has phases, the balance must hold on each. A unit has an equal share of its power on each of its
phases, which all draw on its one store of energy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.grid.islands.guarantee import Guarantee


def horizon_hours(guarantee: Guarantee) -> float:
    return max(24.0, 2 * guarantee.duration_hours)


class Stores(NamedTuple):
    """Storage units, then tanks, which start full and are never refilled. Energy is as it would be delivered."""

    energy: np.ndarray  # by starting step and store
    full: np.ndarray
    power: np.ndarray
    charging: np.ndarray
    round_trip: np.ndarray


class Kinds(NamedTuple):
    """Equal units that fail one by one. Power is that of one unit. The first kinds are the stores."""

    units: np.ndarray
    starting: np.ndarray  # the chance that a unit takes load
    mttf_hours: np.ndarray
    minimum_load: np.ndarray
    cycling: np.ndarray
    forming: np.ndarray  # by kind and grid-forming quantity
    output: np.ndarray  # by step and kind; 0 for a store


class Balance(NamedTuple):
    """That of all power, in one row, or those of the phases."""

    load: np.ndarray  # by row and step
    shares: np.ndarray  # by row and kind


@dataclass(frozen=True, eq=False)
class IslandPlant:
    guarantee: Guarantee
    step_hours: float
    balances: list[Balance]
    kinds: Kinds
    stores: Stores
    lowest_load: float
    forming_need: np.ndarray

    @property
    def steps(self) -> range:
        return range(int(np.ceil(horizon_hours(self.guarantee) / self.step_hours)))

    @cached_property
    def _missing(self) -> list[np.ndarray]:
        """By balance, row and step: the MW left to the stores while all units work."""
        return [load - (shares * self.kinds.units) @ self.kinds.output.T for load, shares in self.balances]

    def hours_without_failures(self) -> np.ndarray:
        """By starting step: the hours until load is first lost."""
        starts, working = np.arange(len(self.stores.energy)), self.kinds.units[None]
        hours = np.full(len(starts), horizon_hours(self.guarantee))
        if max(missing.max() for missing in self._missing) > 5 * self.guarantee.tolerance_mw:
            energy = self.starting_energy()
            for ahead in self.steps:
                energy, lasted = self.step(starts, ahead, energy, working)
                hours = np.minimum(hours, (ahead + lasted) * self.step_hours)
        return hours * self._forms(working)

    def starting_energy(self) -> np.ndarray:
        """By start, balance and store."""
        return self.stores.energy[:, None, :].repeat(len(self.balances), axis=1)

    def step(
        self, starts: np.ndarray, ahead: int, energy: np.ndarray, working: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The energy after one more step of each outage, and the share of the step that it lasts; infinite for all.

        `working` counts units by outage and kind, and `energy` is what the working ones hold.
        """
        kinds, stores, now = self.kinds, len(self.stores.full), (starts + ahead) % len(self.stores.energy)
        if (kinds.minimum_load > self.lowest_load).any():
            working = working * (kinds.minimum_load <= np.maximum(working @ kinds.cycling, self.lowest_load)[:, None])
        lost = kinds.output[now] * (kinds.units - working) if (working < kinds.units).any() else None
        after, lasted = np.empty_like(energy), np.where(self._forms(working), np.inf, 0.0)
        for number, (missing, (_, shares)) in enumerate(zip(self._missing, self.balances, strict=True)):
            missing = missing[:, now] if lost is None else missing[:, now] + shares @ lost.T
            after[:, number], part = self._draw(
                missing, shares[:, :stores], energy[:, number], working[:, :stores] / kinds.units[:stores], ahead
            )
            lasted = np.minimum(lasted, part)
        return after, lasted

    def _forms(self, working: np.ndarray) -> np.ndarray:
        return np.all(working @ self.kinds.forming >= self.forming_need - self.guarantee.tolerance_mw, axis=1)

    def _draw(
        self, missing: np.ndarray, shares: np.ndarray, energy: np.ndarray, working: np.ndarray, ahead: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`missing[k]` is the MW by outage on a phase, on which the `working` part of each store has `shares[k]`."""

        def shared(amount: np.ndarray, headroom: np.ndarray) -> np.ndarray:
            return headroom * np.minimum(amount / headroom.sum(axis=1).clip(1e-12), 1)[:, None]

        step, tolerance, round_trip = self.step_hours, 5 * self.guarantee.tolerance_mw, self.stores.round_trip
        full, power, charging = (working * rating for rating in self.stores[1:4])
        paced = np.minimum(power, energy / max(self.guarantee.duration_hours - ahead * step, step))
        first = [shared(need, share * paced) for need, share in zip(missing.clip(0), shares, strict=True)]
        left, headroom = energy - step * sum(first), (full - energy).clip(0) / (step * round_trip)
        lasted = np.full(len(energy), np.inf)
        for need, surplus, share, given in zip(missing.clip(0), (-missing).clip(0), shares, first, strict=True):
            more = shared(need - given.sum(axis=1), np.minimum(share * power - given, left.clip(0) / step))
            served = (given + more).sum(axis=1)
            # Energy that runs out within a step carries the load for part of it.
            part = served / need.clip(1e-12) * ((share * power * (energy > 0)).sum(axis=1) >= need - tolerance)
            lasted = np.where(need - served > tolerance, np.minimum(lasted, part), lasted)
            taken = shared(surplus, np.minimum(share * charging, headroom))
            left, headroom = left + step * (taken * round_trip - more), headroom - taken
        return left.clip(0), lasted
