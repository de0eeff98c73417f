from pathlib import Path

import pypsa_mgplan as mg
from pypsa_mgplan.process import workflow_job

overrides = dict(snakemake.params.overrides)
if snakemake.input.network:
    overrides["network"] = str(Path(snakemake.input.network[0]).absolute())

with workflow_job(snakemake.log[0]):
    mg.run(snakemake.input.study, Path(snakemake.output.summary).parent, overrides)
