"""Charts as paths in a square of `SIZE`, which the page stretches to any width while the labels keep their size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

SIZE = 1_000
INK = "#1c2530"


class Layer(NamedTuple):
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
    layers: list[Layer]
    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick]
    dividers: Sequence[float] = ()


class Scale(NamedTuple):
    """A vertical axis that includes zero and has round ticks."""

    low: float
    high: float
    step: float

    @classmethod
    def covering(cls, low: float, high: float, ticks: int = 6) -> "Scale":
        low, high = min(low, 0.0), high if high > 0 else 1.0
        rough = (high - low) / ticks
        decade = 10 ** np.floor(np.log10(rough))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
        return cls(low, np.ceil(high / step - 1e-6) * step, step)

    def __call__(self, values: np.ndarray) -> list[int]:
        return (SIZE * (self.high - values) / (self.high - self.low)).round().astype(int).tolist()

    def ticks(self) -> list[Tick]:
        digits = max(0, -int(np.floor(np.log10(self.step))))
        values = self.step * np.arange(int(self.low / self.step), round(self.high / self.step) + 1)
        return [
            Tick((self.high - value) / (self.high - self.low), f"{value:,.{digits}f}".replace("-", "−"))
            for value in values
        ]


def stacked(
    given: pd.DataFrame, taken: pd.DataFrame, colours: Mapping[str, str], load: pd.Series, gap: float = 0.0
) -> tuple[list[Layer], Scale]:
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
        if paths := [outline(top[label], True) for own, top in ((given, up), (taken, down)) if own[label].any()]:
            layers.append(Layer(label, colours[label], "".join(paths), True))
    return [*layers, Layer("load", INK, outline(load, False), False)], scale


def line(values: np.ndarray, scale: Scale, pieces: int = 1) -> str:
    """A path through values at the ends of equal steps, broken into equal `pieces`."""
    xs, length = np.linspace(0, SIZE, len(values) + 1)[1:].round(1).tolist(), len(values) // pieces
    points = zip(xs, scale(values), strict=True)
    return "".join(f"{'L' if k % length else 'M'}{x:g} {y}" for k, (x, y) in enumerate(points))


def centred(labels: Sequence[str]) -> list[Tick]:
    """A tick in the middle of each of equal parts, or of every few when there are many."""
    every = -(-len(labels) // 14)
    return [Tick((k + 0.5) / len(labels), label) for k, label in enumerate(labels) if k % every == 0]
