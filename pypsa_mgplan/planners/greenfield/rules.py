"""The limits and prices that a layout is made under."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

IN_PARALLEL = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 256, 4096)


@dataclass(frozen=True, eq=False)
class Rules:
    """Keys of the study's `greenfield` mean the same here. Its costs are paid once, at `recovery` a year."""

    catalogue: pd.DataFrame  # by cable: r_ohm_per_km, x_ohm_per_km, ampacity_a, cost_per_m, phases
    voltage_kv: float
    power_factor: float
    max_feeder_m: float
    max_drop: float
    coincidence: float
    utilisation: float
    penetration: float
    failure_probability: float
    max_span_m: float
    max_service_m: float
    off_road_factor: float
    microgrid_cost: float
    pole_cost: float
    connection_cost: float
    transformer_per_kva: float
    recovery: float
    loss_price: float  # a year, per kW lost at the peak
    detour: float = 1.0  # cable per metre on the map

    @property
    def kvar_per_kw(self) -> float:
        return float(np.tan(np.arccos(self.power_factor)))

    def peak(self, kw: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The joint peak of `count` loads whose own peaks add up to `kw`, by Rusck's formula."""
        return kw * (self.coincidence + (1 - self.coincidence) / np.sqrt(np.maximum(count, 1)))

    @cached_property
    def cables(self) -> pd.DataFrame:
        """The choices for a line, weakest first: each cable, and the strongest several times in parallel.

        `r` and `x` are the balanced equivalent's ohms per metre. A kW carried one metre drops the voltage by the
        share `drop`, and loses `loss` kW per kW squared.
        """
        catalogue = self.catalogue.rename_axis("cable").reset_index()
        strongest = catalogue[catalogue.phases == 3].nlargest(1, "ampacity_a")
        cables = pd.concat([catalogue.assign(parallel=1), *(strongest.assign(parallel=n) for n in IN_PARALLEL[1:])])
        # One phase carries three times the current, out and back.
        ohms = np.where(cables.phases == 1, 6, 1) / cables.parallel / 1e3
        r, x, squared = cables.r_ohm_per_km * ohms, cables.x_ohm_per_km * ohms, 1e3 * self.voltage_kv**2
        cables = cables.assign(
            r=r,
            x=x,
            drop=(r + x * self.kvar_per_kw) / squared,
            loss=r / squared / self.power_factor**2,
            kva=cables.phases / np.sqrt(3) * self.voltage_kv * cables.ampacity_a * cables.parallel,
            cost=cables.cost_per_m * cables.parallel,
        )
        return cables.sort_values("drop", ascending=False, kind="stable").reset_index(drop=True)

    @cached_property
    def mains(self) -> pd.DataFrame:
        return self.cables[self.cables.phases == 3]

    @cached_property
    def carry_price(self) -> float:
        """The least that any main costs in capital and losses, per kW and metre on the map, at its best flow."""
        capital, losses = self.recovery * self.mains.cost, self.loss_price * self.mains.loss
        flow = np.minimum(np.sqrt(capital / np.maximum(losses, 1e-30)), self.mains.kva * self.power_factor)
        return self.detour * float((capital / flow.clip(lower=1e-9) + losses * flow).min())
