from pypsa_mgplan.process import workflow_job
from pypsa_mgplan.workflow.jobs import write_network

with workflow_job(snakemake.log[0]):
    write_network(snakemake.params.study, snakemake.params.network_keys, snakemake.output.network)
