from pypsa_mgplan.study.jobs import write_layout
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    write_layout(
        snakemake.input.study, snakemake.params.overrides, snakemake.output.layout, snakemake.output.microgrids
    )
