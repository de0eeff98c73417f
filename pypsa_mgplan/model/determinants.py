"""A year's bills as a piecewise linear function of the flows at the meter, in MW, MWh and money.

A billing determinant is a quantity that a bill charges for: a peak, the energy past a tier's limit, or what is missing
to a minimum. Each is the largest of 0 and some affine functions of the flows and of earlier determinants. The model's
constraints and the arithmetic of a plan's cost both come from this one description.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_mgplan.io.rates import Tariff


@dataclass(frozen=True, eq=False)
class Affine:
    """A constant, and coefficients: of the imports and of the exports by step, and of determinants by their number."""

    constant: float = 0.0
    imports: np.ndarray | float = 0.0
    exports: np.ndarray | float = 0.0
    determinants: dict[int, float] = field(default_factory=dict)

    def __add__(self, other: Affine) -> Affine:
        ours, theirs = self.determinants, other.determinants
        summed = {number: ours.get(number, 0.0) + theirs.get(number, 0.0) for number in ours | theirs}
        return Affine(
            self.constant + other.constant, self.imports + other.imports, self.exports + other.exports, summed
        )

    def __mul__(self, factor: float) -> Affine:
        scaled = {number: factor * coefficient for number, coefficient in self.determinants.items()}
        return Affine(factor * self.constant, factor * self.imports, factor * self.exports, scaled)

    def __sub__(self, other: Affine) -> Affine:
        return self + other * -1.0

    def at(self, imports: np.ndarray, exports: np.ndarray, determinants: list[Any]) -> Any:
        """The flows are by step, and may have a further axis."""
        value: Any = self.constant + sum(factor * determinants[number] for number, factor in self.determinants.items())
        for coefficients, flow in ((self.imports, imports), (self.exports, exports)):
            value = value + (coefficients @ flow if isinstance(coefficients, np.ndarray) else np.zeros(flow.shape[1:]))
        return value

    @property
    def positive_part(self) -> Affine:
        positive = {number: factor for number, factor in self.determinants.items() if factor > 0}
        return Affine(self.constant, np.maximum(self.imports, 0), np.maximum(self.exports, 0), positive)


class SharedTier(NamedTuple):
    """What periods pay for their share of a tier, beyond the least surcharge among them.

    The shares follow the flows, so this is not linear. A model counts it as 0, which keeps its bound true.
    """

    excess: Affine  # the energy past the tier's start
    periods: tuple[Affine, ...]  # the energy of each
    premiums: np.ndarray

    def at(self, imports: np.ndarray, exports: np.ndarray, determinants: list[Any]) -> Any:
        used = np.clip([period.at(imports, exports, determinants) for period in self.periods], 0, None)
        premium = self.premiums @ used / np.maximum(used.sum(axis=0), 1e-300)
        return premium * np.maximum(self.excess.at(imports, exports, determinants), 0)


class Determinant(NamedTuple):
    """The largest of 0, its `pieces`, and the imports at its `steps`."""

    kind: str
    pieces: tuple[Affine, ...] = ()
    steps: np.ndarray = np.zeros(0, int)
    lowers_bill: bool = False  # then it has one piece, and a model needs a binary to keep it from growing
    shared: SharedTier | None = None  # in place of pieces


@dataclass(frozen=True, eq=False)
class Billing:
    """A tariff on the real steps of one year, whatever typical days or further years a problem has."""

    tariff: Tariff
    times: pd.DatetimeIndex  # by the site's clocks
    hours: np.ndarray  # of a year, that each step stands for
    stated_prices: dict[str, np.ndarray]  # `buy` and `sell` per kWh by step, where the grid's own keys give them
    import_price: np.ndarray  # per kWh by step: the marginal costs of the connection's two generators
    export_price: np.ndarray
    fixed: float
    determinants: tuple[Determinant, ...]
    charges: dict[str, Affine]  # a year, on top of those prices and the fixed charges
    tier_discount: float = 0.0  # per kWh, of the cheapest tier on the first, if that makes buying cheaper than selling

    @property
    def buys_all(self) -> bool:
        """Whether the load is billed in place of the imports, so that no plan changes the `charges`."""
        return self.tariff.exports == "buy_all_sell_all"

    @property
    def needs_binaries(self) -> bool:
        return not self.buys_all and any(determinant.lowers_bill for determinant in self.determinants)

    def values(self, imports: np.ndarray, exports: np.ndarray, as_modelled: bool = False) -> list[Any]:
        """Of the determinants."""
        values: list[Any] = []
        for determinant in self.determinants:
            value = imports[determinant.steps].max(axis=0, initial=0.0)
            for piece in determinant.pieces:
                value = np.maximum(value, piece.at(imports, exports, values))
            if determinant.shared is not None and not as_modelled:
                value = determinant.shared.at(imports, exports, values)
            values.append(value)
        return values
