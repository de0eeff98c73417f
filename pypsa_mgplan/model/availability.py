"""When a weak grid is up."""

import numpy as np

from pypsa_mgplan.config.schema import Outages, Study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.profiles import Profiles
from pypsa_mgplan.model.problem import HOURS_PER_YEAR


def availability(study: Study, profiles: Profiles, notes: list[str]) -> np.ndarray | None:
    """By step, 1 or 0. None for a grid that never fails."""
    if (grid := study.grid) is None or (grid.available is None and grid.outages is None):
        return None
    key = "grid.available" if grid.outages is None else "grid.outages"
    if study.power_flow == "distflow":
        raise InputError(
            f"{key} does not combine with power_flow: distflow, as a feeder without its grid is an island. "
            "Use islanding for that, or set power_flow to none."
        )
    if grid.outages is not None:
        up = _drawn(grid.outages, len(profiles.values), profiles.step_hours, np.random.default_rng(study.seed))
        notes.append(
            f"The grid is down for {HOURS_PER_YEAR * (1 - up.mean()):,.0f} h a year, in outages that were drawn at "
            "random. Another seed draws others."
        )
        return up
    values = profiles.values[grid.available].to_numpy(float)
    if len(odd := np.flatnonzero((values < 0) | (values > 1))):
        raise InputError(
            f"{key}: '{grid.available}' is {values[odd[0]]:g} at {profiles.values.index[odd[0]]:%Y-%m-%d %H:%M}. "
            "Give 1 where the grid is up, and 0 where it is down."
        )
    if partly := np.count_nonzero((values > 0) & (values < 1)):
        notes.append(f"The grid is up for only a part of {partly:,} steps, and is taken to be down in those.")
    return np.floor(values)


def _drawn(outages: Outages, steps: int, step_hours: float, rng: np.random.Generator) -> np.ndarray:
    """Lengths and gaps are exponential, scaled so that the series has the stated number and hours of outage."""
    expected = outages.per_year * steps * step_hours / HOURS_PER_YEAR
    count, down = round(expected), round(expected * outages.mean_hours / step_hours)
    if not 1 <= count <= min(down, steps - down):
        raise InputError(
            f"grid.outages: {steps:,} steps of {step_hours:g} h cannot hold {outages.per_year:g} outages a year, of "
            f"{outages.mean_hours:g} h each. Use a longer series or shorter steps, or give grid.available."
        )
    gaps, lengths = (1 + rng.multinomial(n - count, rng.dirichlet(np.ones(count))) for n in (steps - down, down))
    return np.roll(np.tile([1.0, 0.0], count).repeat(np.column_stack([gaps, lengths]).ravel()), rng.integers(steps))
