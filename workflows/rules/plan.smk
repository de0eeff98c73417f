rule plan:
    input:
        study=files_of_scenario("study"),
        data=files_of_scenario("data_files"),
        network=converted_network,
    output:
        planned=touch("resources/{scenario}/planned"),
        # update() keeps earlier results where this job fails.
        summary=update("results/{scenario}/summary.json"),
        assets=update("results/{scenario}/assets.csv"),
        dispatch=update("results/{scenario}/dispatch.csv"),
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
    localrule: True
    threads: 1
    resources:
        mem_mb=250,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/accept.py"


rule compare_scenarios:
    input:
        summaries=[f"results/{name}/summary.json" for name in COMPARED],
        planned=[f"resources/{name}/planned" for name in COMPARED],
    output:
        table="results/comparison.csv",
        figure="results/comparison.png",
    params:
        names=COMPARED,
    log:
        "logs/compare_scenarios.log",
    benchmark:
        "logs/compare_scenarios.benchmark.tsv"
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/compare_scenarios.py"
