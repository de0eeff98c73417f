"""One study at each value of some keys."""

import logging
import re
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_mgplan.errors import InputError, NoPlanError
from pypsa_mgplan.outputs.comparison import comparison_row, write_comparison
from pypsa_mgplan.study.loading import load_study
from pypsa_mgplan.study.run import run

logger = logging.getLogger(__name__)


def sweep(study: Path, out: Path, values: Mapping[str, list[Any]], overrides: Mapping[str, object]) -> pd.DataFrame:
    """Run every combination of the `values` into a folder of its own, and compare them in `out`."""
    if empty := [key for key, listed in values.items() if not listed]:
        raise InputError(f"--over {empty[0]}: give its values, such as {empty[0]}=1,2,3.")
    points = [dict(zip(values, point, strict=True)) for point in product(*values.values())]
    for point in points:
        load_study(study, {**overrides, **point})

    rows = []
    for number, point in enumerate(points, 1):
        label = ", ".join(f"{key}={value}" for key, value in point.items())
        logger.info("Plan %d of %d: %s", number, len(points), label)
        folder = re.sub(r"[^\w.]+", "-", "-".join(map(str, [number, *point.values()])))[:80].rstrip("-.")
        try:
            summary = run(study, out / folder, {**overrides, **point}).summary
            rows.append(point | comparison_row(summary) | {"folder": folder, "reason": ""})
        except NoPlanError as error:
            rows.append(point | {"status": "no_plan", "reason": str(error)})
    table = pd.DataFrame(rows)
    write_comparison(table, list(values), out)
    return table
