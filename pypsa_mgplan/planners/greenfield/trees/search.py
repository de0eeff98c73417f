"""Radial microgrids for a settlement: how many, where their plants stand, and which buildings stand alone."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pypsa_mgplan.planners.greenfield.area import Area, distance
from pypsa_mgplan.planners.greenfield.cables import line_costs, line_losses, with_least_cost_cables
from pypsa_mgplan.planners.greenfield.forest import EMPTY, LOAD, POLE, Forest
from pypsa_mgplan.planners.greenfield.rules import Rules
from pypsa_mgplan.planners.greenfield.trees.partition import ALONE, PartitionCosts, partition
from pypsa_mgplan.planners.greenfield.trees.poles import service_reach
from pypsa_mgplan.planners.greenfield.trees.routes import ROOT, UNUSED, Routes, main_cost, rooted
from pypsa_mgplan.planners.greenfield.trees.staking import stake
from pypsa_mgplan.solvers.program import SolverOptions

logger = logging.getLogger(__name__)

# The first cut is made on the shortest tree, whose ways wind more than the final ones: by about these factors.
_WINDINGS = (1.0, 1.5, 2.5)
# A metre from the plant is priced as if this many poles' load went along it.
_PULLS = (1.5, 4.0, 10.0)


@dataclass(frozen=True, eq=False)
class Trees:
    """`supply_per_kw` is what a plant costs a year per kW of peak, and `alone` what each point costs by itself."""

    area: Area
    rules: Rules
    supply_per_kw: float
    alone: np.ndarray

    def search(self, options: SolverOptions) -> Forest:
        """Cut a tree into microgrids, grow new trees from their plants, and cut those. The cheapest result is kept."""
        routes, best, least = self.routes, EMPTY, self.cost(EMPTY)
        wanted = self._by_pole(self._gain) > 0
        shortest = routes.spanning(routes.grow(routes.any_roots(), wanted))
        for winding in _WINDINGS if wanted.any() else ():
            trees = self._cut(shortest, winding)
            for pull in _PULLS:
                per_m = pull * self.rules.carry_price * self._by_pole(self._kw)[wanted].mean()
                grown = routes.grow(np.flatnonzero(trees == ROOT), wanted, per_m, self._reach_m[wanted].min())
                trees = self._cut(routes.spanning(grown))
                forest = with_least_cost_cables(self.staked(trees), self.area, self.rules)
                if (cost := self.cost(forest)) < least:
                    best, least = forest, cost
                logger.debug("  %s %s: %d microgrids, %.0f a year", winding, pull, len(forest.roots), cost)
                if not options.seconds_left:
                    return best
        return best

    def cost(self, forest: Forest) -> float:
        area, rules = self.area, self.rules
        peak = rules.peak(*(forest.by_microgrid(forest.at_loads(values)) for values in (area.kw, area.count)))
        connected = forest.index[forest.role == LOAD]
        bought = (
            line_costs(forest, rules).sum()
            + rules.pole_cost * (forest.role != LOAD).sum()
            + rules.connection_cost * area.count[connected].sum()
            + rules.microgrid_cost * len(forest.roots)
        )
        running = self.supply_per_kw * peak.sum() + rules.loss_price * line_losses(forest, area, rules).sum()
        return float(rules.recovery * bought + running + self.alone.sum() - self.alone[connected].sum())

    def bound(self) -> float:
        """No layout costs less, wherever its poles stand.

        A connected point pays for its supply and its meter, for the line that leaves a circle half way to its
        nearest neighbour unless it has a plant to itself, and for a pole among all that could share it.
        """
        area, rules, near = self.area, self.rules, KDTree(self.area.xy)
        line = np.minimum(
            rules.cables.cost.min() * near.query(area.xy, [2])[0][:, 0].clip(max=1e9) / 2, rules.microgrid_cost
        )
        reach = service_reach(area, rules)
        pole = rules.pole_cost / near.query_ball_point(area.xy, reach + reach.max(), return_length=True)
        connected = self.supply_per_kw * self._kw + rules.recovery * (rules.connection_cost * area.count + line + pole)
        return float(np.minimum(connected, self.alone).sum())

    def staked(self, trees: np.ndarray) -> Forest:
        """With the points that are worth their drop and their share of the way, and within reach."""
        routes, used = self.routes, trees != UNUSED
        poles = Forest(routes.xy, np.maximum(trees, ROOT), np.full(len(used), POLE, object), trees, trees)
        metres = poles.along(poles.length)[routes.pole_of]
        worth = (self._gain > self.rules.carry_price * self._kw * metres) & used[routes.pole_of]
        points = np.flatnonzero(worth & (metres + self._drop_m <= self.rules.max_feeder_m))
        return stake(routes, trees, points, self.area, self.rules)

    @cached_property
    def routes(self) -> Routes:
        return Routes.over(self.area, self.rules)

    @property
    def reachable(self) -> np.ndarray:
        """By point: whether a pole reaches it and, if sites are given, one lies within a feeder's length."""
        reached = self._drop_m <= self.rules.max_feeder_m
        if self.area.sites is None:
            return reached
        return reached & (KDTree(self.area.site_xy).query(self.area.xy)[0] <= self.rules.max_feeder_m)

    def _cut(self, tree: np.ndarray, winding: float = 1.0) -> np.ndarray:
        routes, rules = self.routes, self.rules
        gain = self._by_pole(self._gain)
        allowed = gain > 0 if self.area.sites is None else routes.site_of >= 0
        length = np.where(tree < 0, 0.0, distance(routes.xy, routes.xy[tree]))
        terms = PartitionCosts(
            length=length,
            line=main_cost(length, rules),
            plant=np.where(allowed, rules.recovery * (rules.microgrid_cost + rules.pole_cost), inf),
            gain=gain,
            per_m=rules.carry_price / winding * self._by_pole(self._kw * (self._gain > 0)),
            reach_m=winding * self._reach_m,
        )
        plant_of = partition(tree, terms)
        far = np.flatnonzero((tree >= 0) & (plant_of != ALONE) & (plant_of == plant_of[tree]))
        lines = sparse.coo_array((np.ones(len(far)), (far, tree[far])), (len(tree),) * 2)
        return rooted(lines, np.unique(plant_of[plant_of != ALONE]))

    def _by_pole(self, by_point: np.ndarray) -> np.ndarray:
        return np.bincount(self.routes.pole_of + 1, by_point, len(self.routes.xy) + 1)[1:]

    @cached_property
    def _kw(self) -> np.ndarray:
        return self.rules.coincidence * self.area.kw

    @cached_property
    def _drop_m(self) -> np.ndarray:
        return distance(self.area.xy, np.vstack([self.routes.xy, [inf, inf]])[self.routes.pole_of]).clip(max=1e9)

    @cached_property
    def _gain(self) -> np.ndarray:
        """What each point saves by a drop from its pole, if anything."""
        rules = self.rules
        bought = rules.connection_cost * self.area.count + rules.cables.cost.min() * self._drop_m
        gain = self.alone - self.supply_per_kw * self._kw - rules.recovery * bought
        return np.where(self._drop_m <= rules.max_feeder_m, gain.clip(min=0), 0.0)

    @cached_property
    def _reach_m(self) -> np.ndarray:
        """By pole: how far its plant may be, with room for its longest drop."""
        longest = np.zeros(len(self.routes.xy))
        np.maximum.at(longest, self.routes.pole_of[self._gain > 0], self._drop_m[self._gain > 0])
        return self.rules.max_feeder_m - longest
