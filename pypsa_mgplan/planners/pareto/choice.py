"""One plan from a front, by the analytic hierarchy process."""

from typing import NamedTuple

import numpy as np

_RANDOM_INDEX = 0.58  # Saaty's, for three criteria
_SCALE = 9


class Choice(NamedTuple):
    weights: np.ndarray  # by objective
    consistency_ratio: float
    scores: np.ndarray  # by plan; they add up to 1


def choose(
    objectives: np.ndarray, first_over_second: float, first_over_third: float, second_over_third: float
) -> Choice:
    """On each objective, the best plan is preferred nine times to the worst, and the others lie evenly between."""
    judgements = np.ones((3, 3))
    judgements[np.triu_indices(3, 1)] = first_over_second, first_over_third, second_over_third
    values, vectors = np.linalg.eig(judgements / judgements.T)
    principal = np.abs(vectors[:, values.real.argmax()])
    merit = _SCALE ** ((objectives.max(axis=0) - objectives) / np.ptp(objectives, axis=0).clip(1e-12))
    weights = principal / principal.sum()
    return Choice(weights, max(values.real.max() - 3, 0.0) / 2 / _RANDOM_INDEX, merit / merit.sum(axis=0) @ weights)
