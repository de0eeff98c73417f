"""GeoParquet, in which Overture publishes."""

import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyproj
import shapely

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.gis.shapes import Layer, feature_places
from pypsa_mgplan.io.limits import FEATURES, FILE_MB, NESTING

_BATCH_ROWS = 256  # A value is stored once however many rows repeat it, so the size is counted in small batches.
_POINT, _POLYGON, _WITHOUT_PARTS, _LAST_TYPE = 1, 3, (0, 1, 2, 3, 8), 12  # WKB's types.
_HAS_Z, _HAS_M, _HAS_SRID = 1 << 31, 1 << 30, 1 << 29  # PostGIS's flags. ISO adds thousands to the type instead.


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
        for column in batch.columns:
            for cell in column.to_pylist() if "binary" in str(column.type) else []:
                if isinstance(cell, bytes) and len(cell) > NESTING.most:
                    with suppress(struct.error, IndexError):  # Damage is reported when the shapes are built.
                        _require_shallow(cell, path)


def _require_shallow(wkb: bytes, path: Path) -> None:
    """GEOS recurses into collections without a limit."""
    position, parts_left = 0, [1]

    def integer() -> int:
        nonlocal position
        position += 4
        return struct.unpack_from(order, wkb, position - 4)[0]

    while any(parts_left):
        while not parts_left[-1]:
            parts_left.pop()
        parts_left[-1] -= 1
        order, position = "<I" if wkb[position] else ">I", position + 1
        code = integer()
        position += 4 * bool(code & _HAS_SRID)
        thousands, kind = divmod(code & 0xFFFF, 1000)
        vertex_bytes = 8 * (2 + bool(code & _HAS_Z or thousands & 1) + bool(code & _HAS_M or thousands & 2))
        if kind > _LAST_TYPE:
            return
        if kind not in _WITHOUT_PARTS:
            parts_left.append(integer())
            NESTING.require(len(parts_left), path)
            continue
        for _ in range(integer() if kind == _POLYGON else 1):
            vertices = 1 if kind == _POINT else integer()
            position += vertex_bytes * vertices


def _from_bare_wkb(frame: pd.DataFrame, path: Path) -> Layer:
    """A database's export has the geometry without saying so."""
    if "geometry" not in frame:
        raise InputError(f"{path}: there is no 'geometry' among {listing(frame, 12)}. Save it as GeoParquet.")
    shapes = shapely.from_wkb(frame.pop("geometry").to_numpy(object, na_value=None), on_invalid="fix")
    return Layer(path, shapes, frame, feature_places(path, len(frame)), None, "degrees")
