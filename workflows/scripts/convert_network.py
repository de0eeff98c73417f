from pathlib import Path

from pypsa_mgplan.study.convert import convert
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]) as log:
    print(*convert(snakemake.params.source, Path(snakemake.output.network)), sep="\n", file=log)
