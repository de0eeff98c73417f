rule plan:
    input:
        study=lambda wildcards: SCENARIOS[wildcards.scenario].study,
        data=lambda wildcards: SCENARIOS[wildcards.scenario].data_files,
        network=lambda wildcards: rules.convert_network.output if SCENARIOS[wildcards.scenario].network else [],
    output:
        # update() keeps earlier results where this job fails.
        summary=update("results/{scenario}/summary.json"),
        assets=update("results/{scenario}/assets.csv"),
        network=update("results/{scenario}/network.nc"),
        report=update("results/{scenario}/report.html"),
    log:
        "logs/{scenario}/plan.log",
    params:
        overrides=lambda wildcards: SCENARIOS[wildcards.scenario].overrides,
    script:
        "../scripts/plan.py"


# A rule of its own, so that a plan that fails a check fails the workflow and keeps its report.
rule accept:
    input:
        summary=rules.plan.output.summary,
    output:
        touch("resources/{scenario}/accepted"),
    log:
        "logs/{scenario}/accept.log",
    script:
        "../scripts/accept.py"
