# Only `--software-deployment-method conda` uses this; otherwise jobs run where Snakemake does.
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.11
  - pip
  # The checkout, both from here and from the copy that Snakemake makes in .snakemake/conda.
  - pip: [../..]
