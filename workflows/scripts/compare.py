from pathlib import Path

from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import compare_points

with workflow_job(snakemake.log[0]):
    compare_points(snakemake.params.points, snakemake.input.outcomes, Path(snakemake.output.table).parent)
