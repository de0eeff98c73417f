"""Load following and cycle charging, simulated for many designs at once.

In each step renewables go first, then the battery, then the grid. If load or reserve remains, the fewest sets that
cover it run. Under load following they give what remains, and under cycle charging also what the battery can take;
either way between their minimum and their rating. A surplus charges the battery, is exported, or is spilt.

The only state is the battery's level, and it forgets its past whenever it is full or empty. So the year is cut into
blocks that are simulated side by side, and a block is run again from the end of the one before it only until it meets
its earlier course. The result is that of a plain loop over the steps, many times faster.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.planners.control.combinations import fewest_first
from pypsa_mgplan.planners.control.plant import Plant, Sizes

_ROUNDING = 1e-10  # of the peak load
_LANES = 2_000  # blocks times designs: with fewer, numpy's overhead counts, and with more, blocks are run again often
_LEAST_BLOCK, _STRETCH = 96, 12  # steps in a block, and between two looks at which blocks have met their course


class Run(NamedTuple):
    """MW by step and design. Storage and sets have a first axis for their units."""

    stored: np.ndarray  # negative while discharging
    level: np.ndarray  # MWh at the end of the step
    status: np.ndarray
    output: np.ndarray  # of the sets
    imported: np.ndarray  # negative for exports
    used: np.ndarray  # the share of the curtailable output
    dumped: np.ndarray
    missed: np.ndarray
    reserve_missed: np.ndarray
    drained: np.ndarray  # by design: the MWh by which storage ends a year lower than it began


class _Batteries(NamedTuple):
    """By unit and lane."""

    power: np.ndarray
    charging: np.ndarray
    full: np.ndarray
    kept: np.ndarray  # of its level, over a step
    mw_per_mwh: np.ndarray  # that it gives for a step
    mwh_per_mw: np.ndarray  # that it gains in a step


class _Sets(NamedTuple):
    """By combination and lane."""

    passed_at: np.ndarray  # the load from which the next combination runs
    rating: np.ndarray
    least: np.ndarray


class _Needs(NamedTuple):
    """By step and lane."""

    net_load: np.ndarray
    to_cover: np.ndarray  # by the ratings of the battery and the sets
    wanted: np.ndarray  # from the sets, before what the battery can give or take
    from_grid: np.ndarray | None  # what the grid gives in the battery's place, and at most
    grid_charges: np.ndarray | None  # infinite where it also charges the battery

    def each(self, change: Callable[[np.ndarray], np.ndarray]) -> _Needs:
        return _Needs._make(values if values is None else change(values) for values in self)


def simulate(plant: Plant, sizes: Sizes, rule: str, start: np.ndarray | None = None) -> Run:
    """Each year is run twice from full batteries, and the second pass counts. From a `start` in MWh, it is run once."""
    problem, charging = plant.problem, rule == "cycle_charging"
    batteries, limit, reserve = _batteries(plant, sizes), plant.grid_limit(sizes), plant.reserve(sizes)
    combinations, sets = _combinations(plant, sizes)
    available = plant.variable_output(sizes, plant.most)
    needs = _needs(plant, plant.load[:, None] - available, limit, reserve, charging)

    years = [
        _run_year(needs.each(itemgetter(slice(steps[0], steps[-1] + 1))), batteries, sets, charging, start)
        for steps in problem.years
    ]
    before, level, stored, choice, output = (
        np.concatenate(parts, axis=-2) if len(years) > 1 else parts[0] for parts in zip(*years, strict=True)
    )
    drained = np.max([(year[0][:, 0] - year[1][:, -1]).clip(0).sum(axis=0) for year in years], axis=0)

    left = needs.net_load - output + stored.sum(axis=0)
    imported = np.zeros(left.shape)
    if limit.any():  # it curtails rather than pay to export
        imported = left.clip(np.where(plant.grid.sell[:, None] >= 0, -plant.export_limit(sizes), 0.0), limit)
    spilt = (imported - left).clip(0)
    curtailable = available - plant.variable_output(sizes, plant.least.clip(0))
    curtailed = np.minimum(spilt, curtailable)
    status = combinations[:, np.arange(len(sizes.p_nom)), choice]
    reserve_missed = np.zeros(len(sizes.p_nom))[None]
    if reserve is not None:
        offered = _can_give(before, _Batteries(*(values[:, None] for values in batteries))).sum(axis=0)
        running = np.take_along_axis(sets.rating, choice, axis=0)
        reserve_missed = (needs.net_load + reserve - limit - offered - running).clip(0)
    return Run(
        stored, level, status, _in_merit_order(plant, sizes, status, output), imported,
        1 - curtailed / curtailable.clip(1e-300), spilt - curtailed, (left - imported).clip(0), reserve_missed, drained,
    )  # fmt: skip


def _step(
    level: np.ndarray, needs: _Needs, batteries: _Batteries, sets: _Sets, charging: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rule. Returns the new level, what each battery takes, the combination of sets that runs, and its output."""
    give, level = _can_give(level, batteries), level * batteries.kept
    take = np.minimum(batteries.charging, (batteries.full - level) / batteries.mwh_per_mw)
    can_give, can_take = (give[0], take[0]) if len(level) == 1 else (give.sum(axis=0), take.sum(axis=0))

    choice = (needs.to_cover - can_give > sets.passed_at).sum(axis=0)
    at = choice * len(choice) + np.arange(len(choice))
    wanted = needs.wanted + can_take if charging else needs.wanted - can_give
    output = np.minimum(np.maximum(wanted, sets.least.take(at)), sets.rating.take(at))

    surplus = output - needs.net_load
    if needs.from_grid is not None:
        surplus += np.minimum(np.maximum(needs.grid_charges - surplus, 0), needs.from_grid)
    total = np.minimum(np.maximum(surplus, -can_give), can_take)
    if len(level) == 1:
        stored = total[None]
    else:  # each in proportion to what it can
        stored = total * np.where(total > 0, take / can_take.clip(1e-300), give / can_give.clip(1e-300))
    level = level + np.minimum(stored * batteries.mwh_per_mw, stored / batteries.mw_per_mwh)
    return level, stored, choice, output


def _can_give(level: np.ndarray, batteries: _Batteries) -> np.ndarray:
    return np.minimum(batteries.power, level * batteries.kept * batteries.mw_per_mwh)


def _run_year(
    needs: _Needs, batteries: _Batteries, sets: _Sets, charging: bool, start: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """The level before and after each step, and the rest of what `_step` returns."""
    (steps, designs), units = needs.net_load.shape, len(batteries.full)
    length = min(max(steps * designs // _LANES, _LEAST_BLOCK), steps) if units else 1
    blocks = -(-steps // length)
    lanes, last = blocks * designs, steps - (blocks - 1) * length

    def in_blocks(by_step: np.ndarray) -> np.ndarray:
        padded = np.concatenate([by_step, np.zeros((blocks * length - steps, designs))])
        return padded.reshape(blocks, length, designs).swapaxes(0, 1).reshape(length, lanes)

    def by_step(in_blocks: np.ndarray) -> np.ndarray:
        inner = in_blocks.shape[1:-1]
        moved = np.moveaxis(in_blocks.reshape(length, *inner, blocks, designs), 0, -2)
        return moved.reshape(*inner, blocks * length, designs)[..., :steps, :]

    needs = needs.each(in_blocks)
    level, stored = np.full((length + 1, units, lanes), np.inf), np.zeros((length, units, lanes))
    choice, output = np.zeros((length, lanes), int), np.zeros((length, lanes))
    tolerance = _ROUNDING * np.tile(batteries.full, blocks)

    def run(starts: np.ndarray, active: np.ndarray) -> None:
        level[0][:, active] = now = starts[:, active]
        for first in range(0, length, _STRETCH):
            if not len(active):
                return
            stop, lane = min(first + _STRETCH, length), slice(None) if len(active) == lanes else active
            theirs = _Batteries(*(values[:, active % designs] for values in batteries))
            running = _Sets(*(np.ascontiguousarray(values[:, active % designs]) for values in sets))
            earlier, stretch = level[stop][:, active], []
            for step in range(first, stop):
                stretch.append(_step(now, needs.each(itemgetter((step, lane))), theirs, running, charging))
                now = stretch[-1][0]
            for record, values in zip((level[1:], stored, choice, output), zip(*stretch, strict=True), strict=True):
                record[first:stop, ..., lane] = values
            differs = (np.abs(now - earlier) > tolerance[:, active]).any(axis=0)
            now, active = now[:, differs], active[differs]

    def settle(first_level: np.ndarray) -> np.ndarray:
        """Run until each block starts where the one before it ends. Returns the level at the end."""
        while True:
            starts = np.hstack([first_level, level[-1][:, :-designs]])
            if not len(active := np.flatnonzero((np.abs(starts - level[0]) > tolerance).any(axis=0))):
                return level[last][:, -designs:].copy()
            run(starts, active)

    run(np.tile(batteries.full, blocks), np.arange(lanes))
    settle(settle(batteries.full) if start is None else start)
    return tuple(by_step(values) for values in (level[:-1], level[1:], stored, choice, output))


def _batteries(plant: Plant, sizes: Sizes) -> _Batteries:
    chosen, hours = plant.is_storage, plant.problem.step_hours
    p_nom = sizes.p_nom[:, chosen]
    by_design = (
        p_nom * plant.most[:, chosen].min(axis=0),
        p_nom * -plant.least[:, chosen].max(axis=0),
        p_nom * sizes.max_hours[:, chosen],
        (1 - plant.static("standing_loss", chosen)) ** hours,
        plant.static("efficiency_dispatch", chosen) / hours,
        plant.static("efficiency_store", chosen) * hours,
    )
    return _Batteries(*(np.broadcast_to(values, p_nom.shape).T.copy() for values in by_design))


def _combinations(plant: Plant, sizes: Sizes) -> tuple[np.ndarray, _Sets]:
    """The sets that run by kind, design and combination, and their limits. A short list repeats its last row."""
    counts, set_mw = plant.sets(sizes)
    lists = [fewest_first(*design) for design in zip(counts, set_mw * plant.derating, strict=True)]
    row = np.arange(max(map(len, lists)))
    running = np.array([rows[row.clip(0, len(rows) - 1)] for rows in lists])
    rating, least = ((running * (set_mw * share)[:, None]).sum(axis=2).T for share in (plant.derating, plant.min_load))
    return np.moveaxis(running, 2, 0), _Sets(rating[:-1] + _ROUNDING * plant.problem.base_mw, rating, least)


def _needs(plant: Plant, net_load: np.ndarray, limit: np.ndarray, reserve: np.ndarray | None, charging: bool) -> _Needs:
    """The grid comes before the sets, unless it is dearer than the cheapest of them at full load."""
    buy = plant.grid.buy
    before_sets = np.where((buy <= plant.marginal_cost[:, plant.is_set].min(axis=1, initial=np.inf))[:, None], limit, 0)
    short = net_load - before_sets
    to_cover = short if reserve is None else np.maximum(short, net_load + reserve - limit)
    if not (charging and plant.is_storage.any() and before_sets.any()):
        return _Needs(net_load, to_cover, net_load if charging else short, None, None)

    # Under cycle charging the grid charges the battery at the day's lowest price, and the battery gives way to the
    # grid until the price pays for its losses. The tariff is no forecast: a controller has it.
    day = np.arange(len(buy)) // max(plant.problem.steps_per_day, 1)
    lowest = np.minimum.reduceat(buy, np.flatnonzero(np.diff(day, prepend=-1)))[day]
    round_trip = plant.static("efficiency_store", plant.is_storage) * plant.static(
        "efficiency_dispatch", plant.is_storage
    )
    from_grid = np.where((buy <= np.maximum(lowest, lowest / round_trip.min()))[:, None], before_sets, 0.0)
    charges = np.broadcast_to(np.where(buy <= lowest, np.inf, 0.0)[:, None], limit.shape)
    return _Needs(net_load, to_cover, net_load - from_grid, from_grid, charges)


def _in_merit_order(plant: Plant, sizes: Sizes, status: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Each running set gives its minimum, and those whose next kWh is cheapest give the rest."""
    if len(status) == 1:
        return total[None]
    running = status * plant.sets(sizes)[1].T[:, None]
    output = running * plant.min_load[:, None, None]
    rest = total - output.sum(axis=0)
    for kind in np.argsort(plant.marginal_cost[:, plant.is_set].mean(axis=0) - plant.no_load_cost, kind="stable"):
        more = np.minimum(rest, running[kind] * plant.derating[kind] - output[kind]).clip(0)
        output[kind], rest = output[kind] + more, rest - more
    return output
