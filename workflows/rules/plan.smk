rule plan:
    input:
        study=of_scenario("study"),
        data=of_scenario("data_files"),
        network=converted_network,
    output:
        planned=touch("resources/{scenario}/planned"),
        # update() keeps earlier results where this job fails.
        summary=update("results/{scenario}/summary.json"),
        assets=update("results/{scenario}/assets.csv"),
        network=update("results/{scenario}/network.nc"),
        report=update("results/{scenario}/report.html"),
    params:
        overrides=of_scenario("overrides"),
    log:
        "logs/{scenario}/plan.log",
    benchmark:
        "logs/{scenario}/plan.benchmark.tsv"
    wildcard_constraints:
        scenario=ON_NETWORK,
    threads: 1
    resources:
        mem_mb=4000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/plan.py"


# A rule of its own, so that a plan that fails a check fails the workflow and keeps its report.
rule accept:
    input:
        summary="results/{scenario}/summary.json",
    output:
        touch("resources/{scenario}/accepted"),
    log:
        "logs/{scenario}/accept.log",
    benchmark:
        "logs/{scenario}/accept.benchmark.tsv"
    wildcard_constraints:
        scenario=one_of(SCENARIOS),
    threads: 1
    resources:
        mem_mb=250,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/accept.py"
