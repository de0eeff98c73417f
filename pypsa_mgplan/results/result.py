"""What a run returns, and how a stored one is read again."""

import json
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pypsa

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.staging import settled
from pypsa_mgplan.io.tables.write import read_csv
from pypsa_mgplan.report.console import PASSING, present_cost_name
from pypsa_mgplan.report.render import Figure, figures_of
from pypsa_mgplan.report.tables import Tables
from pypsa_mgplan.results.files import DERIVED, FILES, LIBRARY_ERRORS, SUMMARY, write_result
from pypsa_mgplan.results.summary import FORMAT_VERSION


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tables):
    """A plan.

    Attributes
    ----------
    network
        The planned network, with its dispatch.
    summary
        What `summary.json` holds.
    assets
        What to build: `technology`, `bus`, `kw` and `kwh`.
    islands
        With `islanding`: the weakest islands.
    layers
        With `greenfield`: the map, in one projected CRS in metres.
    front
        With `pareto`: the front that the plan was chosen from, with a row for each point.
    """

    @property
    def passed(self) -> bool:
        """Whether every check passed and planning reached its gap."""
        return self.summary["status"] in PASSING

    def write(self, folder: str | Path) -> None:
        """Write the result files. Earlier ones are replaced only once all the new ones are complete."""
        write_result(self, Path(folder))

    def figures(self) -> dict[str, Figure]:
        """The report's figures by name. Each shows in a notebook, and has `save(path)`."""
        return figures_of(self)

    def __repr__(self) -> str:
        present, name = self.summary.get("net_present_cost"), present_cost_name(self.summary)
        cost = f"{self.summary['annual_cost']:,.0f} a year" if present is None else f"{name} {present:,.0f}"
        return f"<Result: {self.summary['status']}, {cost}, {len(self.assets)} assets>"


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
        if missing := [name for name, path in sorted(paths.items()) if name not in DERIVED and not path.is_file()]:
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
    except (OSError, ValueError, KeyError, TypeError, *LIBRARY_ERRORS) as error:
        raise InputError(f"{folder} holds no whole result ({error}). Name the folder that a run wrote.") from None


def _read_layers(path: Path) -> dict[str, gpd.GeoDataFrame]:
    return {name: gpd.read_file(path, layer=name) for name, _ in pyogrio.list_layers(path)}
