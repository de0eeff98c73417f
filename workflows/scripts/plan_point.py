from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import write_point

with workflow_job(snakemake.log[0]):
    write_point(snakemake.input.study, snakemake.params.overrides, snakemake.output.outcome)
