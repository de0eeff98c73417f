"""The files of a result."""

import json
import logging
from itertools import count
from pathlib import Path

from pyogrio.errors import DataLayerError, DataSourceError

from pypsa_mgplan.io.gis.write import write_geopackage
from pypsa_mgplan.io.json import json_ready
from pypsa_mgplan.io.opendss.write import to_opendss
from pypsa_mgplan.io.staging import settled, staged
from pypsa_mgplan.io.tables.write import write_csv
from pypsa_mgplan.io.tables.write_workbook import write_workbook
from pypsa_mgplan.report.render import render_report
from pypsa_mgplan.report.tables import Tables
from pypsa_mgplan.results.dispatch_table import from_opendss
from pypsa_mgplan.results.replay_files import REPLAY_FILES, can_be_replayed, write_replay
from pypsa_mgplan.results.sheets import sheets_of

logger = logging.getLogger(__name__)

SUMMARY, SEARCH = "summary.json", "search.npz"
FILES = {SUMMARY, "assets.csv", "network.nc", "report.html", "islands.json", "units.dss", "plan.gpkg"}
FILES |= {"bill_of_materials.csv", "pareto.csv", "dispatch.csv", "cash_flow.csv", "plan.xlsx", *REPLAY_FILES}
# `read_result` does without these, and `write_result` makes them again.
DERIVED = {"report.html", "dispatch.csv", "cash_flow.csv", "plan.xlsx", *REPLAY_FILES}
# netCDF and GDAL report a full disk in their own ways.
LIBRARY_ERRORS = (RuntimeError, DataSourceError, DataLayerError)


def write_result(result: Tables, folder: Path) -> None:
    """A file that an earlier result wrote and this one does not is removed, or it would be taken for part of this."""
    earlier = FILES.intersection(listed_files(folder))
    with staged(folder, outdated=earlier) as scratch:
        write_csv(result.assets, scratch / "assets.csv")
        try:
            result.network.export_to_netcdf(scratch / "network.nc")
            if result.layers is not None:
                write_geopackage(result.layers, scratch / "plan.gpkg")
        except LIBRARY_ERRORS as error:
            raise OSError(str(error)) from error
        sheets = sheets_of(result)
        if result.layers is not None:
            write_csv(sheets["bill_of_materials"], scratch / "bill_of_materials.csv")
        for name in sheets.keys() & {"dispatch", "cash_flow"}:
            write_csv(sheets[name], scratch / f"{name}.csv")
        write_workbook(sheets, scratch / "plan.xlsx")
        if result.front is not None:
            write_csv(result.front, scratch / "pareto.csv")
        if result.islands is not None:
            rows = (json.dumps(json_ready(row), ensure_ascii=False) for row in result.islands.to_dict("records"))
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
