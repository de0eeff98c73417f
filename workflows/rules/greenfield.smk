# A checkpoint, because the layout decides how many plants there are to size.
checkpoint lay_out:
    input:
        study=files_of_scenario("study"),
        data=files_of_scenario("data_files"),
    output:
        layout="resources/{scenario}/layout.pickle",
        microgrids="resources/{scenario}/microgrids.json",
    params:
        overrides=of_scenario("overrides"),
    log:
        "logs/{scenario}/lay_out.log",
    benchmark:
        "logs/{scenario}/lay_out.benchmark.tsv"
    wildcard_constraints:
        scenario=GREENFIELD,
    threads: 1
    resources:
        mem_mb=4000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/lay_out.py"


rule size_plant:
    input:
        study=files_of_scenario("study"),
        profiles=files_of_scenario("profile_files"),
        microgrids=rules.lay_out.output.microgrids,
    output:
        plant="resources/{scenario}/plants/{microgrid}.pickle",
    params:
        overrides=of_scenario("overrides"),
    log:
        "logs/{scenario}/size_plant/{microgrid}.log",
    benchmark:
        "logs/{scenario}/size_plant/{microgrid}.benchmark.tsv"
    wildcard_constraints:
        scenario=GREENFIELD,
    threads: 1
    resources:
        mem_mb=2000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/size_plant.py"


rule sum_up:
    input:
        study=files_of_scenario("study"),
        layout=rules.lay_out.output.layout,
        plants=sized_plants,
    output:
        planned=touch("resources/{scenario}/planned"),
        # update() keeps earlier results where this job fails.
        summary=update("results/{scenario}/summary.json"),
        assets=update("results/{scenario}/assets.csv"),
        network=update("results/{scenario}/network.nc"),
        report=update("results/{scenario}/report.html"),
        layers=update("results/{scenario}/plan.gpkg"),
        materials=update("results/{scenario}/bill_of_materials.csv"),
    params:
        overrides=of_scenario("overrides"),
    log:
        "logs/{scenario}/sum_up.log",
    benchmark:
        "logs/{scenario}/sum_up.benchmark.tsv"
    wildcard_constraints:
        scenario=GREENFIELD,
    threads: 1
    resources:
        mem_mb=4000,
    conda:
        "../envs/mgplan.yaml"
    script:
        "../scripts/sum_up.py"
