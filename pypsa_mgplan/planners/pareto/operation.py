"""How a plan is run: on the grid by price, with what is left sold as reserve; and as an island."""

from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.pareto.case import DISPATCHABLE, RENEWABLE, STORAGE, Case, Individual, MarketArrays

UP = ("spinning", "regulation_up", "non_spinning")
STEPS_PER_DAY = 24


class Trade(NamedTuple):
    """MW by step."""

    imported: np.ndarray
    exported: np.ndarray
    sold: dict[str, np.ndarray]  # by market


def connected(case: Case, plan: Individual) -> np.ndarray:
    """By unit and step. A dispatchable unit runs where its energy earns more than holding it in reserve would."""
    steps, kinds = case.steps, case.is_kind
    output = plan.size[:, None] * (steps.scheduled + steps.available * kinds[RENEWABLE][:, None])
    short, export = steps.load.real.sum(axis=0) - output.sum(axis=0), steps.markets["export"]
    may_export = np.where(export.price >= plan.multiplier, case.grid_mw, 0.0)
    renewable = output[kinds[RENEWABLE]].sum(axis=0)
    curtailed = (-short - may_export).clip(0, renewable)
    output[kinds[RENEWABLE]] *= 1 - curtailed / renewable.clip(1e-12)
    short += curtailed

    reserve_price = steps.markets["non_spinning"].price
    # Import stays a little under the connection's rating, which must also carry the losses.
    most_import = 0.95 * case.grid_mw
    for own in _merit_order(case):
        capacity, cost = plan.size[own] @ steps.available[own], steps.running_cost[own[0]] + reserve_price
        wanted = np.where(steps.buy + plan.multiplier > cost, short, short - most_import)
        selling = (export.price - plan.multiplier > cost) & (capacity - short >= export.min_bid)
        given = np.where(selling, short + may_export, wanted).clip(0, capacity)
        output[own] = plan.size[own, None] * steps.available[own] * (given / capacity.clip(1e-12))
        short -= given
    return output


def trade(case: Case, plan: Individual, output: np.ndarray, losses: np.ndarray) -> Trade:
    """Each MW of headroom goes to one market, and only output that is not exported is offered downwards."""
    steps, markets, size = case.steps, case.steps.markets, plan.size[:, None]
    net = steps.load.real.sum(axis=0) + losses - output.sum(axis=0)
    imported, exported = net.clip(min=0), (-net).clip(min=0)
    engines, storage = case.is_kind[DISPATCHABLE], case.is_kind[STORAGE]
    headroom, running = (size * steps.available - output)[engines], output[engines] > 1e-9

    def bid(name: str, spare: np.ndarray, up: bool, with_storage: bool, connection: np.ndarray) -> np.ndarray:
        market = markets[name]
        power = (1 - steps.scheduled if up else steps.most_charge + steps.scheduled)[storage]
        energy = _sustained((steps.energy_up if up else steps.energy_down)[storage], market) / market.sustain_hours
        stored = plan.size[storage] @ np.minimum(_sustained(power, market), energy) if with_storage else 0.0
        offer = np.minimum(_sustained(spare, market) + stored, _sustained(connection.clip(min=0), market))
        return np.where((offer >= market.min_bid) & (market.price > 0), offer, 0.0)

    # Only what is running can spin or regulate. What stands still can be non-spinning reserve beside that.
    spinning, connection = (headroom * running).sum(axis=0), case.grid_mw + net
    quick = {name: bid(name, spinning, True, True, connection) for name in UP[:2]}
    slow = {name: bid(UP[2], headroom.sum(axis=0) - spinning, True, False, connection - quick[name]) for name in quick}
    slow[UP[2]] = bid(UP[2], headroom.sum(axis=0), True, True, connection)
    income = [markets[UP[2]].price * slow[name] + markets[name].price * quick.get(name, 0.0) for name in UP]
    chosen = np.argmax(income, axis=0)
    sold = {name: quick[name] * (chosen == number) for number, name in enumerate(quick)}
    sold[UP[2]] = np.choose(chosen, list(slow.values()))
    kept = (output[engines].sum(axis=0) - exported).clip(min=0)
    sold["regulation_down"] = bid("regulation_down", kept, False, True, case.grid_mw - net)
    sold["export"] = exported * (_sustained(exported, markets["export"]) >= markets["export"].min_bid)
    return Trade(imported, exported, sold)


def islanded(case: Case, plan: Individual, island_of: np.ndarray) -> np.ndarray:
    """Complex MVA by unit and step. In each island, dispatchable units share the net load by their ratings."""
    steps, kinds, own_island = case.steps, case.is_kind, island_of[plan.bus]
    islands = np.arange(island_of.max() + 1)[:, None]
    load, member = (islands == island_of) @ steps.load, 1.0 * (islands == own_island)
    output = plan.size[:, None] * (steps.island_scheduled + steps.available * kinds[RENEWABLE][:, None])
    short = load.real - member @ output
    # Renewables give way first, then storage.
    for spare in (kinds[RENEWABLE], kinds[STORAGE]):
        giving = output[spare].clip(min=0)
        total = member[:, spare] @ giving
        surplus = (-short).clip(0, total)
        output[spare] -= giving * (surplus / total.clip(1e-12))[own_island[spare]]
        short += surplus
    rating = plan.size * kinds[DISPATCHABLE]
    share = rating / (member @ rating).clip(1e-12)[own_island]
    return output + share[:, None] * (short + 1j * load.imag)[own_island]


def _merit_order(case: Case) -> list[np.ndarray]:
    """The dispatchable units of each technology, the cheapest first."""
    engines = np.flatnonzero(case.is_kind[DISPATCHABLE])
    groups = [engines[case.units.technology[engines] == name] for name in dict.fromkeys(case.units.technology[engines])]
    return sorted(groups, key=lambda own: case.steps.running_cost[own[0]].mean())


def _sustained(values: np.ndarray, market: MarketArrays) -> np.ndarray:
    """The least over the steps for which a bid must hold. Each day wraps around."""
    if market.sustain_steps == 1:
        return values
    days = values.reshape(*values.shape[:-1], values.shape[-1] // STEPS_PER_DAY, STEPS_PER_DAY)
    return np.min([np.roll(days, -ahead, axis=-1) for ahead in range(market.sustain_steps)], axis=0).reshape(
        values.shape
    )
