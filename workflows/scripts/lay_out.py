from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import write_layout

with workflow_job(snakemake.log[0]):
    write_layout(
        snakemake.input.study, snakemake.params.overrides, snakemake.output.layout, snakemake.output.microgrids
    )
