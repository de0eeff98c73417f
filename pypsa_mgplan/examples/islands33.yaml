# Case study I of Wu et al. 2019: the IEEE 33-bus feeder with the units and prices of its Tables 1 to 3.
# The paper's critical areas, switches and profiles were figures, so those here are ours.
# Every key is described in docs/study.md.

network: ieee33
profiles: year.csv          # hourly load, pv and wind; see SOURCE.md
peak_load_kw: 3000
typical_days: 8
peak_days: 1
discount_rate: 0.09         # the rate that gives the paper's Table 4
power_flow: none            # connected operation is one balance, as in the paper
max_units_per_bus: 1

grid:                       # it pays 80 % of what it charges
  capacity_kw: 3000
  buy_per_kwh: [0.057, 0.057, 0.057, 0.057, 0.057, 0.057, 0.057, 0.126, 0.126, 0.126, 0.198, 0.216,
                0.216, 0.198, 0.198, 0.126, 0.126, 0.126, 0.198, 0.198, 0.198, 0.126, 0.126, 0.057]
  sell_per_kwh: [0.0456, 0.0456, 0.0456, 0.0456, 0.0456, 0.0456, 0.0456, 0.1008, 0.1008, 0.1008, 0.1584, 0.1728,
                 0.1728, 0.1584, 0.1584, 0.1008, 0.1008, 0.1008, 0.1584, 0.1584, 0.1584, 0.1008, 0.1008, 0.0456]

technologies:               # the paper counts wind and PV in full in an island: add island_credit: 1 for that
  dg: {kind: dispatchable, unit_kw: 400, max_units: 6, capex_per_kw: 300, lifetime: 10, cost_per_kwh: 0.16}
  wind: {kind: renewable, unit_kw: 200, max_units: 5, capex_per_kw: 1200, lifetime: 20}
  pv: {kind: renewable, unit_kw: 250, max_units: 6, capex_per_kw: 1600, lifetime: 20}
  battery:
    kind: storage
    unit_kw: 200
    max_units: 4
    hours: 2.5
    capex_per_kw: 270
    capex_per_kwh: 150
    lifetime: 15
    efficiency: 0.9

islanding:
  critical_buses: [7, 8, 13, 14, 20, 21, 24, 25, 31, 32]
  switches: [3-23, 6-26, 2-19, 9-10]
  max_islands: 3
  formation: critical       # any two switches may open; with `given`, only the first two
  duration_hours: 4
