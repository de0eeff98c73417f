"""What the report needs of a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd
import pypsa


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    network: pypsa.Network
    summary: dict[str, Any]
    assets: pd.DataFrame
    islands: pd.DataFrame | None = None
    layers: Mapping[str, gpd.GeoDataFrame] | None = None
    front: pd.DataFrame | None = None
