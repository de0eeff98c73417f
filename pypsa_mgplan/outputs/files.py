"""The files of a result, written and read again."""

import json
import logging
from itertools import count
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pypsa
from pyogrio.errors import DataLayerError, DataSourceError

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.outputs.dispatch_table import dispatch_table, from_opendss, has_steps
from pypsa_mgplan.outputs.layers import write_geopackage
from pypsa_mgplan.outputs.replay_files import REPLAY_FILES, can_be_replayed, write_replay
from pypsa_mgplan.outputs.report import render_report
from pypsa_mgplan.outputs.result import FORMAT_VERSION, Result, plain
from pypsa_mgplan.outputs.staging import settled, staged
from pypsa_mgplan.outputs.to_csv import read_csv, write_csv
from pypsa_mgplan.outputs.to_opendss import to_opendss

logger = logging.getLogger(__name__)

SUMMARY, SEARCH = "summary.json", "search.npz"
FILES = {SUMMARY, "assets.csv", "network.nc", "report.html", "islands.json", "units.dss", "plan.gpkg"}
FILES |= {"bill_of_materials.csv", "pareto.csv", "dispatch.csv", *REPLAY_FILES}
# `read_result` does without these, and `write_result` makes them again.
_DERIVED = {"report.html", "dispatch.csv", *REPLAY_FILES}
_MATERIAL_COLUMNS = ["item", "quantity", "unit", "unit_cost", "cost"]
# netCDF and GDAL report a full disk in their own ways.
_LIBRARY_ERRORS = (RuntimeError, DataSourceError, DataLayerError)


def write_result(result: Result, folder: Path) -> None:
    """A file that an earlier result wrote and this one does not is removed, or it would be taken for part of this."""
    earlier = FILES.intersection(listed_files(folder))
    with staged(folder, outdated=earlier) as scratch:
        write_csv(result.assets, scratch / "assets.csv")
        try:
            result.network.export_to_netcdf(scratch / "network.nc")
            if result.layers is not None:
                write_geopackage(result.layers, scratch / "plan.gpkg")
        except _LIBRARY_ERRORS as error:
            raise OSError(str(error)) from error
        if result.layers is not None:
            materials = pd.DataFrame(result.summary["greenfield"]["bill_of_materials"], columns=_MATERIAL_COLUMNS)
            write_csv(materials.round(4), scratch / "bill_of_materials.csv")
        if has_steps(result.network):
            write_csv(dispatch_table(result.network), scratch / "dispatch.csv")
        if result.front is not None:
            write_csv(result.front, scratch / "pareto.csv")
        if result.islands is not None:
            rows = (json.dumps(plain(row), ensure_ascii=False) for row in result.islands.to_dict("records"))
            (scratch / "islands.json").write_text("[\n" + ",\n".join(rows) + "\n]\n", encoding="utf-8")
        if from_opendss(result.network):
            (scratch / "units.dss").write_text(to_opendss(result.network), encoding="utf-8")
        if can_be_replayed(result):
            write_replay(result, scratch, folder)
        (scratch / "report.html").write_text(render_report(result), encoding="utf-8")
        result.summary["files"] = files = sorted([*(path.name for path in scratch.iterdir()), SUMMARY])
        (scratch / SUMMARY).write_text(
            json.dumps(result.summary, indent=2, ensure_ascii=False) + "\n", encoding="utf-8"
        )
        for name in sorted(set(files) - earlier):
            _keep_aside(folder / name, scratch)


def read_result(folder: str | Path) -> Result:
    """The result that was written into a folder, by this release or an earlier one."""
    folder = Path(folder)
    try:
        summary = json.loads(settled(folder, SUMMARY).read_text(encoding="utf-8"))
        if (version := summary["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{folder / SUMMARY}: its format_version is {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade pypsa-mgplan."
            )
        paths = {name: settled(folder, name) for name in FILES.intersection(summary["files"])}
        if missing := [name for name, path in sorted(paths.items()) if name not in _DERIVED and not path.is_file()]:
            raise InputError(f"{folder / missing[0]} is missing from this result. Restore it, or run the study again.")
        islands, layers, front = paths.get("islands.json"), paths.get("plan.gpkg"), paths.get("pareto.csv")
        return Result(
            pypsa.Network(paths["network.nc"]),
            summary,
            read_csv(paths["assets.csv"], text=["technology", "bus"]).astype({"kw": float, "kwh": float}),
            islands and pd.DataFrame(json.loads(islands.read_text(encoding="utf-8"))),
            _read_layers(layers) if layers else None,
            front and read_csv(front, text=[]),
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, *_LIBRARY_ERRORS) as error:
        raise InputError(f"{folder} holds no whole result ({error}). Name the folder that a run wrote.") from None


def _read_layers(path: Path) -> dict[str, gpd.GeoDataFrame]:
    return {name: gpd.read_file(path, layer=name) for name, _ in pyogrio.list_layers(path)}


def listed_files(folder: Path) -> list[str]:
    """Those that the folder's summary says we wrote."""
    try:
        return list(map(str, json.loads(settled(folder, SUMMARY).read_text(encoding="utf-8"))["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _keep_aside(path: Path, scratch: Path) -> None:
    """Someone else's file stands where one of ours goes, so it gets another name."""
    if path.is_file():
        names = (f"{path.stem}.kept-{number}{path.suffix}" for number in count(1))
        kept = next(name for name in names if not path.with_name(name).exists())
        (scratch / kept).write_bytes(path.read_bytes())
        logger.warning("%s was not written by us, so it is kept as %s", path, kept)
