"""The planners on open ground. Their three stages, lay out, size each plant and sum up, are also workflow jobs."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_mgplan.checks.low_voltage import PeakFlow, failing
from pypsa_mgplan.clock import Timings
from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.model.currency import mixed_currencies
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.base import Planner
from pypsa_mgplan.planners.greenfield.by_hour import HourlyPlants
from pypsa_mgplan.planners.greenfield.by_rule import Generators
from pypsa_mgplan.planners.greenfield.ground import read_area
from pypsa_mgplan.planners.greenfield.layout import Layout, lay_stars, lay_trees, peak_flows, reinforced, stars_of
from pypsa_mgplan.planners.greenfield.plants import Plant
from pypsa_mgplan.planners.greenfield.summary import result_of
from pypsa_mgplan.planners.greenfield.terms import rules_of, settled
from pypsa_mgplan.planners.greenfield.to_network import to_network
from pypsa_mgplan.planners.support import FAILURES, GENERAL, HOURLY, OPERATED, OPTIMISED, keys
from pypsa_mgplan.requirements.base import Limit
from pypsa_mgplan.requirements.islanding.requirement import Islanding
from pypsa_mgplan.requirements.reserve import OperatingReserve
from pypsa_mgplan.results.result import Result

logger = logging.getLogger(__name__)


_TIGHTER = 0.9  # the share of its limits that is left to a microgrid by each repair
_UNUSED = keys("voltage_limits grid.bus")
Flowed = tuple[Layout, dict[str, PeakFlow]]


@dataclass(frozen=True, eq=False)
class LaidOut:
    """`to_size` has the peak load and losses, in kW, of each microgrid whose plant is still to be sized by the hour."""

    layout: Layout
    inputs: Inputs
    timings: Timings
    to_size: dict[str, tuple[float, float]]


class GreenfieldPlanner(Planner[Layout, Flowed]):
    """Each plant is sized by a rule of thumb. A repair gives a microgrid stronger cables."""

    name, max_repairs = "greenfield", 6
    supports = GENERAL | keys("greenfield technologies.capacity_factor")
    ignores = HOURLY - keys("profiles fuel_weight emissions.price_per_t") | _UNUSED
    ignores |= keys("day_selection peak_days link_days grid.demand_per_kw_month")
    ignores |= keys("curtailment_per_kwh grid_forming island_credit fuel_hours", "technologies") | FAILURES

    def read(self) -> None:
        if self.network is not None:
            raise InputError("greenfield lays out its own network. Put it in a study file, and call mg.run.")
        assert self.study.greenfield is not None
        with self.timings.of("read"):
            self.area = read_area(self.inputs, self.study.greenfield)
            self.keys = settled(self.study, self.study.greenfield, self.area, self.inputs.notes)
        self.inputs.notes += mixed_currencies(self.study, self.study.model_copy(update={"greenfield": self.keys}))
        self._layout: Layout | None = None

    def validate(self) -> None:
        self.prepare()
        rules_of(self.inputs, self.keys, loss_price=0.0)
        if self.keys.layout == "stars":
            stars_of(self.inputs, self.keys, self.area)
        elif self.study.profiles is None:
            Generators(self.study, self.keys)
        else:
            HourlyPlants(self.inputs).read(self.area.kw.sum())

    def plan(self) -> Layout:
        if self._layout is None:
            stars = self.keys.layout == "stars"
            with self.timings.of("plan"):
                self._layout = (lay_stars if stars else lay_trees)(self.inputs, self.keys, self.area)
            # Stars have had no choice of cables yet, so their first repair is at the limits themselves.
            self._headroom = np.full(len(self._layout.design.microgrids), 1 / _TIGHTER if stars else 1.0)
        return self._layout

    def check(self, plan: Layout) -> Flowed:
        if self.study.verify == "none" or not (count := len(plan.design.microgrids)):
            return plan, {}
        logger.info("Checking %d microgrids by AC power flow", count)
        with self.timings.of("check"):
            flows = peak_flows(plan.design, to_network(plan.design))
        return replace(plan, losses_kw=flows["ac_power_flow"].microgrids.losses_kw.to_numpy()), flows

    def repair(self, checked: Flowed) -> str | None:
        (layout, flows), design = checked, checked[0].design
        failed = np.any([failing(flow, design.rules.max_drop) for flow in flows.values()], axis=0)
        if not failed.any():
            return None
        self._headroom[failed] *= _TIGHTER
        self._layout = replace(layout, design=reinforced(design, failed, self._headroom))
        worst = pd.concat(flow.microgrids[failed] for flow in flows.values()).max()
        return (
            f"{listing(design.microgrids[failed])} had a drop of up to {100 * worst['drop']:.1f} % and a loading "
            f"of up to {100 * worst.loading:.0f} %; chose stronger cables"
        )

    def result(self, checked: Flowed) -> Result:
        laid, hourly, plants = self.laid_out(checked), HourlyPlants(self.inputs), {}
        for name, (peak_kw, losses_kw) in laid.to_size.items():
            logger.info("Sizing the plant of %s", name)
            with self.timings.of("size"):
                plants[name] = hourly.plant(peak_kw, losses_kw)
        return sum_up(laid, plants)

    def laid_out(self, checked: Flowed) -> LaidOut:
        layout, design = replace(checked[0], repairs=tuple(self.repairs)), checked[0].design
        if self.keys.layout == "stars":
            return LaidOut(layout, self.inputs, self.timings, {})
        peaks, losses = design.peak_kw[design.cores], design.losses_kw[design.cores]
        if layout.losses_kw is not None:
            losses = np.where(np.isnan(layout.losses_kw), losses, layout.losses_kw)
        loads = dict(zip(design.microgrids, zip(peaks.tolist(), losses.tolist(), strict=True), strict=True))
        if self.study.profiles is not None:
            return LaidOut(layout, self.inputs, self.timings, loads)
        generators = Generators(self.study, self.keys)
        plants = {name: generators.plant(*load) for name, load in loads.items()}
        return LaidOut(_with_plants(layout, plants), self.inputs, self.timings, {})

    @classmethod
    def refusal(cls, key: str) -> str:
        if not HourlyGreenfieldPlanner.unsupported([key]):
            return f"{key}: a greenfield study meets it by sizing each plant by the hour. Add profiles."
        return f"{key} does not combine with greenfield. Remove one of the two."


class HourlyGreenfieldPlanner(GreenfieldPlanner):
    """Each plant is a least-cost plan on one bus, under the study's requirements."""

    requirements = (Limit, Islanding, OperatingReserve)
    supports = GENERAL | HOURLY | OPTIMISED | OPERATED
    supports |= keys("greenfield controller link_days grid.demand_per_kw_month islanding.ride_through")
    ignores = _UNUSED | FAILURES | keys("technologies.capacity_factor")


def sum_up(laid: LaidOut, plants: dict[str, Plant]) -> Result:
    """`plants` has one for each microgrid that was still to be sized."""
    return result_of(_with_plants(laid.layout, plants) if plants else laid.layout, laid.inputs, laid.timings)


def _with_plants(layout: Layout, plants: dict[str, Plant]) -> Layout:
    design = layout.design
    by_node = {node: plants[name] for node, name in zip(design.cores.tolist(), design.microgrids, strict=True)}
    return replace(layout, design=replace(design, plants=by_node))
