# The IEEE 33-bus feeder as a microgrid: what to build, and where, so that it trades little with the grid
# and keeps five critical areas alive however a storm splits it. Prices are made up, in dollars.
# Every key is described in docs/study.md.

network: ieee33             # or your own: a .dss, a pandapower .json, a PyPSA .nc or CSV folder
profiles: year.csv          # hourly load, pv and wind; see SOURCE.md
peak_load_kw: 3715
typical_days: 10            # plan on these, then check on every hour
peak_days: 1
discount_rate: 0.07
power_flow: distflow        # keep voltages and line ratings while connected
voltage_limits: [0.95, 1.05]
max_units_per_bus: 1

grid:
  capacity_kw: 4000
  buy_per_kwh: [0.07, 0.07, 0.07, 0.07, 0.07, 0.07, 0.07, 0.12, 0.12, 0.12, 0.17, 0.17,
                0.17, 0.17, 0.17, 0.12, 0.12, 0.12, 0.21, 0.21, 0.21, 0.12, 0.12, 0.07]
  sell_per_kwh: 0.04

technologies:
  generator:
    kind: dispatchable
    unit_kw: 500
    max_units: 8
    capex_per_kw: 600
    lifetime: 15
    om_per_kw_year: 15
    cost_per_kwh: 0.24
    co2_kg_per_kwh: 0.6
  wind: {kind: renewable, unit_kw: 500, max_units: 6, capex_per_kw: 1700, lifetime: 20, om_per_kw_year: 40}
  pv: {kind: renewable, unit_kw: 500, max_units: 6, capex_per_kw: 750, lifetime: 25, om_per_kw_year: 12}
  battery:
    kind: storage
    unit_kw: 500
    max_units: 3
    hours: 4
    capex_per_kw: 150
    capex_per_kwh: 180
    lifetime: 15
    efficiency: 0.95
    min_soc: 0.1

exchange:
  max_share: 0.3            # imports plus exports, over annual demand

islanding:
  critical_buses: [7, 8, 13, 14, 20, 21, 24, 25, 31, 32]
  max_islands: 3            # any two lines may fail along with the grid
  duration_hours: 4
