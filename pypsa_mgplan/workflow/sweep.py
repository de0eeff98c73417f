"""One study at each value of some keys."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_mgplan.api import run
from pypsa_mgplan.clock import interrupted
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.results.sweep import comparison_row, write_comparison
from pypsa_mgplan.workflow.points import by_number, combinations, label

logger = logging.getLogger(__name__)


def sweep(study: Path, out: Path, values: Mapping[str, list[Any]], overrides: Mapping[str, object]) -> pd.DataFrame:
    """Run every combination of the `values` into a folder of its own, and compare them in `out`."""
    if empty := [key for key, listed in values.items() if not listed]:
        raise InputError(f"--over {empty[0]}: give its values, such as {empty[0]}=1,2,3.")
    points = by_number(combinations(values))
    for point in points.values():
        load_study(study, {**overrides, **point})

    rows = []
    for number, (folder, point) in enumerate(points.items(), 1):
        logger.info("Plan %d of %d: %s", number, len(points), label(point))
        rows.append(point | outcome(study, out / folder, {**overrides, **point}))
        if interrupted():
            break
    table = pd.DataFrame(rows)
    write_comparison(table, list(values), out)
    return table


def outcome(study: Path, folder: Path, overrides: Mapping[str, object]) -> dict[str, Any]:
    """Plan one point into `folder`, for its row of the comparison. That no plan exists is an outcome too."""
    try:
        return comparison_row(run(study, folder, overrides).summary) | {"folder": folder.name, "reason": ""}
    except NoPlanError as error:
        return {"status": "no_plan", "reason": str(error)}
