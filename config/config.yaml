# `snakemake --cores 2` plans the scenarios in `run`, each into results/NAME.
# Any other is planned by naming its report: snakemake --cores 2 results/site/report.html
run: [feeder33]

# A scenario is a bundled `example` or your own `study` file, with dotted keys to `set`.
scenarios:
  feeder33: {example: feeder33}
  feeder123: {example: feeder123}
  site: {example: site}
  site-half-exchange: {example: site, set: {exchange.max_share: 0.5}}
