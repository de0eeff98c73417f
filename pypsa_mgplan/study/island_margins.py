"""What a failed check of the islands adds to the guarantee."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.islands_ac import faults
from pypsa_mgplan.network.guarantee import Guarantee


def with_island_margins(guarantee: Guarantee, islands: pd.DataFrame) -> Guarantee:
    """Each margin is the linear model's error in the failing islands, and always more than before."""
    low, high = guarantee.voltage_limits
    failed, load = faults(guarantee, islands), np.hypot(islands.load_kw, islands.load_kvar)

    def loss_share(unit: str, before: float) -> float:
        if not failed[unit].any():
            return before
        return max(1.05 * (islands[f"losses_{unit}"].abs() / load)[failed[unit]].max(), 1.5 * before, 1e-4)

    def room(fault: str, linear: pd.Series, actual: pd.Series, before: float) -> float:
        return min(0.995 * (linear / actual)[failed[fault]].min(), 0.99 * before) if failed[fault].any() else before

    band = room(
        "voltage", islands.linear_band_used, (islands.v_max_pu - islands.v_min_pu) / (high - low), guarantee.band_share
    )
    return replace(
        guarantee,
        loss_share=complex(loss_share("kw", guarantee.loss_share.real), loss_share("kvar", guarantee.loss_share.imag)),
        band_share=band * (0.7 if failed.diverged.any() else 1.0),
        rating_share=room("loading", islands.linear_loading, islands.loading, guarantee.rating_share),
    )
