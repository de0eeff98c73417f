# One site that must be mostly self-sufficient, after Chen et al. 2019: what to build, and how large a
# transformer to keep, sized exactly over all 8,760 hours. The paper's cost tables are not at hand, so these
# prices are made up, in dollars. Every key is described in docs/study.md.

profiles: year.csv          # hourly load, pv and wind; see SOURCE.md
peak_load_kw: 2267
typical_days: all           # or a number, to plan on k-means days and check on the year
discount_rate: 0.08
project_years: 15
capital: annuity            # `replacements` counts purchases as the paper does
min_firm_share: 1           # diesel, battery and transformer together cover the peak

grid:                       # no capacity_kw, so the transformer is sized too
  capex_per_kw: 60
  lifetime: 15
  reserve_per_kw_month: 3
  buy_per_kwh:              # the last period that matches holds
    - {price: 0.08}
    - {price: 0.15, hours: [7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22]}
    - {price: 0.24, days: weekdays, hours: [10, 11, 12, 17, 18, 19]}
  sell_per_kwh: 0.045
  co2_kg_per_kwh: 0.4

technologies:
  diesel:
    kind: dispatchable
    capex_per_kw: 400
    lifetime: 15
    om_per_kw_year: 15
    cost_per_kwh: 0.24
    fuel_per_kwh: 0.26      # litres
    co2_kg_per_kwh: 0.7
  pv: {kind: renewable, capex_per_kw: 700, lifetime: 15, om_per_kw_year: 12, max_kw: 1814}
  wind: {kind: renewable, capex_per_kw: 1600, lifetime: 15, om_per_kw_year: 45, max_kw: 1814}
  battery:
    kind: storage
    hours: 2                # leave this out to size energy apart from power
    charge_ratio: 0.5       # it charges at half its rating
    capex_per_kwh: 200
    lifetime: 10
    efficiency: 0.95
    min_soc: 0.2

exchange:
  max_share: 0.3            # imports plus exports, over annual demand
  min_renewable_share: 0.5  # PV and wind kW, over the peak load
