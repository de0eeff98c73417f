# `snakemake --cores 2` plans the scenarios and sweeps in `run`, each into results/NAME.
# To plan others: snakemake --cores 2 --config run=[village,town-feeders]
# Every key is described in docs/workflow.md.
run: [feeder33]

# A scenario is a bundled `example` or your own `study` file, with dotted keys to `set`.
scenarios:
  feeder33: {example: feeder33}
  feeder123: {example: feeder123}
  site: {example: site}
  site-half-exchange: {example: site, set: {exchange.max_share: 0.5}}
  town: {example: town}
  village: {example: village}

# A sweep plans a scenario at every combination of the values in `over`, and compares the plans.
sweeps:
  town-feeders:
    scenario: town
    over: {greenfield.max_feeder_m: [400, 800]}
