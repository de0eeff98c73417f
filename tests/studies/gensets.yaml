# An island with three kinds of supply, whose diesel sets have a minimum load and burn fuel at idle.
profiles: year.csv
peak_load_kw: 1707
discount_rate: 0.05
controller: load_following
technologies:
  diesel:
    kind: dispatchable
    unit_kw: 600
    capex_per_kw: 600
    lifetime: 10
    min_load: 0.3
    fuel_per_kwh: 0.25
    idle_fuel_per_kw_hour: 0.08
    fuel_price: 1.1
  pv: {kind: renewable, capex_per_kw: 1000, lifetime: 25}
  wind: {kind: renewable, capex_per_kw: 3500, lifetime: 20, om_per_kw_year: 100}
  battery: {kind: storage, hours: 4, capex_per_kwh: 350, lifetime: 10, efficiency: 0.95, min_soc: 0.2}
