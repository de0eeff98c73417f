"""A year of load for a site without a meter, from its twelve bills and the shape of a day or a week."""

from calendar import month_name
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from pypsa_mgplan.errors import Caveat, InputError, listing
from pypsa_mgplan.io.timeseries.profiles import Profiles

# A shape that is raised to a higher power than this has lost its base load, and no longer looks like itself.
_STEEPEST = 3.0
_YEAR_DAYS, _SPARE_DAYS = 365.25, 1.5


def from_bills(profiles: Profiles, kwh: Sequence[float], peak_kw: Sequence[float] | None, notes: list[str]) -> Profiles:
    """With the shape in `load` turned into kW, so that each month has the energy and the peak of its bill."""
    if profiles.period is not None:
        profiles = profiles.over_a_year()
        if len(others := profiles.values.columns.drop("load")):
            notes.append(
                Caveat(f"Like the load's shape, {listing(others)} is repeated over the year, with no seasons.")
            )
    days = len(profiles.values) * profiles.step_hours / 24
    years = round(days / _YEAR_DAYS)
    if profiles.weights is not None or not years or abs(days - years * _YEAR_DAYS) > _SPARE_DAYS:
        raise InputError(
            f"profiles.load.monthly_kwh: the bills are for a year, but the profiles cover {days:g} days. Give the "
            "load as one day, one week or a year, and any other profile for a whole year."
        )
    shape, months = profiles.values["load"].to_numpy(float), profiles.local_times.month.to_numpy() - 1
    if shape.min() < 0:
        raise InputError("profiles.load: with monthly_kwh it is a shape, which cannot be negative. Give 0 or more.")

    load, spiked = np.zeros(len(shape)), []
    for month in np.flatnonzero(kwh).tolist():
        steps, name = months == month, month_name[month + 1]
        if not shape[steps].any():
            raise InputError(f"profiles.load: its shape is 0 throughout {name}, which has a bill. Give it some load.")
        mean = years * kwh[month] / (steps.sum() * profiles.step_hours)
        load[steps] = shape[steps] * mean / shape[steps].mean()
        if peak_kw is not None:
            if not mean * (1 - 1e-9) <= (peak := peak_kw[month]) < mean * steps.sum():
                raise InputError(
                    f"profiles.load.monthly_peak_kw: {name}'s {kwh[month]:,g} kWh are {mean:,.4g} kW on average, which "
                    f"does not fit a peak of {peak:,g} kW. Check both, and their order from January."
                )
            stretched = _stretched(load[steps], peak)
            load[steps] = _with_spike(load[steps], peak) if stretched is None else stretched
            spiked += [name] * (stretched is None)
    notes.append(_assumed(sum(kwh), load.max(), peak_kw is not None, spiked))
    return profiles._replace(values=profiles.values.assign(load=load))


def _stretched(load: np.ndarray, peak: float) -> np.ndarray | None:
    """With its mean and the order of its steps kept. None if its shape cannot reach that `peak`."""
    mean, highest = load.mean(), load.max()
    if np.isclose(peak, highest, rtol=1e-9, atol=0):
        return load
    if peak < highest:
        return mean + (load - mean) * (peak - mean) / (highest - mean)

    def excess(power: float) -> float:
        return peak * np.mean((load / highest) ** power) - mean

    return None if excess(_STEEPEST) > 0 else peak * (load / highest) ** brentq(excess, 1.0, _STEEPEST)


def _with_spike(load: np.ndarray, peak: float) -> np.ndarray:
    """One of its highest steps, in mid-month, has the `peak`, and the others give up the energy for that."""
    highest = np.flatnonzero(load == load.max())
    step = highest[len(highest) // 2]
    spiked = load * (load.sum() - peak) / (load.sum() - load[step])
    spiked[step] = peak
    return spiked


def _assumed(kwh: float, peak_kw: float, has_peaks: bool, spiked: list[str]) -> Caveat:
    note = f"The load is made from monthly bills, with {kwh:,.0f} kWh a year and a peak of {peak_kw:,.4g} kW. "
    if not has_peaks:
        return Caveat(f"{note}A real load has higher peaks: give profiles.load.monthly_peak_kw if the bills show them.")
    if spiked:
        return Caveat(
            f"{note}Its shape is too flat for the peak of {listing(spiked)}, which is therefore one step long. "
            "That is the easiest peak to shave, so check savings on demand charges against a meter."
        )
    return Caveat(f"{note}Check savings on demand charges against a meter, since they depend on how long peaks last.")
