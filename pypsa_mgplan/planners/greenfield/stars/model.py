"""The model of Mojtahedzadeh 2016: what an allocation of loads to sites costs, and the stars that it builds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.greenfield.area import Area, distance
from pypsa_mgplan.planners.greenfield.forest import EMPTY, JUNCTION, LOAD, SOURCE, TRANSFORMER, Forest
from pypsa_mgplan.planners.greenfield.rules import IN_PARALLEL, Rules
from pypsa_mgplan.planners.greenfield.sources import backup, rating, transformer_kva

REACH_DETOUR, CABLE_DETOUR = 1.6, 1.13  # the paper's D and D'
NOWHERE = -1
_MOST_LLOYD_STEPS = 30


@dataclass(frozen=True, eq=False)
class Offers:
    """What each site can hold."""

    price: np.ndarray  # a year, per kW of rating
    step_kw: np.ndarray
    max_kw: np.ndarray
    core: np.ndarray  # whether it is dispatchable


class Allocation(NamedTuple):
    site_of: np.ndarray  # by point, or NOWHERE
    opened: np.ndarray  # by site; a core may be opened for the sake of its neighbours alone


class Star(NamedTuple):
    """One source, with its feeders."""

    points: np.ndarray
    feeder_of: np.ndarray
    centres: np.ndarray
    load_kw: float
    cost: float


class Microgrid(NamedTuple):
    sites: list[int]  # the core first
    centre: np.ndarray
    backup_kw: float


class Stars:
    """The cost function (1), a year, with the ties and transformers that the paper draws but does not price."""

    def __init__(self, area: Area, rules: Rules, offers: Offers) -> None:
        self.area, self.rules, self.offers = area, rules, offers
        self.cable = rules.mains[rules.mains.parallel == 1].nlargest(1, "kva").iloc[0]
        self.feeder_kw = self.cable.kva * rules.power_factor
        self._per_m = rules.detour * rules.recovery * self.cable.cost
        self._per_kw2_m = rules.detour * rules.loss_price * self.cable.loss
        self.max_steps = np.floor(offers.max_kw / offers.step_kw + 1e-9)
        self.load_per_step = offers.step_kw * rules.utilisation / rules.penetration
        self.max_load = self.max_steps * self.load_per_step

        self._between = distance(area.site_xy[:, None], area.site_xy)
        self.linked = (REACH_DETOUR * self._between < rules.max_feeder_m) & offers.core & (self.max_steps > 0)
        self.distance = distance(area.xy[:, None], area.site_xy)
        route = REACH_DETOUR * self.distance
        within_drop = route * area.kw[:, None] * self.cable["drop"] < rules.max_drop  # (3) and (5)
        self.near = (route < rules.max_feeder_m) & within_drop & self.linked.any(axis=1)
        self.reach = self.near & (area.kw[:, None] <= self.max_load) & (self.max_steps > 0)
        # Dearer than a source and a core built for that load alone, so that only an impossible load is left out.
        dearest = (offers.price * (area.kw[:, None] / rules.utilisation + 2 * offers.step_kw)).max(axis=1)
        lines = 4 * (self._per_m + rules.carry_price * area.kw) * rules.max_feeder_m
        fixed = rules.recovery * (rules.microgrid_cost + rules.transformer_per_kva * (area.kw + 100))
        self.penalty = 3 * (dearest + lines + fixed) * self.reach.any(axis=1)
        self._stars: dict[tuple[int, bytes], Star] = {}

    def cost(self, allocation: Allocation) -> float:
        """With the penalty of (8). Infinite where a source is overloaded or has no core in reach."""
        stars, rules = self.stars(allocation), self.rules
        if not self.connected(np.isin(np.arange(len(allocation.opened)), list(stars))):
            return inf
        total = self.penalty[allocation.site_of == NOWHERE].sum()
        for microgrid in self.microgrids(stars):
            kva = transformer_kva(microgrid.backup_kw, rules.utilisation)
            total += rules.recovery * (rules.microgrid_cost + rules.transformer_per_kva * kva)
            for site in microgrid.sites:
                load, parallel = stars[site].load_kw, self._in_parallel(stars[site].load_kw)
                per_m = self._per_m * parallel + self._per_kw2_m / parallel * ((1 - rules.penetration) * load) ** 2
                total += stars[site].cost + per_m * distance(microgrid.centre, self.area.site_xy[site])
        return float(total)

    def connected(self, opened: np.ndarray) -> bool:
        return bool((self.linked[opened] & opened).any(axis=1).all())

    def stars(self, allocation: Allocation) -> dict[int, Star]:
        """Those of the sites with a load, and of the opened cores."""
        loaded = np.isin(np.arange(len(allocation.opened)), allocation.site_of)
        sites = np.flatnonzero(loaded | (allocation.opened & self.offers.core)).tolist()
        return {site: self.star(site, np.flatnonzero(allocation.site_of == site)) for site in sites}

    def star(self, site: int, points: np.ndarray) -> Star:
        if (key := (site, points.tobytes())) not in self._stars:
            self._stars[key] = self._star(site, points)
        return self._stars[key]

    def rating(self, site: int, load_kw: float) -> float:
        return rating(self.rules.penetration * load_kw, self.rules.utilisation, self.offers.step_kw[site])

    def microgrids(self, stars: dict[int, Star]) -> Iterator[Microgrid]:
        """Each source joins its nearest core, and the transformer stands at their loads' centre of gravity."""
        cores = [site for site in stars if self.offers.core[site]]
        members = {core: [core] for core in cores}
        for site in sorted(stars.keys() - members.keys()):
            members[cores[self._between[site, cores].argmin()]].append(site)
        for sites in members.values():
            if len(points := np.concatenate([stars[site].points for site in sites])):
                kw, loads = self.area.kw[points] + 1e-12, [stars[site].load_kw for site in sites]
                yield Microgrid(sites, kw @ self.area.xy[points] / kw.sum(), backup(loads, self.rules)[1])

    def forest(self, allocation: Allocation) -> Forest:
        """With one cable for each feeder and branch, and as many for a tie as its source's load takes."""
        forest, stars, cables = EMPTY, self.stars(allocation), self.rules.cables
        tie_kw = {}
        for microgrid in self.microgrids(stars):
            root = len(forest.parent)
            forest = forest.with_nodes(microgrid.centre, np.array([-1]), TRANSFORMER)
            for site in microgrid.sites:
                star, source = stars[site], len(forest.parent)
                tie_kw[source] = star.load_kw
                forest = forest.with_nodes(self.area.site_xy[site], np.array([root]), SOURCE, site)
                forest = forest.with_nodes(star.centres, np.full(len(star.centres), source), JUNCTION)
                forest = forest.with_nodes(self.area.xy[star.points], source + 1 + star.feeder_of, LOAD, star.points)
        cable = np.full(len(forest.parent), self.cable.name)
        for source, kw in tie_kw.items():
            cable[source] = ((cables.cable == self.cable.cable) & (cables.parallel == self._in_parallel(kw))).argmax()
        return forest.with_cables(cable)

    def _in_parallel(self, kw: float) -> int:
        return next((count for count in IN_PARALLEL if count * self.feeder_kw >= kw), IN_PARALLEL[-1])

    def _star(self, site: int, points: np.ndarray) -> Star:
        xy, kw = self.area.xy[points], self.area.kw[points]
        load = float(kw.sum())
        feeder_of, centres = _k_means(xy, kw, max(ceil(load / self.feeder_kw), 1))  # (9)
        trunks = (self._per_m + self._per_kw2_m * np.bincount(feeder_of, kw) ** 2) @ distance(
            centres, self.area.site_xy[site]
        )
        branches = (self._per_m + self._per_kw2_m * kw**2) @ distance(xy, centres[feeder_of])  # (10) to (12)
        source = self.offers.price[site] * self.rating(site, load) if load <= self.max_load[site] + 1e-9 else inf
        return Star(points, feeder_of, centres, load, source + trunks + branches)


def _k_means(xy: np.ndarray, kw: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's algorithm from sectors of equal load, so that the same points always get the same feeders.

    A search asks for thousands of tiny clusterings, and scikit-learn takes ten times as long for each.
    """
    if not len(xy):
        return np.zeros(0, int), np.zeros((0, 2))
    around = np.argsort(np.arctan2(*(xy - xy.mean(axis=0)).T), kind="stable")
    label = np.empty(len(xy), int)
    label[around] = count * (kw[around].cumsum() - kw[around] / 2) / (kw.sum() + 1e-9)
    for step in range(_MOST_LLOYD_STEPS + 1):
        label = (np.bincount(label) > 0).cumsum()[label] - 1
        sizes = np.bincount(label)
        centres = np.column_stack([np.bincount(label, axis) / sizes for axis in xy.T])
        nearest = distance(xy[:, None], centres).argmin(axis=1)
        if step == _MOST_LLOYD_STEPS or (nearest == label).all():
            break
        label = nearest
    return label, centres
