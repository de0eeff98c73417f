# A new town divided into autonomous low-voltage microgrids, after Mojtahedzadeh et al. 2016. The paper's map and
# prices are not printed, so this town is generated and its prices are made up, in dollars; see SOURCE.md.
# Every key is described in docs/study.md.

discount_rate: 0.07

greenfield:
  loads: town_loads.csv     # x, y and kw: 3,778.72 kW in all
  sites: town_sites.csv     # 34 candidates, each with a technology and a max_kw
  crs: EPSG:32638           # a table names none
  block_m: 50
  max_feeder_m: 400         # the paper's second scenario has 800
  max_drop_percent: 5
  planning_years: 8
  tax_rate: 0.392
  microgrid_cost: 0         # the paper counts neither of these
  connection_cost: 0

# Dispatchable sources are the cores. Each is built in steps of 25 kW of expected output.
technologies:
  wind: {kind: renewable, capex_per_kw: 1900, lifetime: 30, om_per_kw_year: 45, capacity_factor: 0.33}
  pv: {kind: renewable, capex_per_kw: 1500, lifetime: 30, om_per_kw_year: 20, capacity_factor: 0.2}
  fuel_cell: {kind: dispatchable, capex_per_kw: 4500, lifetime: 30, cost_per_kwh: 0.07, capacity_factor: 0.9}
  chp: {kind: dispatchable, capex_per_kw: 1600, lifetime: 30, cost_per_kwh: 0.09, capacity_factor: 0.85}
