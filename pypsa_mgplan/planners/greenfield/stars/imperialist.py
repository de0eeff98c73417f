"""The paper's search: imperialist competition over which sites to open, with the parameters of its Table 1."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pypsa_mgplan.planners.greenfield.stars.model import NOWHERE, Allocation, Stars

COUNTRIES, IMPERIALISTS, DECADES = 30, 3, 150
ASSIMILATION, REVOLUTION_RATE, COLONY_WEIGHT = 1.1, 0.2, 0.02
_UNITING_DISTANCE = 0.02  # of the search space's diagonal; the paper gives none
_MOST_DRAWS = 50


@dataclass
class Empire:
    imperialist: int
    colonies: list[int]


def nearest_sites(stars: Stars, opened: np.ndarray) -> Allocation:
    """Section 3.1: each load goes to the nearest opened site that it can reach and that has room."""
    distance = np.where(stars.reach & opened, stars.distance, np.inf)
    ranked, choices = np.argsort(distance, axis=1, kind="stable").tolist(), np.isfinite(distance).sum(axis=1).tolist()
    site_of, room, kw = np.full(len(distance), NOWHERE), stars.max_load.tolist(), stars.area.kw.tolist()
    for point in np.argsort(distance.min(axis=1), kind="stable").tolist():
        for site in ranked[point][: choices[point]]:
            if kw[point] <= room[site]:
                site_of[point], room[site] = site, room[site] - kw[point]
                break
    return Allocation(site_of, opened)


def imperialist_search(stars: Stars, seed: int) -> Allocation:
    """A country is a point of the unit cube, and opens the sites where it exceeds a half."""
    rng, size = np.random.default_rng(seed), len(stars.max_load)

    @cache
    def cost_of(opened: bytes) -> float:
        return stars.cost(nearest_sites(stars, np.frombuffer(opened, bool)))

    def costs_of(countries: np.ndarray) -> list[float]:
        return [cost_of((country > 0.5).tobytes()) for country in countries]

    countries = np.array([_connected_country(stars, rng) for _ in range(COUNTRIES)])
    costs = np.array(costs_of(countries))
    empires = _found_empires(costs, rng)
    for _ in range(DECADES):
        for empire in empires:
            colonies = empire.colonies
            pull = 2 * ASSIMILATION * rng.random((len(colonies), size))
            countries[colonies] += pull * (countries[empire.imperialist] - countries[colonies])
            for colony in rng.permutation(colonies)[: round(REVOLUTION_RATE * len(colonies))]:
                countries[colony] = _connected_country(stars, rng)
            countries[colonies] = countries[colonies].clip(0, 1)
            costs[colonies] = costs_of(countries[colonies])
            empire.imperialist, *empire.colonies = sorted([empire.imperialist, *colonies], key=costs.__getitem__)
        empires = _compete(_unite(empires, countries, costs), costs, rng)
        if len(empires) == 1:
            break
    return nearest_sites(stars, countries[costs.argmin()] > 0.5)


def _connected_country(stars: Stars, rng: np.random.Generator) -> np.ndarray:
    """Step 2. Where a connected draw is too rare, the sources without a core are closed."""
    for _ in range(_MOST_DRAWS):
        country = rng.random(len(stars.max_load))
        if (linked := (stars.linked & (country > 0.5)).any(axis=1))[country > 0.5].all():
            break
    return np.where(linked, country, np.minimum(country, 1 - country))


def _power(costs: np.ndarray) -> np.ndarray:
    power = 1.3 * costs.max() - costs + 1e-9
    return power / power.sum()


def _found_empires(costs: np.ndarray, rng: np.random.Generator) -> list[Empire]:
    ranked = np.argsort(costs, kind="stable")
    rulers, colonies = ranked[:IMPERIALISTS], rng.permutation(ranked[IMPERIALISTS:])
    ends = np.round(_power(costs[rulers]).cumsum()[:-1] * len(colonies)).astype(int)
    return [Empire(ruler, ruled.tolist()) for ruler, ruled in zip(rulers, np.split(colonies, ends), strict=True)]


def _unite(empires: list[Empire], countries: np.ndarray, costs: np.ndarray) -> list[Empire]:
    kept: list[Empire] = []
    for empire in sorted(empires, key=lambda empire: costs[empire.imperialist]):
        apart = [np.linalg.norm(countries[empire.imperialist] - countries[other.imperialist]) for other in kept]
        if apart and min(apart) < _UNITING_DISTANCE * np.sqrt(countries.shape[1]):
            kept[int(np.argmin(apart))].colonies += [empire.imperialist, *empire.colonies]
        else:
            kept.append(empire)
    return kept


def _compete(empires: list[Empire], costs: np.ndarray, rng: np.random.Generator) -> list[Empire]:
    """Step 8: the weakest empire loses its worst colony, and falls with its last."""
    # A colony without a core has no finite cost; it counts as the worst that has one.
    finite = np.minimum(costs, costs[np.isfinite(costs)].max())
    totals = np.array(
        [finite[e.imperialist] + COLONY_WEIGHT * finite[e.colonies or [e.imperialist]].mean() for e in empires]
    )
    weakest, winner = empires[totals.argmax()], empires[(_power(totals) - rng.random(len(totals))).argmax()]
    if winner is weakest:
        return empires
    if weakest.colonies:
        winner.colonies.append(weakest.colonies.pop(int(costs[weakest.colonies].argmax())))
    if weakest.colonies:
        return empires
    winner.colonies.append(weakest.imperialist)
    return [empire for empire in empires if empire is not weakest]
