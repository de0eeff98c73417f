# Wind, PV and microturbines on the IEEE 33-bus feeder, for the worst case of twenty uncertain years, after
# Wang et al. 2014. Capital, O&M, fuel, emission and selling prices are its Table I, in dollars. Its profiles and
# its other prices are not printed, so those are ours. Every key is described in docs/study.md.

network: ieee33
profiles: mean_day.csv      # one day stands for the year, as in the paper; see SOURCE.md
discount_rate: 0.05
horizon: {years: 20, load_growth: 0.03, price_growth: 0.06}

uncertainty:                # the paper's budgets run from 0.1 to 0.3
  load: {band: 0.4, budget: 0.2}
  wind: {band: 0.4, budget: 0.2}
  pv: {band: 0.4, budget: 0.2}

retail_per_kwh: 0.2
unserved_per_kwh: 2
min_installed_share: 1.15   # the paper's reserve margin
fuel_weight: 1              # its Table VI goes from 0.8 to 1.2
emissions: {price_per_t: 20}

grid:
  buy_per_kwh:
    - {price: 0.07}
    - {price: 0.13, hours: [7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22]}
  sell_per_kwh: 0.059

technologies:               # the paper charges O&M on the rating for every hour: 0.01 per kWh is 87.6 a year
  wind: {kind: renewable, unit_kw: 30, capex_per_kw: 1882, lifetime: 20, om_per_kw_year: 87.6}
  pv: {kind: renewable, unit_kw: 30, capex_per_kw: 4004, lifetime: 20, om_per_kw_year: 87.6}
  turbine:
    kind: dispatchable
    unit_kw: 30
    capex_per_kw: 2293
    lifetime: 20
    om_per_kw_year: 105.12
    cost_per_kwh: 0.63
    co2_kg_per_kwh: 0.003

max_units_per_bus: 20       # no bus of the paper's plans holds more than 12
