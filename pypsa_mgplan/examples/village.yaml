# Mini-grids for a village, from its building footprints: poles, cables, plants, and the homes that are better off
# with a system of their own. The village is generated and the prices are made up, in dollars; see SOURCE.md.
# Every key is described in docs/study.md.

greenfield:
  loads: village_buildings.geojson
  default_kw: 0.3           # these two keys are enough; the rest is optional
  kw_by_type: {shop: 0.8, workshop: 3, school: 2}
  coincidence: 0.8
  roads: village_roads.geojson
  excluded: village_marsh.geojson
  max_feeder_m: 800
  max_drop_percent: 5
  max_span_m: 50
  pole_cost: 150
  microgrid_cost: 25000     # land, housing and controls
  stand_alone: {cost: 300, lifetime: 10, cost_per_kwh: 0.55}
  cables:                   # the first is for service drops only
    2x16: {r_ohm_per_km: 1.91, x_ohm_per_km: 0.09, ampacity_a: 80, cost_per_m: 1.2, phases: 1}
    4x16: {r_ohm_per_km: 1.91, x_ohm_per_km: 0.1, ampacity_a: 70, cost_per_m: 2.4}
    4x35: {r_ohm_per_km: 0.868, x_ohm_per_km: 0.09, ampacity_a: 115, cost_per_m: 4.2}
    4x70: {r_ohm_per_km: 0.443, x_ohm_per_km: 0.085, ampacity_a: 180, cost_per_m: 7.5}
    4x120: {r_ohm_per_km: 0.253, x_ohm_per_km: 0.08, ampacity_a: 250, cost_per_m: 12.5}

# With profiles, each plant is sized hour by hour. This year is German: put your own site's in its place.
profiles: year.csv
discount_rate: 0.08
controller: load_following  # each plant is run by a rule that has no forecast

technologies:
  pv: {kind: renewable, capex_per_kw: 750, lifetime: 25, om_per_kw_year: 12}
  battery: {kind: storage, hours: 4, capex_per_kw: 120, capex_per_kwh: 200, lifetime: 12, min_soc: 0.1}
  diesel:
    kind: dispatchable
    unit_kw: 15             # one set
    capex_per_kw: 500
    lifetime: 12
    min_load: 0.3
    fuel_per_kwh: 0.25      # litres
    idle_fuel_per_kw_hour: 0.05
    fuel_price: 1.2
    om_per_kw_hour: 0.01
