from pypsa_mgplan.study.jobs import write_network
from pypsa_mgplan.study.progress import workflow_job

with workflow_job(snakemake.log[0]):
    write_network(snakemake.params.study, snakemake.params.network_keys, snakemake.output.network)
