# An office under a tariff with timed energy, two demand charges and a ratchet: how much PV and battery pay for
# themselves, and what the bill is before and after. The tariff and the prices are made up, in dollars.
# docs/tariffs.md describes each charge.

profiles: year.csv          # hourly load and pv; see SOURCE.md
peak_load_kw: 600
discount_rate: 0.07

grid:
  sell_per_kwh: 0.04
  tariff:                   # or the name of a record from the Utility Rate Database, as downloaded
    energy:                 # the last period that matches holds
      - {price: 0.09}
      - {price: 0.12, days: weekdays, hours: [8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]}
      - {price: 0.19, days: weekdays, hours: [12, 13, 14, 15, 16, 17], months: [6, 7, 8, 9]}
    demand:                 # these add up
      - tiers: [{up_to: 100, price: 9}, {price: 14}]
      - {price: 16, days: weekdays, hours: [12, 13, 14, 15, 16, 17], months: [6, 7, 8, 9]}
    ratchet: {share: 0.6, lookback_months: 11}
    fixed: {per_day: 12}

technologies:
  pv: {kind: renewable, capex_per_kw: 1000, lifetime: 25, om_per_kw_year: 15, max_kw: 500}
  battery: {kind: storage, capex_per_kw: 300, capex_per_kwh: 250, lifetime: 15, min_soc: 0.1}
