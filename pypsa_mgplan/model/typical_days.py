"""A year reduced to a few weighted days."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.problem import BillingMonth, Problem


def classify_days(problem: Problem, count: int, seed: int) -> np.ndarray:
    """The class of each day, by k-means on its load, weather and prices."""
    from sklearn.cluster import KMeans  # slow to import, and most one-bus studies never need it

    features = _daily_features(problem)[: len(problem.years[0]) // problem.steps_per_day]
    distinct, same_as = np.unique(features.round(9), axis=0, return_inverse=True)
    if len(distinct) <= count:
        return _in_each_year(problem, same_as.ravel())
    return _in_each_year(problem, KMeans(count, n_init=10, random_state=seed).fit_predict(features))


def seasons(problem: Problem) -> np.ndarray:
    """The meteorological season of each day."""
    days = problem.network.snapshots[problem.years[0][:: problem.steps_per_day]]
    return _in_each_year(problem, days.month.to_numpy() % 12 // 3)


def peak_days(problem: Problem, count: int) -> list[int]:
    """The days with the highest peak load."""
    peaks = problem.total_load.reshape(-1, problem.steps_per_day).max(axis=1)
    return np.argsort(-peaks, kind="stable")[:count].tolist()


def with_own_class(calendar: np.ndarray, days: Iterable[int]) -> np.ndarray:
    """Let each of `days` stand for itself alone."""
    singled_out = np.array(list(days), int)
    calendar = calendar.copy()
    calendar[singled_out] = calendar.max() + 1 + np.arange(len(singled_out))
    return _renumbered(calendar)


def on_typical_days(problem: Problem, calendar: np.ndarray, statistic: str = "mean") -> Problem:
    """The problem on one day per class: its `mean`, or the `min` or `max` of load and weather at each hour."""
    source, steps = problem.network, problem.steps_per_day
    typical_step = (calendar[:, None] * steps + np.arange(steps)).ravel()
    n = source.copy(snapshots=source.snapshots[: typical_step.max() + 1])
    importance = _importance(problem.weights, typical_step)
    for component in ("Load", "Generator", "StorageUnit"):
        for name, frame in source.c[component].dynamic.items():
            if not frame.empty:
                if name == "marginal_cost" or statistic == "mean":
                    reduced = frame.mul(importance, axis=0).groupby(typical_step).mean()
                else:
                    reduced = frame.groupby(typical_step).agg(statistic)
                n.c[component].dynamic[name] = reduced.set_axis(n.snapshots)
    weights, objective_weighting = (
        np.bincount(typical_step, values) for values in (problem.weights, problem.objective_weighting)
    )
    # `stores` is the length of a step, whatever the weight of its day.
    n.snapshot_weightings = n.snapshot_weightings.assign(objective=objective_weighting, generators=weights)
    months = tuple(BillingMonth(month.price, np.unique(typical_step[month.steps])) for month in problem.months)
    retail = (
        None
        if problem.retail is None
        else np.bincount(typical_step, importance * problem.retail) / np.bincount(typical_step)
    )
    year = None if problem.year is None else problem.year[np.unique(typical_step, return_index=True)[1]]
    return replace(problem, network=n, calendar=calendar, months=months, retail=retail, year=year)


def _importance(weights: np.ndarray, typical_step: np.ndarray) -> np.ndarray:
    """Each step's weight over the mean of its class: exactly 1, unless a network's days have unequal weights."""
    classes = pd.Series(weights).groupby(typical_step)
    alike = classes.transform("min") == classes.transform("max")
    return (weights / classes.transform("mean")).mask(alike, 1.0).to_numpy()


def _in_each_year(problem: Problem, classes: np.ndarray) -> np.ndarray:
    """The first year's classes, repeated as further classes in the other years of a horizon."""
    return _renumbered(np.concatenate([classes + year * (classes.max() + 1) for year in range(len(problem.years))]))


def _daily_features(problem: Problem) -> np.ndarray:
    n = problem.network
    units = n.generators.index[n.generators.kind.isin(["renewable", "dispatchable"])]
    weather = n.generators_t.p_max_pu.filter(units).to_numpy()
    columns = np.column_stack([problem.total_load, weather, n.generators_t.marginal_cost.to_numpy()]).T
    # Each distinct series counts once, and on the same scale.
    scaled = (columns - columns.min(axis=1, keepdims=True)) / np.ptp(columns, axis=1, keepdims=True).clip(1e-12)
    return np.hstack([row.reshape(-1, problem.steps_per_day) for row in np.unique(scaled.round(9), axis=0)])


def _renumbered(classes: np.ndarray) -> np.ndarray:
    """Number the classes in the order in which they first occur."""
    return pd.factorize(classes)[0]


def calendar_of(problem: Problem, study: Study) -> np.ndarray | None:
    days = len(problem.years[0]) // problem.steps_per_day
    if problem.controller != "optimal" or any(requirement.has_integers for requirement in problem.requirements):
        return None
    if not isinstance(study.typical_days, int) or (study.typical_days >= days and study.day_selection != "seasons"):
        return None
    classes = (
        seasons(problem) if study.day_selection == "seasons" else classify_days(problem, study.typical_days, study.seed)
    )
    return with_own_class(classes, peak_days(problem, study.peak_days or 0))
