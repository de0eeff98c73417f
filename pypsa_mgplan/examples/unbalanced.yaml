# A microgrid for the valley at the end of a made-up rural feeder, checked phase by phase in OpenDSS.
# It needs the opendss extra: pip install "pypsa-mgplan[opendss]". Every key is described in docs/study.md.

network: unbalanced.dss
profiles: year.csv          # hourly load and pv; see SOURCE.md
boundary: recloser          # the microgrid is what lies behind it; the town stays in the power flow
discount_rate: 0.07
# The cabins' pole transformer is overloaded today. By default that is listed, and the plan must not make it worse.

grid:
  buy_per_kwh: 0.13
  sell_per_kwh: 0.03

exchange:
  max_share: 0.7            # imports and exports at the recloser, as a share of the valley's demand

technologies:               # min_kw and capex_per_site keep the plan to a few installations
  gas:
    kind: dispatchable
    capex_per_kw: 1100
    capex_per_site: 60000
    min_kw: 100
    lifetime: 20
    om_per_kw_year: 20
    cost_per_kwh: 0.17
  pv:
    kind: renewable
    capex_per_kw: 1100
    capex_per_site: 40000
    min_kw: 100
    lifetime: 25
    om_per_kw_year: 15
  battery:
    kind: storage
    hours: 4
    capex_per_kw: 350
    capex_per_kwh: 280
    capex_per_site: 50000
    min_kw: 50
    lifetime: 15
    efficiency: 0.94

islanding:                  # the fire station is on phase a and the radio mast on phase c; the others have all three
  critical_buses: [clinic, waterworks, fire_station, radio_mast]
  duration_hours: 24
