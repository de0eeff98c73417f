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
  robust33: {example: robust33}
  pareto37: {example: pareto37}
  town: {example: town}
  village: {example: village}

# A sweep plans a scenario at every combination of the values in `over`, and compares the plans.
sweeps:
  town-feeders:
    scenario: town
    over: {greenfield.max_feeder_m: [400, 800]}
  robust-budgets:
    scenario: robust33
    over:
      uncertainty:
        - {load: &b30 {band: 0.4, budget: 0.3}, wind: *b30, pv: *b30}
        - {load: &b25 {band: 0.4, budget: 0.25}, wind: *b25, pv: *b25}
        - {load: &b20 {band: 0.4, budget: 0.2}, wind: *b20, pv: *b20}
        - {load: &b15 {band: 0.4, budget: 0.15}, wind: *b15, pv: *b15}
        - {load: &b10 {band: 0.4, budget: 0.1}, wind: *b10, pv: *b10}
