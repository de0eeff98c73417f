import json
from pathlib import Path

# Two rules write a scenario's results, and its name decides between them.
GREENFIELD = one_of(name for name, scenario in SCENARIOS.items() if scenario.greenfield)
ON_NETWORK = one_of(name for name, scenario in SCENARIOS.items() if not scenario.greenfield)
COMPARED = [name for name in dict.fromkeys(RUN) if name in SCENARIOS]


def proofs_of_success(name):
    """An ordinary output of each step, which a failure removes.

    Snakemake records a failed job as done once it has restored its update() outputs, and does not remake a missing
    intermediate file. Asked for the results alone, it would pass stale ones as up to date.
    """
    if name in SWEEPS:
        outcomes = [f"results/{name}/{point}/outcome.json" for point in SWEEPS[name].points]
        return [*outcomes, f"resources/{name}/compared", f"results/{name}/comparison.csv"]
    scenario = SCENARIOS[name]
    first = ["microgrids.json"] if scenario.greenfield else ["network.nc"] if scenario.network_keys else []
    return [f"results/{name}/report.html", *(f"resources/{name}/{file}" for file in (*first, "planned", "accepted"))]


def of_scenario(field):
    return lambda wildcards: getattr(SCENARIOS[wildcards.scenario], field)


def of_point(field):
    return lambda wildcards: getattr(SWEEPS[wildcards.sweep].scenarios[wildcards.point], field)


# local() keeps a module's prefix off the user's own files.
def files_of_scenario(field):
    return lambda wildcards: local(of_scenario(field)(wildcards))


def files_of_point(field):
    return lambda wildcards: local(of_point(field)(wildcards))


def converted_network(wildcards):
    return [f"resources/{wildcards.scenario}/network.nc"] if SCENARIOS[wildcards.scenario].network_keys else []


def sized_plants(wildcards):
    listed = checkpoints.lay_out.get(scenario=wildcards.scenario).output.microgrids
    microgrids = json.loads(Path(listed).read_text(encoding="utf-8"))
    return [f"resources/{wildcards.scenario}/plants/{microgrid}.pickle" for microgrid in microgrids]


def point_outcomes(wildcards):
    return [f"results/{wildcards.sweep}/{point}/outcome.json" for point in SWEEPS[wildcards.sweep].points]
