"""Charts as paths in a square of `SIZE`, which the page stretches to any width while the labels keep their size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

SIZE = 1_000
INK = "#1c2530"


class ChartLayer(NamedTuple):
    label: str
    colour: str
    path: str
    filled: bool


class Tick(NamedTuple):
    share: float  # of the width from the left, or of the height from the top
    label: str


@dataclass(frozen=True)
class Chart:
    title: str
    unit: str
    layers: list[ChartLayer]
    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick]
    dividers: Sequence[float] = ()


class Scale(NamedTuple):
    """A vertical axis with round ticks."""

    low: float
    high: float
    step: float

    @classmethod
    def covering(cls, low: float, high: float, ticks: int = 6) -> "Scale":
        """From zero, or from below it."""
        low = min(low, 0.0)
        return cls.between(low, high if high > 0 else 1.0, ticks)._replace(low=low)

    @classmethod
    def between(cls, low: float, high: float, ticks: int = 6) -> "Scale":
        rough = (high - low) / ticks
        decade = 10 ** np.floor(np.log10(rough))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
        return cls(np.floor(low / step + 1e-6) * step, np.ceil(high / step - 1e-6) * step, step)

    def __call__(self, values: np.ndarray) -> list[int]:
        return (SIZE * (self.high - values) / (self.high - self.low)).round().astype(int).tolist()

    def ticks(self) -> list[Tick]:
        digits = max(0, -int(np.floor(np.log10(self.step))))
        values = self.step * np.arange(int(np.ceil(self.low / self.step - 1e-6)), round(self.high / self.step) + 1)
        return [
            Tick((self.high - value) / (self.high - self.low), f"{value:,.{digits}f}".replace("-", "−"))
            for value in values
        ]


def stacked(
    given: pd.DataFrame, taken: pd.DataFrame, colours: Mapping[str, str], load: pd.Series, gap: float = 0.0
) -> tuple[list[ChartLayer], Scale]:
    """What each column has `given` stacked up from zero, what it has `taken` down, and the `load` as a line.

    With a `gap`, a share of each step's width, the steps are bars.
    """
    up, down = given.cumsum(axis=1), taken.cumsum(axis=1)
    scale = Scale.covering(down.to_numpy().min(initial=load.min()), up.to_numpy().max(initial=load.max()))
    edges = np.linspace(0, SIZE, len(load) + 1)
    inset = gap * edges[1] / 2
    spans = list(zip((edges[:-1] + inset).round(1).tolist(), (edges[1:] - inset).round(1).tolist(), strict=True))
    (zero,) = scale(np.zeros(1))

    def outline(values: pd.Series, filled: bool) -> str:
        heights, close = scale(values.to_numpy()), f"V{zero}z" * filled
        if gap:
            return "".join(
                f"M{left:g} {zero if filled else y}V{y}H{right:g}{close}"
                for (left, right), y in zip(spans, heights, strict=True)
            )
        steps = "".join(f"V{y}H{right:g}" for (_, right), y in zip(spans, heights, strict=True))
        return f"M0 {zero if filled else heights[0]}{steps}{close}"

    # Each area reaches to zero, and those nearer to zero are painted over it.
    layers = []
    for label in given.columns[::-1]:
        if paths := [outline(top[label], True) for side, top in ((given, up), (taken, down)) if side[label].any()]:
            layers.append(ChartLayer(label, colours[label], "".join(paths), True))
    return [*layers, ChartLayer("load", INK, outline(load, False), False)], scale


def line(values: np.ndarray, scale: Scale, pieces: int = 1) -> str:
    """A path through values at the ends of equal steps, broken into equal `pieces`."""
    xs, length = np.linspace(0, SIZE, len(values) + 1)[1:].round(1).tolist(), len(values) // pieces
    points = zip(xs, scale(values), strict=True)
    return "".join(f"{'L' if k % length else 'M'}{x:g} {y}" for k, (x, y) in enumerate(points))


def stairs(values: np.ndarray, scale: Scale) -> str:
    """A path that holds each value for one of equal steps. It skips those that are missing or off the scale."""
    edges = np.linspace(0, SIZE, len(values) + 1).round(1).tolist()
    heights = scale(np.nan_to_num(values, nan=scale.high + scale.step))
    shown = [0 <= y <= SIZE for y in heights]
    return "".join(
        (f"V{y}" if k and shown[k - 1] else f"M{edges[k]:g} {y}") + f"H{edges[k + 1]:g}"
        for k, y in enumerate(heights)
        if shown[k]
    )


def band(low: np.ndarray, high: np.ndarray, scale: Scale) -> str:
    """The area between two `stairs`, cut off at the ends of the scale."""
    edges = np.linspace(0, SIZE, len(low) + 1).round(1).tolist()
    bottom, top = (scale(values.clip(scale.low, scale.high)) for values in (low, high))
    there = "".join(f"V{y}H{x:g}" for y, x in zip(top, edges[1:], strict=True))
    back = "".join(f"V{y}H{x:g}" for y, x in zip(bottom[::-1], edges[-2::-1], strict=True))
    return f"M0 {top[0]}{there}{back}z"


def clock(start: pd.Timestamp, hours: float, every: int = 4) -> list[Tick]:
    return [Tick(h / hours, f"{start + pd.Timedelta(hours=h):%H:%M}") for h in range(0, int(hours), every)]


def centred(labels: Sequence[str]) -> list[Tick]:
    """A tick in the middle of each of equal parts, or of every few when there are many."""
    every = -(-len(labels) // 14)
    return [Tick((k + 0.5) / len(labels), label) for k, label in enumerate(labels) if k % every == 0]
