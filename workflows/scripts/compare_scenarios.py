from pathlib import Path

from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import compare_scenarios

with workflow_job(snakemake.log[0]):
    compare_scenarios(snakemake.params.names, snakemake.input.summaries, Path(snakemake.output.table).parent)
