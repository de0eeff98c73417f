"""From the MILP's split loads to an allocation of whole ones, and a local search on its true cost."""

from collections.abc import Iterator

import numpy as np

from pypsa_mgplan.planners.greenfield.stars.facility import Sizes
from pypsa_mgplan.planners.greenfield.stars.model import NOWHERE, Allocation, Stars
from pypsa_mgplan.solvers.program import SolverOptions

_SLACK_KW = 1e-9
_MOST_PASSES, _TRIES_PER_POINT = 6, 4
_METRES_PER_KW2 = 200.0  # how much longer the lines may get, to level out a squared kW of overload


def allocate(stars: Stars, sizes: Sizes, options: SolverOptions) -> Allocation:
    site_of = np.where(sizes.share.sum(axis=1) > 0.5, sizes.share.argmax(axis=1), NOWHERE)
    packing = _Packing(stars, site_of, sizes.steps.copy())
    packing.fit()
    packing.take_in_the_rest()
    return _improve(packing, options)


class _Packing:
    """Whole loads in sources of whole steps."""

    def __init__(self, stars: Stars, site_of: np.ndarray, steps: np.ndarray) -> None:
        self.stars, self.site_of, self.steps, self.kw = stars, site_of, steps, stars.area.kw

    @property
    def excess(self) -> np.ndarray:
        served = self.site_of != NOWHERE
        return (
            np.bincount(self.site_of[served], self.kw[served], len(self.steps)) - self.steps * self.stars.load_per_step
        )

    @property
    def allocation(self) -> Allocation:
        return Allocation(self.site_of.copy(), self.steps > 0)

    def fit(self) -> None:
        """Pass the overload on to neighbours with room. Where that ends, buy a step."""
        stars = self.stars
        while (self.excess > _SLACK_KW).any():
            if sum(self._relieve(site) for site in np.flatnonzero(self.excess > _SLACK_KW).tolist()):
                continue
            worst = int(self.excess.argmax())
            takers = self._takers(worst)
            if len(takers):
                self.steps[takers[np.argmin(stars.offers.price[takers] - (takers == worst))]] += 1
            else:
                served = np.flatnonzero(self.site_of == worst)
                self.site_of[
                    served[np.argmin(np.where(self.kw[served] >= self.excess[worst], self.kw[served], np.inf))]
                ] = NOWHERE

    def take_in_the_rest(self) -> None:
        """Serve each load that is left out from the nearest site that can still grow, with a core if it needs one."""
        stars = self.stars
        for point in np.flatnonzero((self.site_of == NOWHERE) & stars.reach.any(axis=1)):
            load = self.excess + self.steps * stars.load_per_step + self.kw[point]
            if (possible := stars.reach[point] & (load <= stars.max_load)).any():
                site = np.lexsort((stars.distance[point], self.steps == 0, ~possible))[0]
                self.site_of[point] = site
                self.steps[site] = max(np.ceil(load[site] / stars.load_per_step[site]), self.steps[site], 1)
                if not self.steps[stars.linked[site]].any():
                    self.steps[stars.linked[site].argmax()] = 1

    def changes(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Every move of one of the points to an open site, and every swap: point, site, other point or NOWHERE."""
        reach, site_of = self.stars.reach & (self.steps > 0), self.site_of
        mover, site = np.nonzero(reach[points])
        first, other = np.nonzero(reach[points][:, site_of] & reach[:, site_of[points]].T & (site_of != NOWHERE))
        point = points[np.append(mover, first)]
        site, other = np.append(site, site_of[other]), np.append(np.full(len(mover), NOWHERE), other)
        differs = site != site_of[point]
        return point[differs], site[differs], other[differs]

    def effects(self, point: np.ndarray, site: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each change: the kW that go to `site`, and the metres that it adds between loads and sources."""
        distance, home, swap = self.stars.distance, self.site_of[point], other != NOWHERE
        metres = distance[point, site] - distance[point, home] + swap * (distance[other, home] - distance[other, site])
        return self.kw[point] - swap * self.kw[other], metres

    def change(self, point: int, site: int, other: int) -> None:
        if other != NOWHERE:
            self.site_of[other] = self.site_of[point]
        self.site_of[point] = site

    def _relieve(self, home: int) -> bool:
        point, site, other = self.changes(np.flatnonzero(self.site_of == home))
        moved, metres = self.effects(point, site, other)
        excess = self.excess

        def strain(excess: np.ndarray) -> np.ndarray:
            return np.maximum(excess, 0) * (1 + np.maximum(excess, 0))

        relief = (
            strain(excess[home]) + strain(excess[site]) - strain(excess[home] - moved) - strain(excess[site] + moved)
        )
        useful = (relief > 0.02 * strain(excess[home])) & (relief > _SLACK_KW)
        if useful.any():
            best = np.where(useful, _METRES_PER_KW2 * relief - metres, -np.inf).argmax()
            self.change(point[best], site[best], other[best])
        return bool(useful.any())

    def _takers(self, home: int) -> np.ndarray:
        """The open sites that can grow, and are `home` or could take one of its loads."""
        near = self.stars.reach[self.site_of == home].any(axis=0) & (self.excess > -self.stars.load_per_step)
        return np.flatnonzero(near & (self.steps > 0) & (self.steps < self.stars.max_steps))


def _improve(packing: _Packing, options: SolverOptions) -> Allocation:
    """Keep each move or swap that lowers the true cost."""
    best = packing.allocation
    least = packing.stars.cost(best)
    for _ in range(_MOST_PASSES):
        before = least
        for point in np.flatnonzero(best.site_of != NOWHERE).tolist():
            for change in _promising(packing, point) if options.seconds_left else ():
                packing.change(*change)
                if (cost := packing.stars.cost(packing.allocation)) < least:
                    best, least = packing.allocation, cost
                    break
                packing.site_of = best.site_of.copy()
        if least == before:
            break
    return best


def _promising(packing: _Packing, moving: int) -> Iterator[tuple[int, int, int]]:
    """The changes that fit the sources as they are, and free a step or shorten the lines most."""
    point, site, other = packing.changes(np.array([moving]))
    moved, metres = packing.effects(point, site, other)
    excess, home = packing.excess, packing.site_of[moving]
    step = packing.stars.load_per_step[home]
    frees = np.ceil((excess[home] - moved) / step) < np.ceil(excess[home] / step)
    fits = (excess[site] + moved <= _SLACK_KW) & (excess[home] - moved <= _SLACK_KW) & (frees | (metres < 0))
    for best in np.lexsort((metres, ~frees, ~fits))[: min(_TRIES_PER_POINT, fits.sum())]:
        yield point[best], site[best], other[best]
