# Units, lines and ancillary services on the IEEE 37-node feeder, as a Pareto front of residual power, losses and
# cost, after Contreras, Cortes and Myrzik. The units' bounds are its Table II. Its prices and candidate lines are
# not printed, so those are ours, in dollars. Every key is described in docs/study.md.

network: ieee37
profiles: year.csv          # load, pv and wind are drawn from this year's distributions; see SOURCE.md
discount_rate: 0.05

grid:
  buy_per_kwh:
    - {price: 0.06}
    - {price: 0.12, days: weekdays, hours: [8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]}
  sell_per_kwh: 0.04
  fixed_per_month: 300

technologies:
  turbine: {kind: dispatchable, unit_kw: 120, capex_per_kw: 1200, lifetime: 20, om_per_kw_year: 20, cost_per_kwh: 0.09}
  wind: {kind: renewable, unit_kw: 120, capex_per_kw: 2000, lifetime: 20, om_per_kw_year: 45}
  pv: {kind: renewable, capex_per_kw: 1100, lifetime: 25, om_per_kw_year: 15}
  battery: {kind: storage, hours: 2, capex_per_kw: 200, capex_per_kwh: 300, lifetime: 12, min_soc: 0.1}

pareto:
  population: 100           # the paper has 500
  generations: 40           # and 100
  units:
    turbine: {count: 2, min_kw: 600, max_kw: 1800}   # its second case has four
    wind: {count: 2, max_kw: 600}
    pv: {count: 2, max_kw: 180}
    battery: {count: 4, max_kw: 120}
  topology: loop            # one loop in each cluster; `fixed` keeps today's radial feeder
  min_loop_buses: 5
  lines: {neighbours: 5, existing: priced, cost_per_km: 100000}
  markets:
    export: {min_bid_kw: 100}
    spinning: {price_per_kwh: 0.006, min_bid_kw: 100, sustain_hours: 0.5}
    non_spinning: {price_per_kwh: 0.002, min_bid_kw: 100, sustain_hours: 2}
    regulation_up: {price_per_kwh: 0.012, min_bid_kw: 500, sustain_hours: 1}
    regulation_down: {price_per_kwh: 0.008, min_bid_kw: 500, sustain_hours: 1}
  # To pick again without a new search, change these or set `point`, and run into the same folder.
  preferences: {residual_over_cost: 3, residual_over_losses: 5, cost_over_losses: 3}
