"""What load and weather may turn out to be: the polyhedral sets of Wang 2014, (26)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.model.problem import Problem, shedding


class Range(NamedTuple):
    band: float
    budget: float


class Weather(NamedTuple):
    """One uncertain profile. It is the same at every bus."""

    range: Range
    generators: list[str]


class Scenario(NamedTuple):
    """Rows are the `steps` of the problem, which may repeat."""

    steps: np.ndarray
    load: np.ndarray  # MW by uncertain bus
    weather: np.ndarray  # over its mean, by profile


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """In connected operation with one balance, the uncertain loads count as one."""

    problem: Problem
    load: Range = field(default=Range(0.0, 0.0))
    weather: dict[str, Weather] = field(default_factory=dict)
    curtailment: dict[str, float] = field(default_factory=dict)  # the price per MWh, by generator

    @cached_property
    def buses(self) -> np.ndarray:
        """Those that draw power and never give any."""
        load = self.problem.load.real
        return np.flatnonzero((load.min(axis=1) >= 0) & (load.max(axis=1) > 0))

    @cached_property
    def mean_load(self) -> np.ndarray:
        load = self.problem.load.real[self.buses].T
        return load.sum(axis=1, keepdims=True) if self.problem.limits is None else load

    @cached_property
    def mean_weather(self) -> np.ndarray:
        available = series(self.problem.network, "Generator", "p_max_pu")
        return available[[profile.generators[0] for profile in self.weather.values()]].to_numpy()

    @cached_property
    def weather_range(self) -> np.ndarray:
        """The band of each profile, and the budget of each."""
        return np.array([profile.range for profile in self.weather.values()]).reshape(-1, 2).T

    def days(self, steps: np.ndarray) -> list[np.ndarray]:
        """The positions of each day among a year's steps."""
        return np.split(np.arange(len(steps)), np.arange(len(steps))[:: self.problem.steps_per_day][1:])

    def mean(self, steps: np.ndarray) -> Scenario:
        return Scenario(steps, self.mean_load[steps], np.ones((len(steps), len(self.weather))))

    def steepest(self, steps: np.ndarray, load_price: np.ndarray, weather_price: np.ndarray) -> Scenario:
        """The vertex that costs most at these prices, for the steps of a year."""
        weather, mean = np.ones(weather_price.shape), self.mean_weather[steps].clip(1e-12)
        for day in self.days(steps):
            band, budget = self.weather_range[..., None]
            weather[day] = (dearest(mean[day].T, (weather_price / mean)[day].T, band, budget) / mean[day].T).T
        return Scenario(steps, dearest(self.mean_load[steps], load_price, *self.load), weather)

    def harsher(self, scenario: Scenario, share: float) -> Scenario:
        """This share of the way to the highest load and the lowest weather at every step, past the budgets."""
        steps, load, weather = scenario
        highest = (1 + (self.load.band if load.shape[1] > 1 else min(self.load))) * self.mean_load[steps]
        return Scenario(steps, load + share * (highest - load), weather + share * (1 - self.weather_range[0] - weather))

    def sample(self, steps: np.ndarray, rng: np.random.Generator) -> Scenario:
        """Each sum is uniform within its budget, and is shared out at random within the bands."""
        weather, mean = np.ones((len(steps), len(self.weather))), self.mean_weather[steps].clip(1e-12)
        for day in self.days(steps):
            band, budget = self.weather_range[..., None]
            weather[day] = _drawn(mean[day].T, band, budget, rng).T
        return Scenario(steps, self.mean_load[steps] * _drawn(self.mean_load[steps], *self.load, rng), weather)

    def realised(self, scenario: Scenario) -> Problem:
        """The problem with the load and weather of a scenario for all its steps."""
        problem, n = self.problem, self.problem.network.copy()
        factor, mean = np.ones(problem.load.shape), self.mean_load
        factor[self.buses] = np.divide(scenario.load, mean, out=np.ones(mean.shape), where=mean > 0).T
        for name in ("p_set", "q_set"):
            n.loads_t[name] = series(n, "Load", name) * factor[problem.feeder.buses.get_indexer(n.loads.bus)].T
        if len(shed := shedding(problem)):
            load = (factor * problem.load.real).T
            sheddable = (
                load.sum(axis=1)[:, None] if problem.limits is None else load[:, problem.feeder.buses.get_indexer(shed)]
            )
            n.generators.loc[shed.index, "p_nom"] = sheddable.max(axis=0)
            n.generators_t.p_max_pu[shed.index] = sheddable.clip(0) / sheddable.max(axis=0).clip(1e-12)
        for profile, share in zip(self.weather.values(), scenario.weather.T, strict=True):
            for name in profile.generators:
                more = n.generators_t.p_max_pu[name] * (share - 1)
                n.generators_t.p_max_pu[name] += more
                n.generators.loc[name, "capital_cost"] += self.curtailment.get(name, 0.0) * (
                    problem.objective_weighting @ more
                )
        realised = replace(problem, network=n)
        return realised.with_requirements_for(demand=realised.demand / problem.demand)


def dearest(mean: np.ndarray, price: np.ndarray, band: np.ndarray | float, budget: np.ndarray | float) -> np.ndarray:
    """For each row: the values within the band, with their sum within the budget, that cost most."""
    low, high, total = (1 - band) * mean, (1 + band) * mean, mean.sum(axis=1, keepdims=True)
    wanted = np.where(price > 0, high, low).sum(axis=1, keepdims=True)
    return filled(low, high, wanted.clip((1 - budget) * total, (1 + budget) * total)[:, 0], price)


def filled(low: np.ndarray, high: np.ndarray, total: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """For each row: the values between low and high that reach the total, raised in order of priority."""
    order = np.argsort(-np.broadcast_to(priority, low.shape), axis=1, kind="stable")
    headroom = np.take_along_axis(high - low, order, axis=1)
    raised = np.empty(low.shape)
    np.put_along_axis(
        raised,
        order,
        ((total - low.sum(axis=1))[:, None] - headroom.cumsum(axis=1) + headroom).clip(0, headroom),
        axis=1,
    )
    return low + raised


def _drawn(
    mean: np.ndarray, band: np.ndarray | float, budget: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    level = np.minimum(band, budget) * rng.uniform(-1, 1, (len(mean), 1))
    noise = rng.uniform(-1, 1, mean.shape)
    noise -= (noise * mean).sum(axis=1, keepdims=True) / mean.sum(axis=1, keepdims=True).clip(1e-12)
    return 1 + level + noise * (band - np.abs(level)) / np.abs(noise).max(axis=1, keepdims=True).clip(1)


def estimate(actual: np.ndarray, mean: np.ndarray, coverage: float) -> Range:
    """The band and budget that hold for this share of the values and of the rows' sums, weighted by their means."""

    def quantile(actual: np.ndarray, mean: np.ndarray) -> float:
        if not (known := mean > 0).any():
            return 0.0
        off = np.abs(actual[known] / mean[known] - 1)
        return float(min(np.quantile(off, coverage, weights=mean[known], method="inverted_cdf"), 1.0))

    return Range(quantile(actual, mean), quantile(actual.sum(axis=1), mean.sum(axis=1)))
