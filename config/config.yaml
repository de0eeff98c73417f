# yaml-language-server: $schema=config.schema.json
# `snakemake --cores 2` plans the scenarios and sweeps in `run`, each into results/NAME.
# To plan others: snakemake --cores 2 --config run=[village,town-feeders]
# Every key is described in docs/workflow.md.
run: [feeder33]

# `snakemake --cores 2 papers` plans our counterpart of each paper's results.
papers: [site-day-selection, site-exchange, site-days, islands33-formations, feeder123-formations,
         robust-budgets, robust-weights, pareto-topologies, town-feeders]

# A scenario is a bundled `example` or your own `study` file, with dotted keys to `set`.
scenarios:
  feeder33: {example: feeder33}
  islands33: {example: islands33}
  feeder123: {example: feeder123}
  site: {example: site}
  site-half-exchange: {example: site, set: {exchange.max_share: 0.5}}
  robust33: {example: robust33}
  pareto37: {example: pareto37}
  town: {example: town}
  village: {example: village}

# A sweep plans a scenario at every combination of the values in `over`, and compares the plans.
sweeps:
  site-day-selection:
    scenario: site
    over: {day_selection: [maximum, minimum, centre, seasons]}
    set: {typical_days: 10, verify: report}
  site-exchange:
    scenario: site
    over: {exchange.max_share: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8]}
  site-days:
    scenario: site
    over: {typical_days: [2, 4, 6, 10, 15, 20]}
    set: {verify: report}
  islands33-formations:
    scenario: islands33
    over: {islanding.max_islands: [1, 2, 3, 4, 5], islanding.formation: [given, critical]}
    set: {verify: none}
  feeder123-formations:
    scenario: feeder123
    over: {islanding.max_islands: [1, 4, 7], islanding.formation: [given, critical]}
    set:
      verify: none
      power_flow: none
      islanding.switches: ["18-135", "60-62", "97-197", "76-86", "18-21", "8-9"]
  pareto-topologies:
    scenario: pareto37
    over: {pareto.topology: [radial, loop, mesh, mixed]}
  town-feeders:
    scenario: town
    over: {greenfield.max_feeder_m: [400, 800]}
  robust-weights:
    scenario: robust33
    over: {fuel_weight: [0.8, 0.9, 1.1, 1.2]}
  robust-budgets:
    scenario: robust33
    over:
      uncertainty:
        - {load: &b30 {band: 0.4, budget: 0.3}, wind: *b30, pv: *b30}
        - {load: &b25 {band: 0.4, budget: 0.25}, wind: *b25, pv: *b25}
        - {load: &b20 {band: 0.4, budget: 0.2}, wind: *b20, pv: *b20}
        - {load: &b15 {band: 0.4, budget: 0.15}, wind: *b15, pv: *b15}
        - {load: &b10 {band: 0.4, budget: 0.1}, wind: *b10, pv: *b10}
