"""The files of a result."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.outputs.layers import write_geopackage
from pypsa_mgplan.outputs.report import render_report
from pypsa_mgplan.outputs.result import Result, plain
from pypsa_mgplan.outputs.to_csv import write_csv
from pypsa_mgplan.outputs.to_opendss import to_opendss

SUMMARY, SEARCH = "summary.json", "search.npz"
_OPTIONAL_FILES = {"islands.json", "units.dss", "plan.gpkg", "bill_of_materials.csv", "pareto.csv"}
_MATERIAL_COLUMNS = ["item", "quantity", "unit", "unit_cost", "cost"]


def require_writable(folder: Path) -> None:
    """Fail before the work, not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to. Name another place for the results.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only if the block ends well, the summary last."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
            yield Path(scratch)
            for path in sorted(Path(scratch).iterdir(), key=lambda path: path.name == SUMMARY):
                path.replace(folder / path.name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror or error}). Free some space, or name another place."
        ) from None


def write_result(result: Result, folder: Path) -> None:
    earlier = _listed_files(folder)
    with staged(folder) as scratch:
        if result.layers is None:  # the table can be read back as a design, so its names stay exact
            result.assets.to_csv(scratch / "assets.csv", index=False)
        else:
            materials = pd.DataFrame(result.summary["greenfield"]["bill_of_materials"], columns=_MATERIAL_COLUMNS)
            write_csv(result.assets, scratch / "assets.csv")
            write_csv(materials.round(4), scratch / "bill_of_materials.csv")
            write_geopackage(result.layers, scratch / "plan.gpkg")
        result.network.export_to_netcdf(scratch / "network.nc")
        if result.front is not None:
            write_csv(result.front, scratch / "pareto.csv")
        if result.islands is not None:
            rows = (json.dumps(plain(row), ensure_ascii=False) for row in result.islands.to_dict("records"))
            (scratch / "islands.json").write_text("[\n" + ",\n".join(rows) + "\n]\n", encoding="utf-8")
        if result.network.meta.get("import", {}).get("format") == "opendss":
            (scratch / "units.dss").write_text(to_opendss(result.network), encoding="utf-8")
        (scratch / "report.html").write_text(render_report(result), encoding="utf-8")
        result.summary["files"] = files = sorted([*(path.name for path in scratch.iterdir()), SUMMARY])
        (scratch / SUMMARY).write_text(
            json.dumps(result.summary, indent=2, ensure_ascii=False) + "\n", encoding="utf-8"
        )
    # A file that an earlier result wrote and this one does not would be mistaken for part of it.
    for name in _OPTIONAL_FILES.intersection(earlier).difference(files):
        (folder / name).unlink(missing_ok=True)


def _listed_files(folder: Path) -> list[str]:
    try:
        return list(json.loads((folder / SUMMARY).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
