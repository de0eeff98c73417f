"""The Pareto search. Usage: python benchmarks/pareto.py [flows] [encodings] [paper | full]"""

import sys
import time
from dataclasses import replace
from itertools import islice

import numpy as np
from common import apart, header, row
from pymoo.indicators.hv import HV
from threadpoolctl import threadpool_limits

import pypsa_mgplan as mg
from pypsa_mgplan.api import opened
from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.grid.ac_flow import ac_flow
from pypsa_mgplan.model.build import build
from pypsa_mgplan.planners.pareto.evaluation import injection, islands, judge, within
from pypsa_mgplan.planners.pareto.operation import connected, islanded
from pypsa_mgplan.planners.pareto.search import generations
from pypsa_mgplan.planners.pareto.setting import Setting
from pypsa_mgplan.planners.pareto.topology import examine

EXAMPLE = FOLDER / "pareto37.yaml"


def setting_of(study=EXAMPLE, overrides=None):
    with opened(study, overrides or {}) as inputs:
        problem, filled = build(inputs, inputs.network())
        return Setting.of(problem, filled, filled.pareto, inputs)


@threadpool_limits.wrap(limits=1)
def flows(_):
    """Our whole judgement of a plan, against power-grid-model on its three modes of 864 flows alone."""
    setting = setting_of()
    case, ours, theirs = setting.case(0), 0.0, 0.0
    for genome in next(generations(case, 40, 0, True, 1)).genomes:
        topology = examine(case, plan := case.plan(genome))
        feeder = replace(setting.problem.feeder, closed=plan.closed)
        modes = [(feeder, injection(case, plan, connected(case, plan)))]
        for island_of, seeds in islands(case, topology).values():
            own = replace(
                feeder, closed=within(case, plan, island_of), sources=dict.fromkeys(plan.bus[seeds].tolist(), 1.0)
            )
            modes.append((own, injection(case, plan, islanded(case, plan, island_of))))
        start = time.perf_counter()
        judge(case, plan, topology)
        middle = time.perf_counter()
        for own, injected in modes:
            ac_flow(own, injected.T)
        ours, theirs = ours + middle - start, theirs + time.perf_counter() - middle
    return {"ours": ours / 40, "theirs": theirs / 40}


def encodings(population=60, count=20):
    """Hypervolume in objectives scaled to the range of all fronts, from a point a tenth beyond their worst."""
    case, fronts = setting_of().case(0), {}
    for repair in (True, False):
        lasts = [next(islice(generations(case, population, seed, repair, 2), count - 1, None)) for seed in range(5)]
        fronts[repair] = [last.objectives[last.front()] for last in lasts]
    every = np.vstack([front for own in fronts.values() for front in own])
    header("Encoding", "Hypervolume by seed", "Points on the front")
    for repair, own in fronts.items():
        volumes = [
            HV(np.full(3, 1.1))((front - every.min(axis=0)) / np.ptp(every, axis=0)) if len(front) else 0
            for front in own
        ]
        row(
            "repaired" if repair else "plain",
            ", ".join(f"{volume:.2f}" for volume in volumes),
            ", ".join(str(len(front)) for front in own),
        )


def searched(overrides):
    result = mg.run(EXAMPLE, overrides=overrides)
    return {"summary": result.summary, "front": result.front}


def paper():
    header("Turbines", "Topology", "Search", "Seconds", "Chosen: residual kW, losses kW, cost", "Least losses, kW")
    sizes = [(2, "loop", 500, 100)] * ("full" in sys.argv) or [
        (n, t, 100, 40) for n in (2, 4) for t in ("loop", "radial", "fixed")
    ]
    for turbines, topology, population, count in sizes:
        keys = {"units.turbine.count": turbines, "topology": topology, "population": population, "generations": count}
        run = apart(searched, {f"pareto.{key}": value for key, value in keys.items()})
        front, seconds = run["front"], run["summary"]["timings_s"]["plan"]
        chosen = front[front.chosen].iloc[0]
        figures = f"{chosen.residual_kw:,.0f}, {chosen.losses_kw:.1f}, {chosen.annual_cost:,.0f}"
        row(turbines, topology, f"{population} × {count}", f"{seconds:.0f}", figures, f"{front.losses_kw.min():.1f}")


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["flows", "encodings", "paper"]
    if "flows" in chosen:
        times = apart(flows, None)
        header("Ours, ms a plan", "power-grid-model", "Ratio")
        row(f"{1e3 * times['ours']:.1f}", f"{1e3 * times['theirs']:.0f}", f"{times['theirs'] / times['ours']:.0f}")
    if "encodings" in chosen:
        encodings()
    if "paper" in chosen or "full" in chosen:
        paper()
