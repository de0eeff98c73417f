"""Greenfield planning against its baselines. Usage: python benchmarks/greenfield.py [stars] [trees] [scale] [STUDY...]

A STUDY file adds its settlement to the comparison of trees.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import settlements
import yaml
from common import apart, header, row
from sklearn.cluster import KMeans

import pypsa_mgplan as mg
from pypsa_mgplan.api import opened
from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.planners.greenfield.area import distance
from pypsa_mgplan.planners.greenfield.cables import with_least_cost_cables
from pypsa_mgplan.planners.greenfield.forest import EMPTY, LOAD
from pypsa_mgplan.planners.greenfield.ground import read_area
from pypsa_mgplan.planners.greenfield.layout import MILP_GAP, stars_of, trees_of
from pypsa_mgplan.planners.greenfield.stars.allocation import allocate
from pypsa_mgplan.planners.greenfield.stars.facility import size_sites
from pypsa_mgplan.planners.greenfield.stars.imperialist import imperialist_search
from pypsa_mgplan.planners.greenfield.terms import settled
from pypsa_mgplan.planners.greenfield.trees.staking import stake
from pypsa_mgplan.solvers.program import SolverOptions


def model_of(make, study):
    """The `Stars` or the `Trees` of a study."""
    with opened(Path(study), {}) as inputs:
        area = read_area(inputs, inputs.study.greenfield)
        return make(inputs, settled(inputs.study, inputs.study.greenfield, area, []), area)[0]


def town_study(seed, folder):
    settlements.town(seed, folder)
    (study := Path(folder) / "town.yaml").write_text((FOLDER / "town.yaml").read_text())
    return study


def village_study(seed, folder, buildings, roads=True):
    settlements.village(seed, folder, buildings, "gpkg")
    keys = {"loads": "village_buildings.gpkg", "default_kw": 0.3}
    keys |= {"roads": "village_roads.gpkg", "excluded": "village_marsh.gpkg"} if roads else {}
    (study := Path(folder) / "village.yaml").write_text(yaml.safe_dump({"greenfield": keys}))
    return study


def by_milp(study):
    stars, start = model_of(stars_of, study), time.perf_counter()
    sizes = size_sites(stars, SolverOptions(MILP_GAP))
    cost = stars.cost(allocate(stars, sizes, SolverOptions()))
    return {"cost": cost, "bound": sizes.bound, "seconds": time.perf_counter() - start}


def by_competition(study, runs=10):
    stars, start = model_of(stars_of, study), time.perf_counter()
    costs = [stars.cost(imperialist_search(stars, seed)) for seed in range(runs)]
    return {"cost": min(costs), "seconds": time.perf_counter() - start}


def stars_table():
    header("Town", "Our cost", "Over the bound", "Best of ten imperialist runs", "Our time", "Their time over ours")
    for seed in range(5):
        with TemporaryDirectory() as folder:
            study = town_study(seed, folder)
            ours, theirs = apart(by_milp, study), apart(by_competition, study)
        over = (
            f"+{100 * (a / b - 1):.1f} %" for a, b in ((ours["cost"], ours["bound"]), (theirs["cost"], ours["cost"]))
        )
        row(
            seed,
            f"{ours['cost']:,.0f}",
            *over,
            f"{ours['seconds']:.1f} s",
            f"{theirs['seconds'] / ours['seconds']:.0f}",
        )


def k_means_forests(trees, points, count):
    """A shortest tree for each cluster, with its plant at the pole nearest the centre.

    It gets our poles, routes and choice of cables, and a building beyond its reach stands alone.
    """
    routes, forests = trees.routes, []
    poles, of_point = np.unique(routes.pole_of[points], return_inverse=True)
    clusters = KMeans(count, n_init=3, random_state=0).fit(routes.xy[poles], sample_weight=np.bincount(of_point))
    for number, centre in enumerate(clusters.cluster_centers_):
        own, served = poles[clusters.labels_ == number], points[clusters.labels_[of_point] == number]
        tree = routes.grow(own[[distance(routes.xy[own], centre).argmin()]], np.isin(np.arange(len(routes.xy)), own))
        forest = stake(routes, tree, served, trees.area, trees.rules)
        near = (forest.role == LOAD) & (forest.along(forest.length) <= trees.rules.max_feeder_m)
        forest = forest.only(forest.below(near.astype(int)) > 0)
        forests.append(with_least_cost_cables(forest, trees.area, trees.rules))
    return forests


def against_k_means(study):
    """Annual costs of lines, poles, meters, plant sites and losses, for the buildings that we connect."""
    trees = model_of(trees_of, study)
    ours = trees.search(SolverOptions())
    points = ours.index[ours.role == LOAD]
    others = trees.supply_per_kw * trees.area.kw[points].sum() + trees.alone.sum() - trees.alone[points].sum()
    found = {}
    for count in range(1, len(np.unique(trees.routes.pole_of[points])) + 1):
        found[count] = (
            sum(map(trees.cost, k_means_forests(trees, points, count))) - (count - 1) * trees.cost(EMPTY) - others
        )
        if count >= min(found, key=found.get) + 5:
            break
    best = min(found, key=found.get)
    return {"ours": trees.cost(ours) - others, "count": len(ours.roots), "theirs": found[best], "k": best}


def trees_table(studies):
    header("Settlement", "Our microgrids", "Best k", "Our network, a year", "Saving on k-means")
    with TemporaryDirectory() as folder:
        for name in [*range(4), *studies]:
            study = name if name in studies else village_study(name, folder, 1000, roads=name < 2)
            found = apart(against_k_means, study)
            label = Path(name).stem if name in studies else f"generated {name}, {'with' if name < 2 else 'no'} roads"
            row(
                label,
                found["count"],
                found["k"],
                f"{found['ours']:,.0f}",
                f"{100 * (1 - found['ours'] / found['theirs']):.1f} %",
            )


def whole_run(study):
    start = time.perf_counter()
    summary = mg.run(study, out := study.parent / "results").summary
    return {
        "seconds": time.perf_counter() - start,
        "summary": summary,
        "mb": (out / "report.html").stat().st_size / 1e6,
    }


def scale_table():
    header("Buildings", "Status", "Microgrids", "Whole run", "Per building, over the first row", "Memory", "Report")
    first = None
    for buildings in (2_000, 20_000, 100_000):
        with TemporaryDirectory() as folder:
            run = apart(whole_run, village_study(0, folder, buildings))
        first, summary = first or run["seconds"] / buildings, run["summary"]
        row(
            f"{buildings:,}", summary["status"], len(summary["greenfield"]["microgrids"]), f"{run['seconds']:.0f} s",
            f"{run['seconds'] / buildings / first:.2f}", f"{run['gb']:.1f} GB", f"{run['mb']:.1f} MB",
        )  # fmt: skip


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["stars", "trees", "scale"]
    if "stars" in chosen:
        stars_table()
    if "trees" in chosen:
        trees_table([name for name in chosen if name.endswith(".yaml")])
    if "scale" in chosen:
        scale_table()
