# Case study II of Wu et al. 2019: the IEEE 123-bus feeder with the units and prices of its Tables 3, 7 and 8.
# Seven critical areas must stay on when the grid and any three lines fail. The paper's areas and profiles
# were figures, so those here are ours. Every key is described in docs/study.md.

network: ieee123
profiles: year.csv          # hourly load, pv and wind; see SOURCE.md
peak_load_kw: 3000
typical_days: 8
peak_days: 1
discount_rate: 0.09
power_flow: distflow        # keep voltages and line ratings while connected; the paper has `none`, one balance
max_units_per_bus: 1

grid:                       # it pays 80 % of what it charges
  capacity_kw: 3000
  buy_per_kwh: [0.057, 0.057, 0.057, 0.057, 0.057, 0.057, 0.057, 0.126, 0.126, 0.126, 0.198, 0.216,
                0.216, 0.198, 0.198, 0.126, 0.126, 0.126, 0.198, 0.198, 0.198, 0.126, 0.126, 0.057]
  sell_per_kwh: [0.0456, 0.0456, 0.0456, 0.0456, 0.0456, 0.0456, 0.0456, 0.1008, 0.1008, 0.1008, 0.1584, 0.1728,
                 0.1728, 0.1584, 0.1584, 0.1008, 0.1008, 0.1008, 0.1584, 0.1584, 0.1584, 0.1008, 0.1008, 0.0456]

technologies:               # the paper counts wind and PV in full in an island: add island_credit: 1 for that
  dg: {kind: dispatchable, unit_kw: 200, max_units: 10, capex_per_kw: 300, lifetime: 10, cost_per_kwh: 0.16}
  wind: {kind: renewable, unit_kw: 150, max_units: 8, capex_per_kw: 1200, lifetime: 20}
  pv: {kind: renewable, unit_kw: 250, max_units: 6, capex_per_kw: 1600, lifetime: 20}
  battery:
    kind: storage
    unit_kw: 200
    max_units: 6
    hours: 2.5
    capex_per_kw: 270
    capex_per_kwh: 150
    lifetime: 15
    efficiency: 0.9

islanding:
  critical_buses: [10, 11, 14, 28, 29, 30, 47, 48, 49, 50, 63, 64, 65, 66, 76, 77, 78, 79,
                   87, 89, 91, 93, 95, 109, 110, 112, 113, 114]
  max_islands: 4
  formation: any            # faults may also strand a unit in a dead section; `critical` is the paper's
  duration_hours: 4
  ride_through: false       # true makes batteries keep the energy that they are credited with
