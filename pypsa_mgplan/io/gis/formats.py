"""The accepted file types, archives, and the choice of a layer."""

import gzip
import re
import shutil
import struct
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from pypsa_mgplan.errors import InputError, listing, require_known
from pypsa_mgplan.io.gis.geojson import read_geojson
from pypsa_mgplan.io.gis.parquet import read_parquet
from pypsa_mgplan.io.gis.shapes import DIMENSIONS, NOUNS, Kind, Layer, feature_places
from pypsa_mgplan.io.gis.tables import read_coordinate_table
from pypsa_mgplan.io.limits import FEATURES, FILE_MB, require_size, require_unpacked_size
from pypsa_mgplan.io.packed import GZIP, gunzipped, unpacking
from pypsa_mgplan.io.tables.read import Form
from pypsa_mgplan.io.tables.workbooks import WORKBOOKS
from pypsa_mgplan.io.text import read_bytes

GEOJSON = (".geojson", ".json", ".geojsonl", ".geojsons", ".geojsonseq", ".ndgeojson", ".jsonl", ".ndjson")
PARQUET = (".parquet", ".geoparquet")
TABLES = (".csv", ".tsv", ".txt", *WORKBOOKS)
ARCHIVES = (".zip", ".kmz")
# In any Unicode encoding, once its zero bytes are left out.
_JSON_START = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\x1e]*\{\s*"')
_XML_START = rb"(\xef\xbb\xbf)?\s*(<\?xml[^<>]*>\s*)?(<!--[^<>]*-->\s*)*"
# GDAL picks its driver by content, and some drivers reach the network. So a file must begin as its suffix promises.
SIGNATURES = {
    ".gpkg": rb"SQLite format 3\x00",
    ".shp": rb"\x00\x00\x27\x0a",
    ".fgb": rb"fgb\x03fgb[\x00\x01]",
    ".kml": _XML_START + rb"<kml\b(?!.*(<OGR|WFS_Capabilities))",
    ".gpx": _XML_START + rb"<gpx\b(?!.*(<OGR|WFS_Capabilities))",
}
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_START_BYTES = 65_536
_SAMPLE_FEATURES = 1_000  # Enough to tell what kind of shapes a layer holds.


def read_layer(path: Path, kind: Kind, layer: str | None, form: Form, notes: list[str]) -> Layer:
    """The features of a local file, as it holds them."""
    suffix = PurePosixPath(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (accepted := (*GEOJSON, *PARQUET, *SIGNATURES, *ARCHIVES, *TABLES)):
        raise InputError(f"{path}: this type of file is not read. Save it as one of {', '.join(accepted)}.")
    if not path.is_file():
        raise InputError(f"{path}: no such file. Paths in a study are relative to the study file, and never URLs.")
    require_size(path)
    try:
        is_gzipped, start = _start(path)
        if suffix in TABLES and _JSON_START.match(start.replace(b"\0", b"")):
            suffix = ".geojson"  # Microsoft publishes lines of GeoJSON as .csv.gz.
        if suffix in TABLES:
            return read_coordinate_table(path, replace(form, sheet=layer or form.sheet), notes)
        with TemporaryDirectory() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL warns of broken shapes, which are mended or refused later.
            folder = Path(scratch)
            file = _openable(path, suffix, is_gzipped, folder)
            files = _unpack(file, path, folder) if suffix in ARCHIVES else {path.stem: file}
            file, name = _choose_layer(path, files, kind, layer)
            return _read(file, name, path, notes, form.encoding)
    except (DataSourceError, DataLayerError, OSError, UnicodeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Export it again, best as a GeoPackage.") from None


def _start(path: Path) -> tuple[bool, bytes]:
    """Whether the file is gzipped, and how its content begins. Browsers may unpack a download and keep its name."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start.startswith(GZIP):
        return False, start
    with unpacking(path), gzip.open(path) as stream:
        return True, stream.read(_START_BYTES)


def _openable(path: Path, suffix: str, is_gzipped: bool, folder: Path) -> Path:
    """The file, or an unpacked copy in `folder` under the suffix of its content."""
    copy = folder / f"copy{suffix}"
    if is_gzipped or path.suffix.lower() != suffix:
        copy.write_bytes(gunzipped(read_bytes(path), path, FILE_MB))
        return copy
    # pyogrio would take a path with these signs for a URL or a place in an archive.
    if not set("!;?") & set(str(path.absolute())):
        return path
    for part in path.parent.iterdir():
        if part == path or (part.stem == path.stem and part.suffix.lower() in SHAPEFILE_PARTS):
            shutil.copyfile(part, copy.with_suffix(part.suffix.lower()))
    return copy


def _unpack(packed: Path, path: Path, folder: Path) -> dict[str, Path]:
    """The vector files of an archive by name, copied into `folder` under names of our own."""
    files = {}
    # A plain .json in an archive is metadata.
    suffixes = {*GEOJSON, *PARQUET, *SIGNATURES} - {".json"}
    with unpacking(path), zipfile.ZipFile(packed) as archive:
        require_unpacked_size(archive, path)
        members = {PurePosixPath(name.replace("\\", "/")): name for name in archive.namelist()}
        # macOS adds a "._" twin of every file.
        vectors = [member for member in members if member.suffix.lower() in suffixes and member.name[0] != "."]
        stems = [member.stem for member in vectors]
        for number, vector in enumerate(vectors):
            file = folder / f"{number}{vector.suffix.lower()}"
            files[vector.stem if stems.count(vector.stem) == 1 else str(vector)] = file
            for member, name in members.items():
                is_part = member.suffix.lower() in SHAPEFILE_PARTS and member.with_suffix(vector.suffix) == vector
                if member == vector or is_part:
                    with archive.open(name) as source, file.with_suffix(member.suffix.lower()).open("wb") as copy:
                        shutil.copyfileobj(source, copy)
    if not files:
        raise InputError(f"{path}: the archive holds no shapefile or other vector file. Unpack it and name the file.")
    return files


def _choose_layer(path: Path, files: dict[str, Path], kind: Kind, wanted: str | None) -> tuple[Path, str | None]:
    layers: dict[str, tuple[Path, str | None]] = {}
    for label, file in files.items():
        if file.suffix.lower() in (*GEOJSON, *PARQUET):
            layers[label] = file, None
            continue
        _require_readable(file, path)
        names = [name for name, geometry in pyogrio.list_layers(file.absolute()) if geometry is not None]
        for name in names:
            layer_name = label if file.suffix.lower() == ".shp" else name
            layers[layer_name if len(files) == 1 else label if len(names) == 1 else f"{label}/{name}"] = file, name
    if wanted is not None:
        require_known([wanted], layers, "layer", str(path))
        return layers[wanted]
    if not layers:
        raise InputError(f"{path}: there are no features in it. Export the layer again, with its features.")
    # The declared type of a layer is often "Unknown", so look at its features.
    samples = ((name, _read(*layers[name], path, [], most=_SAMPLE_FEATURES)) for name in layers)
    fitting = list(layers) if len(layers) == 1 else [name for name, sample in samples if _holds(kind, sample)]
    if len(fitting) != 1:
        raise InputError(
            f"{path}: of the layers {listing(layers, 12)}, {len(fitting) or 'none'} hold {NOUNS[kind]}. "
            "Choose one with the key `layer`."
        )
    return layers[fitting[0]]


def _holds(kind: Kind, layer: Layer) -> bool:
    return bool(np.isin(shapely.get_dimensions(layer.shapes), DIMENSIONS[kind]).any())


def _require_readable(file: Path, path: Path) -> None:
    suffix = file.suffix.lower()
    with file.open("rb") as opened:
        start = opened.read(_START_BYTES)
    if not re.match(SIGNATURES[suffix], start, re.DOTALL):
        problem = f"the content is not that of a {suffix} file" if start else "the file is empty"
        raise InputError(f"{path}: {problem}. Export the layer again, best as a GeoPackage.")
    if suffix == ".kml" and "LIBKML" not in pyogrio.list_drivers():
        raise InputError(f"{path}: this build of GDAL would lose the attributes of KML. Save it as a GeoPackage.")
    if suffix == ".shp":
        _require_whole_shapefile(file, path)


def _require_whole_shapefile(file: Path, path: Path) -> None:
    """GDAL reads a shapefile whose .dbf is missing or damaged as if it had no attributes."""

    def content(part: str) -> bytes:
        for candidate in (file.with_suffix(part), file.with_suffix(part.upper())):
            if candidate.is_file():
                return read_bytes(candidate)
        raise InputError(f"{path}: the shapefile lacks its {part} file. Keep .shp, .shx, .dbf and .prj together.")

    shapes = (len(content(".shx")) - 100) // 8  # A header, then eight bytes for each shape.
    table = content(".dbf")
    rows, header_size, row_size = struct.unpack_from("<IHH", table.ljust(12, b"\0"), 4)
    if rows != shapes or len(table) < header_size + rows * row_size:
        raise InputError(f"{path}: the .dbf and .shx files are cut short or do not match. Export the shapefile again.")


def _read(
    file: Path, name: str | None, path: Path, notes: list[str], encoding: str | None = None, most: int | None = None
) -> Layer:
    if name is None:
        is_parquet = file.suffix.lower() in PARQUET
        return read_parquet(file, path) if is_parquet else read_geojson(file, path, encoding, notes)
    if most is None:
        FEATURES.require(pyogrio.read_info(file.absolute(), layer=name)["features"], path)
        most = FEATURES.most + 1  # Not every format states its count.
    frame = pyogrio.read_dataframe(file.absolute(), layer=name, max_features=most, force_2d=True, on_invalid="fix")
    crs = frame.crs
    # A GeoPackage without a CRS names a placeholder.
    if crs is not None and (crs.name.lower().startswith("undefined") or not (crs.is_geographic or crs.is_projected)):
        crs = None
    attributes = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    return Layer(path, frame.geometry.to_numpy(), attributes, feature_places(path, len(frame)), crs, "unknown")
