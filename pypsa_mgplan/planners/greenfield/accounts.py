"""What a design buys and what it costs."""

import numpy as np
import pandas as pd

from pypsa_mgplan.planners.greenfield.design import GreenfieldDesign
from pypsa_mgplan.planners.greenfield.forest import POLE

_COLUMNS = ["microgrid", "group", "item", "quantity", "unit", "cost"]


def purchases(design: GreenfieldDesign) -> pd.DataFrame:
    """One row for each item of each microgrid. A `group` that is no technology is repaid at `Rules.recovery`."""
    forest, rules, names = design.forest, design.rules, design.microgrids
    cables = rules.cables.iloc[forest.cable].reset_index(drop=True)
    metres = rules.detour * forest.length * cables.parallel
    poles = np.bincount(forest.microgrid[design.poles], minlength=len(names))
    connections = forest.by_microgrid(forest.at_loads(design.area.count))
    kva = design.backups.kva.dropna().sort_values()

    def rows(*columns: object) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))

    tables = [
        rows(names[forest.microgrid], "cables", cables.cable, metres, "m", metres * cables.cost_per_m).iloc[
            np.argsort(forest.cable, kind="stable")
        ],
        rows(names, "poles", POLE, poles, "", rules.pole_cost * poles),
        rows(names, "connections", "connection", connections, "", rules.connection_cost * connections),
        rows(names, "plant sites", "plant site", 1.0, "", rules.microgrid_cost),
        rows(
            names[kva.index],
            "transformers",
            kva.map("transformer, {:g} kVA".format),
            1.0,
            "",
            rules.transformer_per_kva * kva,
        ),
    ]
    units = [
        (
            names[forest.microgrid[node]],
            "",
            unit.technology,
            unit.kwh or unit.kw,
            "kW" + "h" * bool(unit.kwh),
            unit.investment,
        )
        for node, plant in design.plants.items()
        for unit in plant.units
    ]
    tables.append(pd.DataFrame(units, columns=_COLUMNS))
    table = pd.concat([table for table in tables if len(table)] or tables[:1])
    table = table[table.quantity > 0].astype({"quantity": float, "cost": float})
    return table.groupby(["microgrid", "group", "item", "unit"], sort=False, as_index=False).sum()


def annual_costs(design: GreenfieldDesign, bought: pd.DataFrame, pays_losses: bool) -> pd.DataFrame:
    """Microgrid, item, capital and running cost. Unless it `pays_losses`, they are part of the plants' costs."""
    works = bought[bought.group != ""]
    rows = [(row.microgrid, row.group, design.rules.recovery * row.cost, 0.0) for row in works.itertuples()]
    for node, plant in design.plants.items():
        capital, running = plant.yearly["capital"], plant.yearly["running"]
        microgrid = design.microgrids[design.forest.microgrid[node]]
        rows += [(microgrid, item, capital.get(item, 0.0), running.get(item, 0.0)) for item in capital | running]
    if pays_losses:
        lost = design.rules.loss_price * design.losses_kw[design.forest.roots]
        rows += [(microgrid, "losses", 0.0, cost) for microgrid, cost in zip(design.microgrids, lost, strict=True)]
    return pd.DataFrame(rows, columns=["microgrid", "item", "capital", "running"]).astype(
        {"capital": float, "running": float}
    )


def microgrid_table(
    design: GreenfieldDesign, bought: pd.DataFrame, costs: pd.DataFrame, full_load_hours: float
) -> pd.DataFrame:
    forest, names = design.forest, design.microgrids
    drawing = {forest.microgrid[node] for node, plant in design.plants.items() if plant.grid_kw}

    def summed(table: pd.DataFrame, values: pd.Series) -> np.ndarray:
        return values.groupby(table.microgrid).sum().reindex(names, fill_value=0.0).to_numpy(float)

    table = pd.DataFrame(
        {
            "microgrid": names,
            "connections": forest.by_microgrid(forest.at_loads(design.area.count)).astype(int),
            "load_kw": forest.by_microgrid(forest.at_loads(design.area.kw)),
            "peak_kw": design.peak_kw[forest.roots],
            "line_m": forest.by_microgrid(forest.length),
            "poles": summed(bought, bought.quantity * (bought.group == "poles")).astype(int),
            "expected_loss_kw": design.backups.expected_loss_kw,
            "transformer_kva": design.backups.kva,
            "autonomous": np.array([number not in drawing for number in range(len(names))], bool),
            "investment": summed(bought, bought.cost),
            "annual_cost": summed(costs, costs.capital + costs.running),
        }
    )
    return table.assign(
        cost_per_connection=table.annual_cost / table.connections,
        cost_per_kwh=table.annual_cost / (table.peak_kw * full_load_hours),
    )
