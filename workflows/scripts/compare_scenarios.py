from pathlib import Path

from pypsa_mgplan.study.jobs import compare_scenarios
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    compare_scenarios(snakemake.params.names, snakemake.input.summaries, Path(snakemake.output.table).parent)
