"""The dearest weather of each day, between a day that was found and a proven bound.

Only the budgets tie a day's steps together. A step's cost is convex in its weather, so it lies under the blend of
its values at the corners of a box, and the dearest blend within the budgets is a small linear program. That is exact
but for the one step per profile that ends up inside its box, and branching there closes the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_mgplan.planners.robust.worst_load import Cases, LoadSearch
from pypsa_mgplan.solvers.program import EXACT, Program

_BOXES_PER_ROUND = 2
_MOST_LOAD_BOXES = 300


class Step(NamedTuple):
    """The dearest load at one step and weather."""

    bound: float
    cost: float
    load: np.ndarray
    falls_short: bool
    covers: np.ndarray  # rows of (cost, excess)


class Box(NamedTuple):
    bound: float
    low: np.ndarray
    high: np.ndarray
    weather: np.ndarray  # of the dearest blend
    interpolated: np.ndarray  # by step: its cost there


@dataclass(eq=False)
class Day:
    """Costs are sums over its steps. `weather` and `load` are the dearest found."""

    steps: np.ndarray
    stored: np.ndarray
    exchange_price: float
    mean: np.ndarray
    budget: np.ndarray
    known: dict[tuple[int, bytes], Step] = field(default_factory=dict)
    boxes: list[Box] = field(default_factory=list)
    whole: tuple[np.ndarray, np.ndarray] = field(init=False)
    settled: list[Box] = field(default_factory=list)  # those that are not worth splitting
    cost: float = -np.inf
    weather: np.ndarray = field(init=False)
    load: np.ndarray = field(init=False)

    @property
    def bound(self) -> float:
        """Infinite unless every step is proven to be served."""
        if not all(np.isfinite(step.bound) for step in self.known.values()):
            return np.inf
        return max([self.cost, *(box.bound for box in self.boxes + self.settled)])

    def at(self, weather: np.ndarray) -> list[Step]:
        return [self.known[key] for key in _keys(weather)]

    def concave_envelope(self, low: np.ndarray, high: np.ndarray, values: np.ndarray) -> Box | None:
        """`values` are by corner and step. None if the box holds no weather within the budgets."""
        corners, (count, steps) = _corners(low, high), values.shape
        total, scale = self.mean.sum(axis=0), np.abs(values - values.min(axis=0)).max() or 1.0
        rows = np.vstack([np.tile(np.eye(steps), count), (corners * self.mean).reshape(count * steps, -1).T])
        least, most = (np.append(np.ones(steps), (1 + sign * self.budget) * total) for sign in (-1, 1))
        nothing = np.zeros(values.size)
        cost = (values.min(axis=0) - values).ravel() / scale
        combination = Program(cost, nothing, nothing + 1, nothing > 0, sparse.csr_array(rows), least, most).solve(
            EXACT, presolve="off"
        )
        if combination.values is None:
            return None
        shares = combination.values.reshape(values.shape)
        interpolated, weather = (shares * values).sum(axis=0), np.einsum("cs,csp->sp", shares, corners)
        weather = np.where(np.isclose(weather, low), low, np.where(np.isclose(weather, high), high, weather))
        return Box(interpolated.sum(), low, high, weather, interpolated)

    def covered(self, change: float | None) -> float:
        """A bound on the cost if exchange were dearer by `change`, from the dispatches that were made.
        With None, a bound on their excess of exchange."""
        weights, bounds = [0.0, 1.0] if change is None else [1.0, change], [-np.inf]
        highest = {key: (step.covers @ weights).max() for key, step in self.known.items()}
        for _, low, high, *_ in self.boxes + self.settled:
            values = np.array([[highest[key] for key in _keys(corner)] for corner in _corners(low, high)])
            if values.max(axis=0).sum() > max(bounds) and (box := self.concave_envelope(low, high, values)):
                bounds.append(box.bound)
        return max(bounds)


class WeatherSearch:
    def __init__(self, loads: LoadSearch, tolerance: float) -> None:
        """`tolerance` is for one step's cost."""
        self.loads, self.uncertainty, self.tolerance = loads, loads.uncertainty, tolerance

    def day(self, steps: np.ndarray, stored: np.ndarray, exchange_price: float = 0.0) -> Day:
        columns, mean, (band, budget) = (
            self.loads.dispatch.columns,
            self.uncertainty.mean_weather[steps],
            self.uncertainty.weather_range,
        )
        day = Day(steps, stored, exchange_price, mean, budget)
        # One step can go only as far as the others can make up for.
        reach = np.minimum(band, (budget * mean.sum(axis=0) + band * (mean.sum(axis=0) - mean)) / mean.clip(1e-12))
        built = columns.size(self.loads.sizes) @ columns.follows > 0
        idle = 1 - np.minimum(band, budget)
        day.whole = np.where(built & (mean > 0), 1 - reach, idle), np.where(built & (mean > 0), 1 + reach, idle)
        return day

    def search(self, days: list[Day], rounds: int) -> None:
        """Branch at most so many times in each day."""
        fresh = [(day, *day.whole) for day in days]
        for done in range(rounds + 1):
            self._learn([(day, corner) for day, low, high in fresh for corner in _corners(low, high)])
            boxes = [(day, day.concave_envelope(low, high, self._values(day, low, high))) for day, low, high in fresh]
            feasible = [(day, box) for day, box in boxes if box is not None]
            self._learn([(day, box.weather) for day, box in feasible])
            for day, box in feasible:
                day.boxes.append(box)
                steps = day.at(box.weather)
                if (cost := sum(self._ranked(step, step.cost) for step in steps)) > day.cost:
                    day.cost, day.weather, day.load = cost, box.weather, np.array([step.load for step in steps])
            if done == rounds or self.loads.is_late:
                break
            if not (fresh := [(day, *halves) for day in days for halves in self._split(day)]):
                break

    def _values(self, day: Day, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        steps = [day.at(corner) for corner in _corners(low, high)]
        return np.array(
            [[self._ranked(s, s.bound if np.isfinite(s.bound) else s.cost) for s in at_corner] for at_corner in steps]
        )

    def _ranked(self, step: Step, cost: float) -> float:
        """Weather in which the load cannot be served outranks any other, however little it falls short."""
        return cost + step.falls_short * self.loads.dispatch.columns.penalty * (
            self.uncertainty.problem.base_mw + step.load.sum()
        )

    def _split(self, day: Day) -> list[tuple[np.ndarray, np.ndarray]]:
        allowed, halves = self.tolerance * len(day.steps), list[tuple[np.ndarray, np.ndarray]]()
        day.boxes.sort(key=lambda box: box.bound)
        while (
            np.isfinite(day.bound)
            and day.boxes
            and day.boxes[-1].bound > day.cost + allowed
            and len(halves) < 2 * _BOXES_PER_ROUND
        ):
            box = day.boxes.pop()
            error = box.interpolated - [step.bound for step in day.at(box.weather)]
            if error.sum() <= allowed / 4:
                day.settled.append(box)
                continue
            cut = np.zeros(box.low.shape, bool)
            inside = np.minimum(box.weather - box.low, box.high - box.weather) * day.mean
            cut[error.argmax(), inside[error.argmax()].argmax()] = True
            halves += [(box.low, np.where(cut, box.weather, box.high)), (np.where(cut, box.weather, box.low), box.high)]
        return halves

    def _learn(self, wanted: list[tuple[Day, np.ndarray]]) -> None:
        """Find the dearest load of each step whose weather is new, for all days at once."""
        new = {(day, key): weather[key[0]] for day, weather in wanted for key in _keys(weather) if key not in day.known}
        if not new:
            return
        rows = [
            (day.steps[key[0]], weather, day.stored[key[0]], day.exchange_price) for (day, key), weather in new.items()
        ]
        worst = self.loads.search(Cases(*map(np.array, zip(*rows, strict=True))), self.tolerance / 2, _MOST_LOAD_BOXES)
        covers = worst.covers[np.argsort(worst.covers[:, 0], kind="stable")]
        by_case = np.split(covers[:, 1:], np.flatnonzero(np.diff(covers[:, 0])) + 1)
        for (day, key), *fields in zip(new, *worst[:4], by_case, strict=True):
            day.known[key] = Step(*fields)


def _keys(weather: np.ndarray) -> list[tuple[int, bytes]]:
    return [(step, row.tobytes()) for step, row in enumerate(weather)]


def _corners(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By corner, step and profile."""
    return np.array([np.where(np.array(ends, bool), high, low) for ends in product([0, 1], repeat=low.shape[1])])
