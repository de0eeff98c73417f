from pypsa_mgplan.study.jobs import write_point
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    write_point(snakemake.input.study, snakemake.params.overrides, snakemake.output.outcome)
