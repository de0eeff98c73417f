"""A network's snapshots as one more series, whose values are the numbers of its rows."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.limits import ROWS
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, UNDATED_START, Clock, Series, second_of
from pypsa_mgplan.io.timeseries.steps import on_one_clock

NETWORK = "the network's snapshots"
NO_ROW = -1


@dataclass(frozen=True, eq=False)
class Snapshots:
    times: np.ndarray | None  # None if they are only numbered.
    lengths: np.ndarray  # In seconds, by the weighting of stores.
    weights: np.ndarray  # Those of the objective.
    has_load: bool

    @property
    def stated_step(self) -> int | None:
        """None where the weighting of stores is PyPSA's default, or cannot be the length of a step."""
        if self.times is not None:
            return int(np.diff(np.unique(self.times)).min())
        step = int(self.lengths[0])
        return step if not np.ptp(self.lengths) and step != HOUR and 0 < step <= DAY else None

    def series(self, step: int, zone: tzinfo | None) -> Series:
        """On even steps, with `NO_ROW` between representative days. A long snapshot takes several steps."""
        lengths = self.lengths if self._are_segments() else np.full(len(self.weights), step)
        if self.times is None:
            starts, clock = second_of(UNDATED_START) + np.cumsum(lengths) - lengths, Clock()
        else:
            starts, clock = on_one_clock(self.times, int(lengths.max()), zone)
        first = int(starts.min())
        step = int(np.gcd.reduce(np.concatenate([lengths, starts - first])))
        if step < min(MINUTE, lengths.min()):
            raise InputError("network: its snapshots are unevenly spaced. Resample its series to one step.")
        ROWS.require(count := ((starts + lengths).max() - first) // step, "network: the span of its snapshots")
        rows, spanned = np.full(count, NO_ROW), lengths // step
        within = np.arange(spanned.sum()) - np.repeat(np.cumsum(spanned) - spanned, spanned)
        rows[np.repeat((starts - first) // step, spanned) + within] = np.repeat(np.arange(len(starts)), spanned)
        series = Series(
            NETWORK, Path("the network"), rows, first, step, clock, "none" if self.times is None else "real"
        )
        return replace(series, role="shape" if self.has_load else None, in_network=True)

    def step_weights(self, rows: np.ndarray) -> np.ndarray | None:
        """The weight of each step that has one of these rows, unless all are alike."""
        weights = self.weights[rows] / np.bincount(rows)[rows]
        return None if np.allclose(weights, weights[0], rtol=1e-9, atol=0) else weights

    def _are_segments(self) -> bool:
        """Whether the snapshots differ in length. The weights of representative days are often given to stores too."""
        if not np.ptp(self.lengths) or self.lengths.min() <= 0:
            return False
        if self.times is None:
            return bool(len(self.lengths) % 24 or np.ptp(self.lengths.reshape(-1, 24), axis=1).any())
        order = np.argsort(self.times)
        return bool((self.lengths[order][:-1] <= np.diff(self.times[order])).all())
