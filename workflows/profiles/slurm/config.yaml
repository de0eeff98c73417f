# Needs snakemake-executor-plugin-slurm, and the same folder and Python environment on every node.
executor: slurm
jobs: 100
local-cores: 1
# One failed or cancelled job does not stop the others, and the next run takes up what is missing.
keep-going: true
rerun-incomplete: true
# Seconds for a shared file system to show a job's files.
latency-wait: 60
# The rules state their own memory.
default-resources:
  runtime: 240 # minutes
  # slurm_account: my-account
  # slurm_partition: my-partition
