"""What a run returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pypsa

from pypsa_mgplan.outputs.status import PASSING

if TYPE_CHECKING:
    from pypsa_mgplan.outputs.standalone import Figure

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A plan: the `network` with its dispatch, the `summary`, what to build, and its weakest islands if any.

    A greenfield plan also has `layers`: its map, in one projected CRS in metres. A Pareto plan has the `front` it
    was chosen from, with a row for each point.
    """

    network: pypsa.Network
    summary: dict[str, Any]
    assets: pd.DataFrame
    islands: pd.DataFrame | None = None
    layers: Mapping[str, gpd.GeoDataFrame] | None = None
    front: pd.DataFrame | None = None

    @property
    def passed(self) -> bool:
        """Whether every check passed and planning reached its gap."""
        return self.summary["status"] in PASSING

    def write(self, folder: str | Path) -> None:
        """Write the result files. Earlier ones are replaced only once all the new ones are complete."""
        from pypsa_mgplan.outputs.files import write_result

        write_result(self, Path(folder))

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name. Each shows in a notebook, and has `save(path)`."""
        from pypsa_mgplan.outputs.standalone import figures_of

        return figures_of(self)

    def __repr__(self) -> str:
        present = self.summary.get("net_present_cost")
        cost = f"{self.summary['annual_cost']:,.0f} a year" if present is None else f"net present cost {present:,.0f}"
        return f"<Result: {self.summary['status']}, {cost}, {len(self.assets)} assets>"


def plain(value: Any) -> Any:
    """The value in JSON's own types, with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
