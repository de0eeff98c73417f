"""In which years a unit is written off, and in which it is bought again."""

from math import ceil

import numpy as np

from pypsa_mgplan.config.schema import Technology

# Percent by year, under the half-year convention of the United States' Modified Accelerated Cost Recovery System.
MACRS = {
    3: (33.33, 44.45, 14.81, 7.41),
    5: (20.0, 32.0, 19.2, 11.52, 11.52, 5.76),
    7: (14.29, 24.49, 17.49, 12.49, 8.93, 8.92, 8.93, 4.46),
    10: (10.0, 18.0, 14.4, 11.52, 9.22, 7.37, 6.55, 6.55, 6.56, 6.55, 3.28),
    15: (5.0, 9.5, 8.55, 7.7, 6.93, 6.23, 5.9, 5.9, 5.91, 5.9, 5.91, 5.9, 5.91, 5.9, 5.91, 2.95),
    20: (3.75, 7.219, 6.677, 6.177, 5.713, 5.285, 4.888, 4.522, *(4.462, 4.461) * 6, 2.231),
}


def depreciation(technology: Technology, years: int) -> np.ndarray:
    """The share of the basis that is deducted in each year from the first. The last year takes what is left."""
    if straight := technology.depreciation_years:
        regular = np.full(straight, 1 / straight)
    else:
        regular = np.array(MACRS.get(technology.macrs_years, (0.0,))) / 100
    shares = (1 - technology.bonus_depreciation) * regular
    shares[0] += technology.bonus_depreciation
    return np.bincount(np.arange(len(shares)).clip(max=years - 1), shares, years)


def renewal_years(lifetime: float, years: int) -> np.ndarray:
    """The year of each purchase after the first: that in which a life ends before the project does."""
    return np.ceil(lifetime * np.arange(1, ceil(years / lifetime - 1e-9)) - 1e-9).astype(int)


def is_renewed_by_replacement(technology: Technology, lifetime: float) -> bool:
    """A `replacement` at the very end of the stated life is the price of the second unit, and not a cost on top."""
    return technology.replacement is not None and technology.replacement.year == lifetime == technology.lifetime
