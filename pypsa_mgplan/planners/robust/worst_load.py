"""The dearest load in single steps, between a load that was found and a proven bound: branch and bound.

Cost is convex in the load, and the load acts only through its total and through the room that it leaves under
each network limit. So for a box of loads and a range of totals, three dispatches bound the cost: at the two ends of
the range and at its middle, each with less room under every limit than any load there leaves. Load that moves
away from where it is shed can be shed where it arrives, so any one load of that total may say what can be shed.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from pypsa_mgplan.clock import seconds_until
from pypsa_mgplan.model.uncertainty import Scenario, dearest, filled
from pypsa_mgplan.planners.robust.dispatch import Dispatch, DispatchSettings, StepSolution

_STEPS_AT_ONCE = 24
_MOST_BOXES_AT_ONCE = 400
_SAME = 1e-9  # of the peak load


class Cases(NamedTuple):
    """Steps whose weather, storage schedule and price on exchange are given."""

    steps: np.ndarray
    weather: np.ndarray
    stored: np.ndarray
    exchange_price: np.ndarray


class Worst(NamedTuple):
    """By case, but for `covers`: rows of (case, cost, excess) of the dispatches that prove the bounds."""

    bound: np.ndarray  # infinite if it is not proven that every load can be served
    cost: np.ndarray
    load: np.ndarray
    falls_short: np.ndarray
    covers: np.ndarray


@dataclass(frozen=True)
class _Boxes:
    case: np.ndarray
    low: np.ndarray
    high: np.ndarray
    totals: np.ndarray  # the least and the most
    inside: np.ndarray  # the one bus that may lie between its limits, or -1 if that is still open

    def __getitem__(self, chosen: np.ndarray) -> _Boxes:
        return _Boxes(*(getattr(self, field.name)[chosen] for field in fields(self)))


def _joined(*parts: _Boxes) -> _Boxes:
    """Those boxes that hold a load, with their totals narrowed to what they can reach."""
    boxes = _Boxes(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(_Boxes)))
    least, most = (
        np.maximum(boxes.totals[:, 0], boxes.low.sum(axis=1)),
        np.minimum(boxes.totals[:, 1], boxes.high.sum(axis=1)),
    )
    return replace(boxes, totals=np.column_stack([np.minimum(least, most), most]))[least <= most + _SAME * np.abs(most)]


class LoadSearch:
    def __init__(self, dispatch: Dispatch, sizes: np.ndarray, deadline: float) -> None:
        self._deadline, self._same_mw = deadline, _SAME * dispatch.problem.base_mw
        self.dispatch, self.sizes, self.uncertainty = dispatch, sizes, dispatch.uncertainty
        self.limits = self._limits_that_may_bind()
        self.weights = dispatch.columns.load_sensitivity[self.limits]
        self._order = np.argsort(self.weights, axis=1, kind="stable")
        self._sorted = np.take_along_axis(self.weights, self._order, axis=1)
        # Where load takes most room is where shedding helps most.
        self._remote = -np.minimum(self.weights, 0).sum(axis=0)

    @property
    def is_late(self) -> bool:
        """Past the deadline nothing more is split, and the bounds stay wide."""
        return not seconds_until(self._deadline)

    def search(self, cases: Cases, tolerance: float, most_boxes: int) -> Worst:
        """Stop a case within `tolerance` of its bound, or after `most_boxes` boxes."""
        mean, (band, budget), count = self.uncertainty.mean_load[cases.steps], self.uncertainty.load, len(cases.steps)
        totals = mean.sum(axis=1)[:, None] * [1 - budget, 1 + budget]
        boxes = _joined(_Boxes(np.arange(count), (1 - band) * mean, (1 + band) * mean, totals, np.full(count, -1)))
        worst = Worst(
            np.full(count, -np.inf), np.full(count, -np.inf), mean.copy(), np.zeros(count, bool), np.zeros((0, 3))
        )
        tried, covers = np.zeros(count, int), []
        while len(boxes.case):
            boxes, waiting = (
                boxes[np.arange(len(boxes.case)) < _MOST_BOXES_AT_ONCE],
                boxes[np.arange(len(boxes.case)) >= _MOST_BOXES_AT_ONCE],
            )
            cost, excess, short, price, exact = self._cover(cases, boxes, worst)
            bound = np.where(short, np.inf, cost).max(axis=1)
            loose = (bound > worst.cost[boxes.case] + tolerance) & ~exact & ~worst.falls_short[boxes.case]
            self._try(cases, boxes.case[loose], dearest(mean[boxes.case[loose]], price[loose], band, budget), worst)

            np.add.at(tried, boxes.case, 1)
            split = loose & (bound > worst.cost[boxes.case] + tolerance) & (tried[boxes.case] < most_boxes)
            split &= short.any(axis=1) | (not self.is_late)
            np.maximum.at(worst.bound, boxes.case[~split], bound[~split])
            covers.append(
                np.column_stack(
                    [boxes.case[~split].repeat(cost.shape[1]), cost[~split].ravel(), excess[~split].ravel()]
                )
            )
            boxes = _joined(waiting, *self._split(boxes[split], np.where(short, np.inf, cost)[split], tolerance))
        return worst._replace(bound=np.maximum(worst.bound, worst.cost), covers=np.vstack(covers))

    def _cover(self, cases: Cases, boxes: _Boxes, worst: Worst) -> tuple[np.ndarray, ...]:
        """By box and point: cost, excess and whether it falls short. By box: its dearest point's prices, and
        whether its points are real loads."""
        least, most = boxes.totals.T
        exact = ((boxes.high - boxes.low > self._same_mw).sum(axis=1) <= 1) | (len(self.limits) == 0)
        totals = [least, most] if exact.all() else [least, (least + most) / 2, most]
        load = np.stack([filled(boxes.low, boxes.high, total, self._remote) for total in totals], axis=1)
        case, flat = boxes.case.repeat(len(totals)), load.reshape(-1, load.shape[2])
        headroom = None
        if not exact.all():
            (first, rising), (last, falling) = (
                self._least_headroom(boxes, least, self._same_mw),
                self._least_headroom(boxes, most, -self._same_mw),
            )
            half = (most - least)[:, None] / 2
            taken = np.stack([first, np.minimum(first + rising * half, last - falling * half), last], axis=1)
            headroom = self.dispatch.columns.headroom(cases.steps[case], 0 * flat, self.limits) + taken.reshape(
                len(case), -1
            )
        solved = self._solve(cases, case, flat, headroom)
        real = exact.repeat(len(totals))
        _keep(worst, case[real], flat[real], solved.cost[real], solved.shortfall[real] > self.dispatch.tolerance_mw)
        cost, excess, short = (
            values.reshape(load.shape[:2]) for values in (solved.cost, solved.excess, solved.shortfall)
        )
        price = solved.load_price.reshape(load.shape)[np.arange(len(cost)), cost.argmax(axis=1)]
        return cost, excess, short > self.dispatch.tolerance_mw, price, exact

    def _least_headroom(self, boxes: _Boxes, total: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
        """By box and limit: the least room that a load of this total adds, and its slope on one side of the total."""
        width, above = (boxes.high - boxes.low)[:, self._order], (total - boxes.low.sum(axis=1))[:, None, None]
        reached = width.cumsum(axis=2)
        raised = (above - reached + width).clip(0, width)
        marginal = (reached < above + side).sum(axis=2).clip(max=width.shape[2] - 1)
        headroom = boxes.low @ self.weights.T + np.einsum("blk,lk->bl", raised, self._sorted)
        return headroom, self._sorted[np.arange(len(self.limits)), marginal]

    def _try(self, cases: Cases, case: np.ndarray, load: np.ndarray, worst: Worst) -> None:
        new = np.unique(np.column_stack([case, load]), axis=0, return_index=True)[1]
        if len(new := new[np.abs(load[new] - worst.load[case[new]]).max(axis=1, initial=0) > self._same_mw]):
            solved = self._solve(cases, case[new], load[new], None)
            _keep(worst, case[new], load[new], solved.cost, solved.shortfall > self.dispatch.tolerance_mw)

    def _split(self, boxes: _Boxes, cost: np.ndarray, tolerance: float) -> list[_Boxes]:
        """Halve the range of totals where the middle is to blame. Elsewhere settle one bus: a vertex has every
        bus at a limit, but one."""
        if not len(boxes.case):
            return []
        by_total = cost[:, 1] > np.maximum(cost[:, 0], cost[:, -1]) + tolerance / 2
        halved, middle = boxes[by_total], boxes.totals[by_total].mean(axis=1)
        halves = [
            replace(halved, totals=np.column_stack(ends))
            for ends in ((halved.totals[:, 0], middle), (middle, halved.totals[:, 1]))
        ]

        rest, buses = boxes[~by_total], np.arange(boxes.low.shape[1])
        width = (rest.high - rest.low) * (buses != rest.inside[:, None])
        chosen = (width * (1e-6 + self._remote)).argmax(axis=1)
        settled = buses == chosen[:, None]
        at_low, at_high = (
            replace(rest, high=np.where(settled, rest.low, rest.high)),
            replace(rest, low=np.where(settled, rest.high, rest.low)),
        )
        return [*halves, at_low, at_high, replace(rest, inside=chosen)[rest.inside < 0]]

    def _solve(self, cases: Cases, case: np.ndarray, load: np.ndarray, headroom: np.ndarray | None) -> StepSolution:
        solutions = []
        for start in range(0, len(case), _STEPS_AT_ONCE):
            rows = slice(start, start + _STEPS_AT_ONCE)
            steps, weather, stored, exchange_price = (values[case[rows]] for values in cases)
            terms = DispatchSettings(stored, exchange_price, None if headroom is None else headroom[rows], self.limits)
            solutions.append(self.dispatch.solve(self.sizes, Scenario(steps, load[rows], weather), terms))
        return StepSolution(*map(np.concatenate, zip(*solutions, strict=True)))

    def _limits_that_may_bind(self) -> np.ndarray:
        columns, uncertainty = self.dispatch.columns, self.uncertainty
        steps, limits = np.arange(len(columns.most)), np.arange(len(columns.load_sensitivity))
        size, mean, band = columns.size(self.sizes), uncertainty.mean_load, uncertainty.load.band
        most = columns.most * columns.weather_factor(1 + uncertainty.weather_range[:1]) * size
        sensitivity = (
            most @ np.maximum(columns.sensitivity, 0).T + (columns.least * size) @ np.minimum(columns.sensitivity, 0).T
        )
        # Shedding can take a load down to nothing, and so undo no more than that load's own effect.
        taken = (1 + band) * mean @ np.minimum(columns.load_sensitivity, 0).T
        return limits[(sensitivity > columns.headroom(steps, 0 * mean, limits) + taken).any(axis=0)]


def _keep(worst: Worst, case: np.ndarray, load: np.ndarray, cost: np.ndarray, falls_short: np.ndarray) -> None:
    """A load that cannot be served is worse than any that can."""
    for row in np.argsort(cost, kind="stable").tolist():
        number, short = case[row], falls_short[row]
        if (short, cost[row]) > (worst.falls_short[number], worst.cost[number]):
            worst.cost[number], worst.load[number], worst.falls_short[number] = cost[row], load[row], short
