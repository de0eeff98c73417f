"""GeoParquet, in which Overture publishes."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyproj
import shapely

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.gis.shapes import Layer, feature_places
from pypsa_mgplan.io.limits import FEATURES, FILE_MB

_BATCH_ROWS = 256  # A value is stored once however many rows repeat it, so the size is counted in small batches.


def read_parquet(file: Path, path: Path) -> Layer:
    """Read `file`, which messages call `path`."""
    import pyarrow as pa  # Slow to import, and seldom needed.
    import pyarrow.parquet as pq

    try:
        # Given a name, pyarrow would also take it for a URL or a partitioned folder.
        with file.open("rb") as stream:
            parquet = pq.ParquetFile(stream)
            _require_bounded(parquet, path)
            if b"geo" not in (parquet.schema_arrow.metadata or {}):
                return _from_bare_wkb(parquet.read().to_pandas(ignore_metadata=True), path)
            frame = gpd.read_parquet(stream)
    except InputError:
        raise
    except (pa.ArrowException, pyproj.exceptions.CRSError, ValueError, LookupError, TypeError, AttributeError) as error:
        reason = str(error).partition("\n")[0][:100]
        raise InputError(f"{path}: cannot be read as GeoParquet ({reason}). Download or export it again.") from None
    attributes = pd.DataFrame(frame.drop(columns=frame.geometry.name)).reset_index(drop=frame.index.name is None)
    return Layer(path, frame.geometry.to_numpy(), attributes, feature_places(path, len(frame)), frame.crs, "unknown")


def _require_bounded(parquet: Any, path: Path) -> None:
    metadata = parquet.metadata
    FEATURES.require(metadata.num_rows, path)
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    FILE_MB.require(sum(group.total_byte_size for group in groups) / 1e6, path)
    size = 0
    for batch in parquet.iter_batches(_BATCH_ROWS):
        size += batch.nbytes
        FILE_MB.require(size / 1e6, path)


def _from_bare_wkb(frame: pd.DataFrame, path: Path) -> Layer:
    """A database's export has the geometry without saying so."""
    if "geometry" not in frame:
        raise InputError(f"{path}: there is no 'geometry' among {listing(frame, 12)}. Save it as GeoParquet.")
    shapes = shapely.from_wkb(frame.pop("geometry").to_numpy(object, na_value=None), on_invalid="fix")
    return Layer(path, shapes, frame, feature_places(path, len(frame)), None, "degrees")
