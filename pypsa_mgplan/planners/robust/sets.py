"""A study's `uncertainty`, as sets around its typical days."""

from dataclasses import replace

import numpy as np

from pypsa_mgplan.config.schema import Deviation, Study
from pypsa_mgplan.errors import InputError, require_known
from pypsa_mgplan.grid.units import weather_of
from pypsa_mgplan.model.finance import horizon_of
from pypsa_mgplan.model.horizon import over_years
from pypsa_mgplan.model.problem import Problem
from pypsa_mgplan.model.typical_days import calendar_of, on_typical_days
from pypsa_mgplan.model.uncertainty import Range, Uncertainty, Weather, estimate

_MOST_STEPS = 20_000


def uncertainty_of(problem: Problem, study: Study, notes: list[str]) -> Uncertainty:
    """`problem` is over every step of the first year. The sets are over every year of the horizon."""
    if study.day_selection in ("minimum", "maximum"):
        raise InputError(
            "day_selection: uncertainty lies around the mean of each class of days. Choose centre or seasons."
        )
    calendar = calendar_of(problem, study)
    days = problem if calendar is None else on_typical_days(problem, calendar)
    followers, stated = _followers(problem, study), study.uncertainty or {}
    require_known(stated, ["load", *followers], "load or renewable profile", "uncertainty")
    ranges = {name: _range(name, keys, problem, days, followers.get(name), notes) for name, keys in stated.items()}
    load = ranges.pop("load", Range(0.0, 0.0))

    if horizon := horizon_of(study):
        days = over_years(days, horizon.spanned(horizon.years))
    if len(days.weights) > _MOST_STEPS:
        raise InputError(
            f"typical_days: {len(days.weights):,} steps over all years are too many to plan under uncertainty; "
            f"the most is {_MOST_STEPS:,}. Set it to a small number, such as 4."
        )
    days = days.with_requirements_for(peak=1 + min(load), mean=1 + min(load))
    if days.guarantee is not None and len(days.feeder.buses) > 1:  # a few critical loads can all be at their highest
        days = replace(days, guarantee=days.guarantee.scaled((1 + load.band) / (1 + min(load))))
    weather = {name: Weather(deviation, followers[name]) for name, deviation in ranges.items()}
    carriers, technologies = problem.network.generators.carrier, study.technologies or {}
    curtailment = {
        name: 1e3 * technologies[carrier].curtailment_per_kwh
        for name, carrier in carriers.items()
        if carrier in technologies
    }
    return Uncertainty(days, load, weather, curtailment)


def _followers(problem: Problem, study: Study) -> dict[str, list[str]]:
    """By profile: the generators that follow it."""
    n, technologies, followers = problem.network, study.technologies or {}, dict[str, list[str]]()
    for name, carrier in n.generators.carrier[n.generators.kind == "renewable"].items():
        profile = technologies[carrier].profile or carrier if carrier in technologies else weather_of(carrier, name)
        if profile and name in n.generators_t.p_max_pu and name not in n.generators_t.p_min_pu:
            followers.setdefault(profile, []).append(name)
    return followers


def _range(
    name: str, keys: Deviation, year: Problem, days: Problem, generators: list[str] | None, notes: list[str]
) -> Range:
    if keys.coverage is None:
        return Range(keys.band or 0.0, (keys.band or 0.0) if keys.budget is None else keys.budget)
    if days.calendar is None:
        raise InputError(
            f"uncertainty.{name}.coverage: it is estimated from how days differ from their typical day. "
            "Give a year of profiles and a number of typical_days, or state band and budget."
        )
    typical = (days.calendar[:, None] * days.steps_per_day + np.arange(days.steps_per_day)).ravel()
    if generators is None:
        estimated = estimate(year.load.real.T, days.load.real.T[typical], keys.coverage)
    else:
        actual, mean = (problem.network.generators_t.p_max_pu[generators[0]].to_numpy() for problem in (year, days))
        estimated = estimate(
            actual.reshape(-1, days.steps_per_day), mean[typical].reshape(-1, days.steps_per_day), keys.coverage
        )
    notes.append(
        f"At a coverage of {keys.coverage:g}, '{name}' has a band of {estimated.band:.3f} "
        f"and a budget of {estimated.budget:.3f}."
    )
    return Range(
        estimated.band if keys.band is None else keys.band, estimated.budget if keys.budget is None else keys.budget
    )
