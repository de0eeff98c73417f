from pathlib import Path

from pypsa_mgplan.study.jobs import compare_points
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    compare_points(snakemake.params.points, snakemake.input.outcomes, Path(snakemake.output.table).parent)
