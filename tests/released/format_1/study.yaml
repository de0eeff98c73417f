# Stored with format_version 1, beside its results. Neither may ever be edited.
format_version: 1
network: feeder
profiles: load.csv
grid: {bus: a, buy_per_kwh: 0.12}
technologies:
  generator: {kind: dispatchable, unit_kw: 60, capex_per_kw: 700, cost_per_kwh: 0.25}
islanding: {critical_buses: [b, c], max_islands: 2}
