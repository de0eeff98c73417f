# An island's power station, with generator sets as they really run and a controller that has no forecast.
# The prices are made up, in dollars. Every key is described in docs/study.md.

profiles: year.csv            # hourly load, pv and wind; see SOURCE.md
peak_load_kw: 400
discount_rate: 0.08
controller: load_following    # or cycle_charging; `optimal` knows the year ahead
operating_reserve: {load: 0.1, pv: 0.25, wind: 0.5}

technologies:
  diesel:
    kind: dispatchable
    unit_kw: 150              # one set
    capex_per_kw: 500
    lifetime: 15
    lifetime_hours: 40000
    min_load: 0.3
    fuel_per_kwh: 0.25        # litres
    idle_fuel_per_kw_hour: 0.05
    fuel_price: 1.3
    om_per_kw_hour: 0.015
  pv: {kind: renewable, capex_per_kw: 900, lifetime: 25, om_per_kw_year: 15}
  wind: {kind: renewable, capex_per_kw: 3000, lifetime: 20, om_per_kw_year: 70}
  battery: {kind: storage, hours: 3, capex_per_kw: 150, capex_per_kwh: 250, lifetime: 12, lifetime_cycles: 4000, min_soc: 0.1}
