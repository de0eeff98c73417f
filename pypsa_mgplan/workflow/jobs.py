"""The workflow's jobs that hand files to each other: a network, the stages of a greenfield study, and comparisons.

The pickles are written and read by one workflow, and are no format for exchange.
"""

import json
import logging
import pickle
from collections.abc import Mapping
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import pandas as pd

from pypsa_mgplan.api import opened
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.io.pypsa import quiet
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.choice import planner_for
from pypsa_mgplan.planners.greenfield.by_hour import HourlyPlants
from pypsa_mgplan.planners.greenfield.planner import GreenfieldPlanner, LaidOut, sum_up
from pypsa_mgplan.planners.greenfield.plants import Plant
from pypsa_mgplan.results.sweep import comparison_row, write_comparison
from pypsa_mgplan.workflow.points import Point
from pypsa_mgplan.workflow.sweep import outcome

logger = logging.getLogger(__name__)

Overrides = Mapping[str, object]


class _Sized(NamedTuple):
    microgrid: str
    plant: Plant
    seconds: float


def write_network(study: str, keys: Mapping[str, Any], target: str) -> None:
    """It takes the study's keys for the network and not its file, so that no other change converts it again."""
    n = Inputs(Study.model_validate(keys), Path(study).parent).network()
    assert n is not None
    logger.info("Writing %s", target)
    for note in n.meta["import"]["notes"]:
        logger.info("Note: %s", note)
    with quiet():
        n.export_to_netcdf(target)


def write_layout(study: str, overrides: Overrides, layout: str, microgrids: str) -> None:
    """`microgrids` lists the plants still to be sized, so that their jobs need not load the layout."""
    with opened(Path(study), overrides) as inputs:
        planner = planner_for(inputs.study)(inputs)
        assert isinstance(planner, GreenfieldPlanner)
        planner.prepare()
        laid = planner.laid_out(planner.checked_plan())
    Path(layout).write_bytes(pickle.dumps(laid))
    _write_json({name: {"peak_kw": kw, "losses_kw": lost} for name, (kw, lost) in laid.to_size.items()}, microgrids)


def write_plant(study: str, overrides: Overrides, microgrids: str, name: str, plant: str) -> None:
    load, start = _read_json(microgrids)[name], perf_counter()
    logger.info("Sizing the plant of %s", name)
    with opened(Path(study), overrides) as inputs:
        sized = HourlyPlants(inputs).plant(load["peak_kw"], load["losses_kw"])
    Path(plant).write_bytes(pickle.dumps(_Sized(name, sized, perf_counter() - start)))


def write_sum(study: str, overrides: Overrides, layout: str, plants: list[str], folder: Path) -> None:
    laid: LaidOut = pickle.loads(Path(layout).read_bytes())
    sized: list[_Sized] = [pickle.loads(Path(plant).read_bytes()) for plant in plants]
    if sized:
        laid.timings["size"] = sum(one.seconds for one in sized)
    with opened(Path(study), overrides):
        result = sum_up(laid, {one.microgrid: one.plant for one in sized})
        logger.info("Writing %s", folder)
        result.write(folder)


def write_point(study: str, overrides: Overrides, outcome_file: str) -> None:
    """The plan, if there is one, goes into the folder of `outcome_file`."""
    row = outcome(Path(study), Path(outcome_file).parent, overrides)
    if row["reason"]:
        logger.info("%s", row["reason"])
    _write_json(row, outcome_file)


def compare_points(points: list[Point], outcome_files: list[str], folder: Path) -> None:
    rows = [point | _read_json(file) for point, file in zip(points, outcome_files, strict=True)]
    logger.info("Comparing %d points in %s", len(rows), folder)
    write_comparison(pd.DataFrame(rows), list(points[0]), folder)


def compare_scenarios(names: list[str], summaries: list[str], folder: Path) -> None:
    rows = [{"scenario": name} | comparison_row(_read_json(file)) for name, file in zip(names, summaries, strict=True)]
    logger.info("Comparing %d scenarios in %s", len(rows), folder)
    write_comparison(pd.DataFrame(rows), ["scenario"], folder)


def _read_json(path: str) -> dict[str, Any]:
    return json.loads(Path(path).read_text(encoding="utf-8"))


def _write_json(content: Mapping[str, Any], path: str) -> None:
    Path(path).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
