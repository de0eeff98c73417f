from pypsa_mgplan.study.jobs import write_plant
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    write_plant(
        snakemake.input.study,
        snakemake.params.overrides,
        snakemake.input.microgrids,
        snakemake.wildcards.microgrid,
        snakemake.output.plant,
    )
