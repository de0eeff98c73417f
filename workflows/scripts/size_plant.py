from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import write_plant

with workflow_job(snakemake.log[0]):
    write_plant(
        snakemake.input.study,
        snakemake.params.overrides,
        snakemake.input.microgrids,
        snakemake.wildcards.microgrid,
        snakemake.output.plant,
    )
