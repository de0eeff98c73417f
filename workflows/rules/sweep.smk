rule plan_point:
    input:
        study=files_of_point("study"),
        data=files_of_point("data_files"),
        network=files_of_point("network_files"),
    output:
        # The plan's files go beside this one. They are not declared, because a point may have no plan.
        outcome="results/{sweep}/{point}/outcome.json",
    params:
        overrides=of_point("overrides"),
    log:
        "logs/{sweep}/plan_point/{point}.log",
    benchmark:
        "logs/{sweep}/plan_point/{point}.benchmark.tsv"
    threads: 1
    resources:
        mem_mb=4000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/plan_point.py"


rule compare:
    input:
        outcomes=point_outcomes,
    output:
        compared=touch("resources/{sweep}/compared"),
        table=update("results/{sweep}/comparison.csv"),
        figure=update("results/{sweep}/comparison.png"),
    params:
        points=lambda wildcards: list(SWEEPS[wildcards.sweep].points.values()),
    log:
        "logs/{sweep}/compare.log",
    benchmark:
        "logs/{sweep}/compare.benchmark.tsv"
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/compare.py"
