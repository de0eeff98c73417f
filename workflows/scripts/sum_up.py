from pathlib import Path

from pypsa_mgplan.study.jobs import write_sum
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    write_sum(
        snakemake.input.study,
        snakemake.params.overrides,
        snakemake.input.layout,
        snakemake.input.plants,
        Path(snakemake.output.summary).parent,
    )
