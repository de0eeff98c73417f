"""The combinations of sets that may run together."""

from functools import cache
from itertools import product
from math import prod

import numpy as np

from pypsa_mgplan.errors import InputError

_MOST = 100_000


@cache
def every_combination(counts: tuple[int, ...]) -> np.ndarray:
    """A row for each way to run up to so many sets of each kind. The first runs none."""
    if (ways := prod(count + 1 for count in counts)) > _MOST:
        raise InputError(
            f"technologies: the generator sets can run in {ways:,} combinations, and at most {_MOST:,} can be "
            "compared. Give them a larger unit_kw, or merge alike generators into one."
        )
    return np.array(list(product(*(range(count + 1) for count in counts))), int).reshape(ways, len(counts))


def fewest_first(counts: np.ndarray, set_mw: np.ndarray) -> np.ndarray:
    """By rising rating: for any load, the first row that covers it has the fewest sets, and of those the smallest."""
    every = every_combination(tuple(counts.tolist()))
    rating = every @ set_mw
    order = np.lexsort([rating, every.sum(axis=1)])
    is_new = rating[order] > np.maximum.accumulate(np.append(-1.0, rating[order]))[:-1]
    return every[order[is_new]]
