"""The three stages of a greenfield run: lay out, size each plant, sum up. The workflow runs each as a job."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pypsa_mgplan.greenfield.plants import Plant
from pypsa_mgplan.outputs.result import Result
from pypsa_mgplan.study.greenfield.by_hour import HourlyPlants
from pypsa_mgplan.study.greenfield.by_rule import Generators
from pypsa_mgplan.study.greenfield.ground import read_area
from pypsa_mgplan.study.greenfield.layout import Layout, lay_stars, lay_trees, reinforced
from pypsa_mgplan.study.greenfield.summary import result_of
from pypsa_mgplan.study.greenfield.terms import settled
from pypsa_mgplan.study.inputs import Inputs
from pypsa_mgplan.study.solve import Timings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LaidOut:
    """`to_size` has the peak load and losses, in kW, of each microgrid whose plant is still to be sized by the hour."""

    layout: Layout
    inputs: Inputs
    timings: Timings
    to_size: dict[str, tuple[float, float]]


def plan_greenfield(inputs: Inputs) -> Result:
    laid, hourly, plants = lay_out(inputs), HourlyPlants(inputs), {}
    for name, (peak_kw, losses_kw) in laid.to_size.items():
        logger.info("Sizing the plant of %s", name)
        with laid.timings.of("size"):
            plants[name] = hourly.plant(peak_kw, losses_kw)
    return sum_up(laid, plants)


def lay_out(inputs: Inputs) -> LaidOut:
    study, timings = inputs.study, Timings()
    assert study.greenfield is not None
    with timings.of("read"):
        area = read_area(inputs, study.greenfield)
        keys = settled(study, study.greenfield, area, inputs.notes)
    with timings.of("plan"):
        layout = (lay_stars if keys.layout == "stars" else lay_trees)(inputs, keys, area)
    if study.verify != "none":
        with timings.of("check"):
            layout = reinforced(layout, mend=study.verify == "repair")
    if keys.layout == "stars":
        return LaidOut(layout, inputs, timings, {})

    design = layout.design
    losses = design.losses_kw[design.cores]
    if layout.losses_kw is not None:
        losses = np.where(np.isnan(layout.losses_kw), losses, layout.losses_kw)
    loads = dict(
        zip(design.microgrids, zip(design.peak_kw[design.cores].tolist(), losses.tolist(), strict=True), strict=True)
    )
    if study.profiles is not None:
        return LaidOut(layout, inputs, timings, loads)
    generators = Generators(study, keys)
    return LaidOut(
        _with_plants(layout, {name: generators.plant(*load) for name, load in loads.items()}), inputs, timings, {}
    )


def sum_up(laid: LaidOut, plants: dict[str, Plant]) -> Result:
    """`plants` has one for each microgrid that was still to be sized."""
    return result_of(_with_plants(laid.layout, plants) if plants else laid.layout, laid.inputs, laid.timings)


def _with_plants(layout: Layout, plants: dict[str, Plant]) -> Layout:
    design = layout.design
    by_node = {node: plants[name] for node, name in zip(design.cores.tolist(), design.microgrids, strict=True)}
    return replace(layout, design=replace(design, plants=by_node))
