"""NSGA-II from pymoo, a generation at a time, so that a search can stop and go on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config
from joblib.externals.loky import get_reusable_executor
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from pypsa_mgplan.planners.pareto.case import Case
from pypsa_mgplan.planners.pareto.evaluation import CONSTRAINTS, evaluate_all

_BLEND, _SIZE_STEP = 0.25, 0.15


class Generation(NamedTuple):
    number: int  # the first, which is drawn at random, is 1
    genomes: np.ndarray
    objectives: np.ndarray
    violations: np.ndarray

    def front(self) -> np.ndarray:
        """The feasible individuals that no other beats, one for each set of objectives, the cheapest first."""
        feasible = np.flatnonzero(~self.violations.any(axis=1))
        feasible = feasible[np.unique(self.objectives[feasible], axis=0, return_index=True)[1]]
        if len(feasible):
            feasible = feasible[NonDominatedSorting().do(self.objectives[feasible], only_non_dominated_front=True)]
        return feasible[np.argsort(self.objectives[feasible, 2], kind="stable")]


class _Crossover(Crossover):
    """Sizes are blended. Each bus and each branch comes from one parent."""

    def __init__(self, case: Case) -> None:
        super().__init__(2, 2)
        self.case = case

    def _do(
        self, problem: Problem, parents: np.ndarray, *_: Any, random_state: np.random.Generator, **__: Any
    ) -> np.ndarray:
        sizes, buses, _branches = self.case.genes
        share = 1.0 * (random_state.random(parents.shape[1:]) < 0.5)
        share[:, sizes] = share[:, buses] + random_state.uniform(-_BLEND, _BLEND, share[:, sizes].shape)
        return (share * parents + (1 - share) * parents[::-1]).clip(0, 1)


class _Mutation(Mutation):
    """About one size, one bus and one branch change. With `exchanges`, an open branch gets the highest key, so that
    the repair keeps it and opens another on its loop."""

    def __init__(self, case: Case, exchanges: bool) -> None:
        super().__init__()
        self.case, self.exchanges = case, exchanges

    def _do(
        self, problem: Problem, genomes: np.ndarray, *_: Any, random_state: np.random.Generator, **__: Any
    ) -> np.ndarray:
        sizes, buses, branches = self.case.genes
        rate = np.full(genomes.shape[1], 1 / sizes.stop)
        rate[buses], rate[branches] = 0.5 / sizes.stop, 1 / max(branches.stop - branches.start, 1)
        changed = genomes + random_state.normal(0, _SIZE_STEP, genomes.shape)
        changed[:, buses] = random_state.random(changed[:, buses].shape)
        keys = genomes[:, branches]
        changed[:, branches] = np.where(keys > 0.5, 1 - keys, 1 - keys / 10 if self.exchanges else 1 - keys)
        return np.where(random_state.random(genomes.shape) < rate, changed, genomes).clip(0, 1)


def generations(
    case: Case, size: int, seed: int, repair: bool, workers: int, start: Generation | None = None
) -> Iterator[Generation]:
    """Each generation follows from the one before, the seed and its number alone, whoever evaluates it."""
    with _workers(workers) as parallel:

        def evaluated(genomes: np.ndarray) -> Population:
            parts = parallel(
                delayed(evaluate_all)(case, part, repair)
                for part in np.array_split(genomes, min(workers, len(genomes)))
            )
            return _population(*map(np.concatenate, zip(*parts, strict=True)))

        if start is None:
            yield (start := Generation(1, *evaluated(_first(case, size, seed, repair)).get("X", "F", "G")))
        problem = Problem(n_var=case.gene_count, n_obj=3, n_ieq_constr=len(CONSTRAINTS), xl=0.0, xu=1.0)
        while True:
            algorithm = NSGA2(
                size,
                _population(*start[1:]),
                crossover=_Crossover(case),
                mutation=_Mutation(case, repair),
                eliminate_duplicates=False,
            )
            algorithm.setup(problem, seed=[seed, start.number], termination=("n_gen", 3))
            algorithm.tell(algorithm.ask())
            parents, children = algorithm.pop, evaluated(algorithm.ask().get("X"))
            algorithm.tell(_without_repeats(parents, children))
            yield (start := Generation(start.number + 1, *algorithm.pop.get("X", "F", "G")))


@contextmanager
def _workers(count: int) -> Iterator[Parallel]:
    try:
        with parallel_config("loky", inner_max_num_threads=1), Parallel(count, max_nbytes=None) as parallel:
            yield parallel
    finally:
        if count > 1:  # or they idle for five minutes, and a parent that is itself a worker waits for them
            get_reusable_executor(reuse=True).shutdown()


def _first(case: Case, size: int, seed: int, repair: bool) -> np.ndarray:
    """With the repair, the keys of each individual lean towards today's feeder, from not at all to wholly."""
    rng = np.random.default_rng([seed, 0])
    genomes = rng.random((size, case.gene_count))
    if repair:
        lean = rng.uniform(0, 1, (size, 1))
        genomes[:, case.genes[2]] = (1 - lean) * genomes[:, case.genes[2]] + lean * case.branches.exists[
            case.branches.free
        ]
    return genomes


def _population(genomes: np.ndarray, objectives: np.ndarray, violations: np.ndarray) -> Population:
    return Population.new(X=genomes, F=objectives, G=violations)


def _without_repeats(parents: Population, children: Population) -> Population:
    """Many genomes read as one plan, whose copies would crowd out the others."""
    scores = np.vstack([np.hstack(group.get("F", "G")) for group in (parents, children)])
    first = np.sort(np.unique(scores, axis=0, return_index=True)[1]) - len(parents)
    return children[first[first >= 0]] if first.max() >= 0 else children[:1]
