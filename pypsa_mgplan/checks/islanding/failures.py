"""The chance that an island lasts while its units fail: a Markov chain over the working units and the stored energy.

Units fail independently and are not repaired. States that differ little in energy are merged at their mean, so no
energy is gained or lost by rounding. Where the states are too many, the unlikely ones are sampled, without bias.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom

from pypsa_mgplan.checks.islanding.dispatch import IslandPlant, horizon_hours

_LEVELS = 50  # of stored energy, within each of which states are merged
_NEGLIGIBLE = 1e-9  # less likely states are always sampled


class _States(NamedTuple):
    start: np.ndarray
    working: np.ndarray  # by state and kind
    energy: np.ndarray  # by state, balance and store
    probability: np.ndarray

    def at(self, rows: np.ndarray) -> "_States":
        return _States(*(values[rows] for values in self))


def survival_probability(plant: IslandPlant, most_states: int, rng: np.random.Generator) -> np.ndarray:
    """By starting step: the chance that no load is lost in 0, 1, 2, … hours, and last in `duration_hours`."""
    kinds, starts = plant.kinds, np.arange(len(plant.stores.energy))
    marks = np.append(np.arange(int(horizon_hours(plant.guarantee)) + 1), plant.guarantee.duration_hours)
    ascending, place = np.unique(marks, return_inverse=True)
    lost = np.zeros((len(starts), len(ascending) + 1))  # by the first mark that is missed

    chain = _Chain(plant, most_states, rng)
    states = _States(starts, np.tile(kinds.units, (len(starts), 1)), plant.starting_energy(), np.ones(len(starts)))
    through_a_step = np.exp(-plant.step_hours / kinds.mttf_hours)
    for ahead in plant.steps:
        states = chain.after_failures(states, through_a_step * (1 if ahead else kinds.starting))
        energy, lasted = plant.step(states.start, ahead, states.energy, states.working)
        dark = np.isfinite(lasted)
        missed = np.searchsorted(ascending - 1e-6, (ahead + lasted[dark]) * plant.step_hours, side="right")
        np.add.at(lost, (states.start[dark], missed), states.probability[dark])
        states = states._replace(energy=energy).at(np.flatnonzero(~dark))
    return 1 - lost.cumsum(axis=1)[:, place]


class _Chain:
    def __init__(self, plant: IslandPlant, most_states: int, rng: np.random.Generator) -> None:
        self.plant, self.most_states, self.rng, self.least = plant, most_states, rng, _NEGLIGIBLE
        # States are told apart by a random sum, as their combinations can outnumber an integer.
        self.hashing = rng.integers(2**63, size=2 + len(plant.kinds.units))

    def after_failures(self, states: _States, lasting: np.ndarray) -> _States:
        """Each unit goes on with the chance `lasting` of its kind."""
        for kind in np.flatnonzero(lasting < 1).tolist():
            states = self._branched(states, kind, lasting[kind])
            if len(states.start) > 2 * self.most_states:
                states = self._thinned(self._merged(states))
        return self._thinned(self._merged(states))

    def _branched(self, states: _States, kind: int, lasting: float) -> _States:
        counts = np.arange(self.plant.kinds.units[kind] + 1)
        chances = binom.pmf(counts, counts[:, None], 1 - lasting)  # by units that work, and units that fail
        failing = np.flatnonzero(chances.max(axis=0) > _NEGLIGIBLE**2)
        probability = self._sampled(chances[:, failing][states.working[:, kind]] * states.probability[:, None])
        parent, branch = np.nonzero(probability)
        states, failed = states.at(parent), failing[branch]
        if kind < len(self.plant.stores.full):  # a unit takes its energy or its fuel with it
            states.energy[:, :, kind] *= (1 - failed / states.working[:, kind].clip(1))[:, None]
        states.working[:, kind] -= failed
        return states._replace(probability=probability[parent, branch])

    def _merged(self, states: _States) -> _States:
        level = (states.energy[:, -1].sum(axis=1) * _LEVELS / max(self.plant.stores.full.sum(), 1e-12)).round()
        key = states.start * self.hashing[0] + level.astype(int) * self.hashing[1] + states.working @ self.hashing[2:]
        number, distinct = pd.factorize(key)
        member = np.zeros(len(distinct), int)
        member[number] = np.arange(len(number))
        probability, merged = np.bincount(number, states.probability), states.at(member)
        for balance, store in np.ndindex(states.energy.shape[1:]):
            weighted = states.probability * states.energy[:, balance, store]
            merged.energy[:, balance, store] = np.bincount(number, weighted) / probability
        return merged._replace(probability=probability)

    def _thinned(self, states: _States) -> _States:
        if len(states.start) <= self.most_states:
            return states
        while np.minimum(states.probability / self.least, 1).sum() > self.most_states:
            self.least *= 2
        probability = self._sampled(states.probability)
        return states._replace(probability=probability).at(np.flatnonzero(probability))

    def _sampled(self, probability: np.ndarray) -> np.ndarray:
        """Russian roulette: a state below the `least` probability is dropped or raised to it, with the same mean."""
        rare, sampled = (probability > 0) & (probability < self.least), probability.copy()
        sampled[rare] = self.least * (self.least * self.rng.random(np.count_nonzero(rare)) < probability[rare])
        return sampled
