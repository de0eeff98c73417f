from pathlib import Path

from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import write_sum

with workflow_job(snakemake.log[0]):
    write_sum(
        snakemake.input.study,
        snakemake.params.overrides,
        snakemake.input.layout,
        snakemake.input.plants,
        Path(snakemake.output.summary).parent,
    )
