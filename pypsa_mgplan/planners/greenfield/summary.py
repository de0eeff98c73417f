"""A greenfield design, checked and summed up as the result that the user gets."""

from collections import Counter
from typing import Any

import pandas as pd
import pypsa

from pypsa_mgplan.checks import layout as checked
from pypsa_mgplan.checks.low_voltage import PeakFlow, check_peak_flow, check_supply
from pypsa_mgplan.checks.verdict import Verdict, verdict
from pypsa_mgplan.clock import Timings
from pypsa_mgplan.errors import listing
from pypsa_mgplan.grid.units import EXPORT, IMPORT, UNSERVED
from pypsa_mgplan.model.finance import capital_factor
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.greenfield.accounts import annual_costs, microgrid_table, purchases
from pypsa_mgplan.planners.greenfield.design import GreenfieldDesign
from pypsa_mgplan.planners.greenfield.layers import to_layers
from pypsa_mgplan.planners.greenfield.layout import Layout, held_by, peak_flows
from pypsa_mgplan.planners.greenfield.stars.model import REACH_DETOUR
from pypsa_mgplan.planners.greenfield.to_network import STAND_ALONE, to_network
from pypsa_mgplan.results.result import Result
from pypsa_mgplan.results.summary import FORMAT_VERSION, Search, Summary, capacity_of, summarise

_STATES = {"ac_power_flow": "as an island", "ac_connected": "on the grid"}


def result_of(layout: Layout, inputs: Inputs, timings: Timings) -> Result:
    design, study = layout.design, inputs.study.model_copy(update={"greenfield": layout.keys})
    with timings.of("check"):
        n = to_network(design)
        flows = peak_flows(design, n) if len(design.microgrids) and study.verify != "none" else {}
        bought = purchases(design)
        costs = annual_costs(design, bought, pays_losses=layout.keys.layout == "stars")
        microgrids = microgrid_table(design, bought, costs, layout.hours)
        layers = _layers(layout, microgrids, flows)
        checks = _checks(layout, n, layers, flows, hourly=study.profiles is not None)

    alone, loads = _stand_alone(layout, layers), len(design.area.loads)
    by_item = costs.groupby("item", sort=False)[["capital", "running"]].sum()
    repaid = alone["investment"] * capital_factor(study, layout.keys.stand_alone.lifetime)
    by_item.loc[STAND_ALONE] = repaid, alone["annual_cost"] - repaid
    cost, invested = by_item.to_numpy().sum(), bought.cost.sum() + alone["investment"]
    finished = layout.finished and all(plant.gap_reached for plant in design.plants.values())
    assets = pd.DataFrame(layers["sources"][["technology", "bus", "kw", "kwh"]].round(6))
    energy, demand = _yearly(design, "energy_kwh"), layout.hours * design.drawn_kw.sum()
    figures: Summary = {
        "annual_cost": cost,
        "investment": invested,
        "cost_per_kwh": cost / (demand - energy.get(UNSERVED, 0.0)),
        "unserved_kwh": energy.get(UNSERVED, 0.0),
        "at_upper_limit": sorted({name for plant in design.plants.values() for name in plant.at_upper_limit}),
        # A plant that is sized by the hour lists its imports under their carrier, "grid".
        "exchange_share": sum(energy.get(name, 0.0) for name in (IMPORT, "grid", EXPORT)) / demand,
        "peak_load_kw": design.drawn_kw.sum(),
        "demand_kwh": demand,
        "energy_kwh": energy,
        "fuel": _yearly(design, "fuel"),
        **_operation(design, cost),  # type: ignore[typeddict-item]
        "costs": by_item[by_item.any(axis=1)].to_dict("index"),
        "greenfield": {
            "layout": layout.keys.layout,
            "algorithm": layout.keys.algorithm or "tree partition",
            "crs": design.area.frame.crs.to_string(),
            "hourly": study.profiles is not None,
            "loads": loads,
            **{name: microgrids[name].sum() for name in ("connections", "line_m", "poles")},
            "cost_per_connection": cost / loads,
            "investment_per_connection": invested / loads,
            "microgrids": layers["microgrids"].drop(columns="geometry").to_dict("records"),
            "stand_alone": alone,
            "bill_of_materials": _bill(bought, alone),
        },
        "checks": checks,
        "observations": _observations(layout, layers),
        "planning": {"repairs": layout.repairs},
        "notes": _notes(layout, layers, finished, study.verify),
    }
    capacity = capacity_of(assets, sum(plant.grid_kw for plant in design.plants.values()))
    summary = summarise(figures, Search(cost, finished, layout.bound), capacity, study, inputs, timings)
    n.meta = {"mgplan": {"format_version": FORMAT_VERSION, "annual_cost": float(cost)}}
    return Result(n, summary, assets, layers=layers)


def _layers(layout: Layout, microgrids: pd.DataFrame, flows: dict[str, PeakFlow]) -> checked.Layers:
    """With the figures of the last state, which has the whole load."""
    unknown = pd.Series(dtype=float)
    flow = [PeakFlow(unknown, unknown, pd.DataFrame(columns=["drop", "loading", "losses_kw"])), *flows.values()][-1]
    solved = flow.microgrids.reindex(microgrids.microgrid).astype(float).reset_index(drop=True)
    microgrids = microgrids.assign(
        drop_percent=100 * solved["drop"], max_loading=solved.loading, losses_kw=solved.losses_kw
    )
    return to_layers(layout.design, microgrids, layout.reasons, flow.drop, flow.loading)


def _checks(
    layout: Layout, n: pypsa.Network, layers: checked.Layers, flows: dict[str, PeakFlow], hourly: bool
) -> dict[str, Verdict]:
    design, rules = layout.design, layout.design.rules
    checks = {"coverage": checked.check_coverage(n, layers, design.area.loads.kw.to_numpy())}
    if not len(design.microgrids):
        return checks
    cores, checks["radial"] = held_by(design, design.cores), checked.check_radial(n)
    if layout.keys.layout == "stars":
        checks["reach"] = checked.check_straight_reach(n, layers, REACH_DETOUR, rules.max_feeder_m)
    else:
        checks["reach"] = checked.check_reach(n, cores, rules.max_feeder_m)
        checks["spans"] = checked.check_spans(layers, rules.max_span_m)
    if "excluded" in layers:
        checks["excluded"] = checked.check_excluded(layers)
    checks |= {name: check_peak_flow(flow, rules.max_drop, _STATES[name]) for name, flow in flows.items()}
    if hourly:
        failures = [f"{design.names[node]}: {text}" for node, plant in design.plants.items() for text in plant.failures]
        checks["hourly"] = verdict(
            not failures, " ".join(failures[:3]) or "Each plant passes the checks of a site study."
        )
    elif flows:
        checks["supply"] = check_supply(n, flows["ac_power_flow"], cores)
    return checks


def _observations(layout: Layout, layers: checked.Layers) -> dict[str, Verdict]:
    if (sources := layers["sources"]).empty:
        return {}
    if layout.keys.layout == "trees":
        return {"roofs": checked.check_roofs(layers)} if "buildings" in layers else {}
    firm = (sources.kw * sources.core).groupby(sources.microgrid, sort=False).sum()
    short = firm.index[firm < sources.load_kw.groupby(sources.microgrid, sort=False).sum()]
    finding = (
        f"The paper counts wind and PV at their expected output. On a calm night the core cannot carry "
        f"{listing(short)}, and the transformer is not sized to. Plan with profiles to cover every hour."
    )
    return {
        "firm_capacity": verdict(short.empty, finding if len(short) else "Every core can carry its microgrid alone.")
    }


def _stand_alone(layout: Layout, layers: checked.Layers) -> dict[str, Any]:
    loads = layers["loads"][layers["loads"].microgrid.isna()]
    return {
        "count": len(loads),
        "kw": loads.kw.sum(),
        "annual_cost": layout.alone[layout.design.node_of < 0].sum(),
        "investment": layout.keys.stand_alone.cost * len(loads),
        "loads": list(loads.name),
    }


def _bill(bought: pd.DataFrame, alone: dict[str, Any]) -> list[dict[str, Any]]:
    items = bought.item.where(bought.group != "cables", "cable " + bought.item)
    bill = bought.groupby([items, bought.unit], sort=False)[["quantity", "cost"]].sum().reset_index()
    if alone["count"]:
        bill.loc[len(bill)] = f"{STAND_ALONE} system, fixed part", "", alone["count"], alone["investment"]
    return bill.assign(unit_cost=bill.cost / bill.quantity)[["item", "quantity", "unit", "unit_cost", "cost"]].to_dict(
        "records"
    )


def _yearly(design: GreenfieldDesign, name: str) -> dict[str, float]:
    return dict(sum((Counter(plant.yearly.get(name, {})) for plant in design.plants.values()), Counter()))


def _operation(design: GreenfieldDesign, cost: float) -> dict[str, Any]:
    """Of plants that are sized by the hour. Dark hours are those of the microgrid that has the most."""
    if not (counts := [plant.counts for plant in design.plants.values() if plant.counts]):
        return {}
    figures: dict[str, Any] = {
        name: pd.DataFrame([of_plant[name] for of_plant in counts]).sum().to_dict()
        for name in ("running_hours", "starts")
    }
    dark = pd.DataFrame([of_plant["dark_hours"] for of_plant in counts]).max()
    if "rule" not in dark:
        return figures | {"dark_hours": dark["planned"], "load_following": None}
    rule = pd.DataFrame([plant.yearly["rule"] for plant in design.plants.values()]).sum()
    figures["load_following"] = {
        "annual_cost": cost + rule.added_cost,
        **{name: _yearly(design, f"rule {name}") for name in ("energy_kwh", "fuel")},
        "unserved_kwh": rule.unserved_kwh,
        "dark_hours": dark["rule"],
    }
    return figures | {"dark_hours": dark["planned"]}


def _notes(layout: Layout, layers: checked.Layers, finished: bool, verify: str) -> list[str]:
    loads, notes = layers["loads"], []
    for reason, cure in (
        ("out of reach", "Add a site, or raise max_feeder_m."),
        ("no capacity", "Raise the sites' max_kw."),
    ):
        if len(left := loads[loads.reason == reason]):
            notes.append(
                f"{len(left):,} of the loads ({left.kw.sum():,.1f} kW) stand alone, {reason}: "
                f"{listing(left.name)}. {cure}"
            )
    if not len(layout.design.microgrids) and (loads.reason == "cheaper alone").any():
        notes.append("No microgrid is worth building at these prices. Check microgrid_cost and stand_alone.")
    if verify == "none":
        notes.append("verify is none: no AC power flow was run.")
    if not finished:
        notes.append("Planning stopped at solver.time_limit_s. Raise it to let the search finish.")
    return notes
