"""Which sets to run when, by dynamic programming over the battery's level.

    V_t(e) = min over e' and combinations c of  cost_t(c, e' − e) + V_t+1(e')

A step's cost is that of the running sets, the renewables, the grid and shedding in merit order. A year of hours is far
too much for an integer program, and takes this about a second. Several batteries count as one, and the level has a few
hundred values, so the answer is a commitment to be dispatched by a linear program, and no optimum.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.model.problem import shedding
from pypsa_mgplan.planners.control.combinations import every_combination, fewest_first
from pypsa_mgplan.planners.control.plant import Plant, Sizes

_LEVELS = 200
_MOST_COMBINATIONS = 24  # beyond this, only those with the fewest sets for their rating are compared
_BLOCK = 256  # steps whose costs are held at once
_LEAD_HOURS = 168  # on either side of the year's end, to find the level at which it starts and ends
_PENALTY = 1e3  # on load that nothing serves, over the highest price


class GridTerms(NamedTuple):
    """What the linear dispatch knows of the annual cap and the demand charges."""

    exchange_price: float = 0.0
    most_import: np.ndarray | float = np.inf  # by step
    metered_cost: float = 0.0  # a year, beyond the prices by step


class Scheduled(NamedTuple):
    status: np.ndarray  # by step and kind of set
    running_cost: float  # an estimate


def best_commitment(plant: Plant, sizes: Sizes, terms: GridTerms) -> Scheduled:
    """For the first design of `sizes`."""
    program, lead = _Program(plant, sizes, terms), round(_LEAD_HOURS / plant.problem.step_hours) or 1
    years = []
    for steps in plant.problem.years:
        around_the_end = steps[np.arange(-lead, lead) % len(steps)]
        start = program.cheapest_path(around_the_end, program.levels // 2)[lead]
        years.append(program.commitment(steps, program.cheapest_path(steps, start)))
    return Scheduled(np.concatenate([year.status for year in years]), sum(year.running_cost for year in years))


class _Program:
    def __init__(self, plant: Plant, sizes: Sizes, terms: GridTerms) -> None:
        problem, storage = plant.problem, plant.is_storage
        self.weights, self.load = problem.objective_weighting, plant.load
        p_nom, hours = sizes.p_nom[0, storage], problem.step_hours
        energy = p_nom * sizes.max_hours[0, storage] - plant.units.reserve[storage].to_numpy(float)
        self.levels = _LEVELS if energy.sum() > 0 else 1
        share, mwh = p_nom / (p_nom.sum() or 1.0), energy.sum() / _LEVELS
        store, dispatch = (share @ plant.static(f"efficiency_{way}", storage) or 1.0 for way in ("store", "dispatch"))
        power, charging = p_nom @ plant.most[:, storage].min(axis=0), -p_nom @ plant.least[:, storage].max(axis=0)
        reach = np.array([power / dispatch, charging * store]) * hours / (mwh or np.inf)
        self.down, self.up = np.minimum(reach, self.levels - 1).astype(int)
        change = mwh * np.arange(-self.down, self.up + 1) / hours
        self.stored = np.where(change > 0, change / store, change * dispatch)  # MW, by move
        self.wear = np.outer(plant.marginal_cost[:, storage] @ share, (-self.stored).clip(0))
        self.offer = np.minimum(power, mwh * np.arange(self.levels) * dispatch / hours)  # of reserve, by level

        (counts,), (set_mw,) = plant.sets(sizes)
        self.combinations = _combinations(plant, counts, set_mw)
        running = self.combinations * set_mw
        self.rating, self.no_load = running @ plant.derating, running @ plant.no_load_cost
        self._merit_order(plant, sizes, terms, running)
        reserve, self.to_cover = plant.reserve(sizes), None
        if reserve is not None:
            net_load = self.load - plant.variable_output(sizes, plant.most)[:, 0]
            self.to_cover = net_load + reserve[:, 0] - plant.grid_limit(sizes)[:, 0]

    def _merit_order(self, plant: Plant, sizes: Sizes, terms: GridTerms, running: np.ndarray) -> None:
        """Each source's lowest and highest MW by step and combination, and its price by step."""
        n, grid, variable = plant.problem.network, plant.grid, plant.is_variable
        p_nom, zero = sizes.p_nom[0], np.zeros(len(self.load))
        ample = plant.problem.base_mw + 2 * p_nom.sum()
        limit, most_export = (
            np.minimum(mw[:, 0], ample) for mw in (plant.grid_limit(sizes), plant.export_limit(sizes))
        )
        of_units = (values.T[variable] for values in (plant.least * p_nom, plant.most * p_nom, plant.marginal_cost))
        sources = [
            *zip(*of_units, strict=True),
            (zero, np.minimum(limit, terms.most_import), grid.buy + terms.exchange_price),
            (-most_export, zero, np.minimum(grid.sell, grid.buy) - terms.exchange_price),
            (zero - ample, zero, np.minimum(0, plant.marginal_cost.min(axis=1))),  # a dump load
        ]  # fmt: skip
        for name in shedding(plant.problem).index[:1] if plant.problem.limit("unserved") is None else ():
            sources.append((zero, self.load.clip(0), series(n, "Generator", "marginal_cost")[name].to_numpy()))
        marginal = plant.marginal_cost[:, plant.is_set] - plant.no_load_cost
        self.penalty = _PENALTY * max(plant.problem.base_price, *(price.max() for *_, price in sources))
        sources.append((zero, zero + ample, zero + self.penalty))

        lowest, highest, price = (np.column_stack(values) for values in zip(*sources, strict=True))
        self.price = np.hstack([price, marginal])
        self._others, self._sets = (lowest, highest), (running * plant.min_load, running * plant.derating)

    def costs(self, steps: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """By step, combination and column of `stored`, for an hour."""
        shape, price = (len(steps), len(self.combinations), -1), self.price[steps]
        lowest, highest = (
            np.concatenate([others[steps].repeat(shape[1], axis=0), np.tile(sets, (len(steps), 1))], 1).reshape(shape)
            for others, sets in zip(self._others, self._sets, strict=True)
        )
        left = (self.load[steps, None] - lowest.sum(axis=2))[..., None] + stored[:, None]
        cost = np.zeros(left.shape) + ((lowest * price[:, None]).sum(axis=2) + self.no_load)[..., None]
        rows = np.arange(len(steps))
        for source in np.argsort(price, axis=1, kind="stable").T:
            given = np.minimum(left, (highest - lowest)[rows, :, source][..., None])
            cost += given * price[rows, source][:, None, None]
            left -= given
        return cost

    def cheapest_path(self, steps: np.ndarray, start: int) -> np.ndarray:
        """The level before each step and after the last, which is no lower than the `start`."""
        every, moves = np.arange(self.levels), np.zeros((len(steps), self.levels), np.int16)
        padded = np.full(self.down + self.levels + self.up, np.inf)
        value, reachable = padded[self.down : self.down + self.levels], sliding_window_view(padded, len(self.stored))
        value[:] = (
            self.penalty * self.weights[steps].mean() * (start - every).clip(0) * np.ptp(self.stored) / len(self.stored)
        )
        for first in reversed(range(0, len(steps), _BLOCK)):
            block = steps[first : first + _BLOCK]
            # The cheapest of each combination and all that are larger, as reserve may rule out the smaller.
            cheapest = np.minimum.accumulate(self.costs(block, self.stored[None])[:, ::-1], axis=1)[:, ::-1]
            cheapest = (cheapest + self.wear[block, None]) * self.weights[block, None, None]
            for row in reversed(range(len(block))):
                total = reachable + cheapest[row, self._smallest(block[row], every)]
                moves[first + row] = move = total.argmin(axis=1)
                value[:] = total[every, move]
        path = [start]
        for at_step in moves:
            path.append(path[-1] + int(at_step[path[-1]]) - self.down)
        return np.array(path)

    def commitment(self, steps: np.ndarray, path: np.ndarray) -> Scheduled:
        move = np.diff(path) + self.down
        cost = self.costs(steps, self.stored[move][:, None])[..., 0]
        too_small = np.arange(len(self.rating)) < np.reshape(self._smallest(steps, path[:-1]), (-1, 1))
        cost = np.where(too_small, np.inf, cost)
        hourly = cost.min(axis=1) + self.wear[steps, move]
        return Scheduled(self.combinations[cost.argmin(axis=1)], float(self.weights[steps] @ hourly))

    def _smallest(self, step: np.ndarray, level: np.ndarray) -> np.ndarray | int:
        """The first combination that holds the reserve."""
        if self.to_cover is None:
            return 0
        return np.searchsorted(self.rating[:-1], self.to_cover[step] - self.offer[level])


def _combinations(plant: Plant, counts: np.ndarray, set_mw: np.ndarray) -> np.ndarray:
    """By rising rating. A generator that is free to run at no output always runs, and so does one that must."""
    stops = (plant.min_load > 0) | (plant.no_load_cost > 0) | np.isfinite(plant.static("lifetime_hours", plant.is_set))
    stops &= ~(plant.least[:, plant.is_set] > 0).any(axis=0)
    combinations = every_combination(tuple((counts * stops).tolist()))
    if len(combinations) > _MOST_COMBINATIONS:
        combinations = fewest_first(counts * stops, set_mw * plant.derating)
    return combinations[np.argsort(combinations @ (set_mw * plant.derating), kind="stable")] + counts * ~stops
