"""Input past each stated limit is refused by that limit's name, in a process with little memory and time."""

import gzip
import io
import multiprocessing
import os
import re
import sqlite3
import struct
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pypsa
import pytest
import shapely
from sample_files import channel, green_button, ods, ods_cell, unzipped, xlsx, zipped

from pypsa_mgplan import Islanding
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io import limits
from pypsa_mgplan.io.gis.read import read_features
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.tables.read import read_table
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps on a process")
resource = pytest.importorskip("resource")

MORE_BYTES, CPU_SECONDS = 10**9, 20
DEEP = 200_000  # Enough to overflow the stack of a parser in C.
COLLECTION_OF_ONE = struct.pack("<BII", 1, 7, 1)  # How it begins in WKB.
COLLECTION_OF_SIBLINGS = struct.pack("<BII", 1, 7, 3) + shapely.box(0, 0, 1, 1).wkb + shapely.Point(1, 2, 3).wkb
DEEP_WKT = f"{'GEOMETRYCOLLECTION (' * 5000}POINT (1 2){')' * 5000}"
THREE_YEARS = np.arange("2021", "2024", dtype="datetime64[D]")
LIMITS = {name: limit for name, limit in vars(limits).items() if isinstance(limit, limits.Limit)}
READERS = {
    "table": read_table,
    "profile": lambda path: read_profiles({"load": Source(path)}, ["load"], []),
    "minutes": lambda path: read_profiles({"load": Source(path)}, ["load"], [], step_minutes=1),
    "layer": lambda path: read_features(path, "places", None, []),
    "network": read_network,
    "folder": lambda path: read_network(path.parent),
    "islanding": lambda path: (n := read_network(path)).optimize(
        extra_functionality=Islanding(list(n.loads.bus), max_islands=20, grid=[])
    ),
    "study": lambda path: load_study(path, {}),
}


def refusal(reader, path):
    """Runs in the capped process."""
    held = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    spent = round(sum(os.times()[:2]))
    for kind, cap in ((resource.RLIMIT_DATA, held + MORE_BYTES), (resource.RLIMIT_CPU, spent + CPU_SECONDS)):
        resource.setrlimit(kind, (cap, resource.getrlimit(kind)[1]))
    try:
        READERS[reader](path)
    except InputError as error:
        return str(error)
    return "It was read."


@pytest.fixture(scope="module")
def refused():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        yield lambda reader, path: process.submit(refusal, reader, path).result()


def gzip_of(megabytes):
    return gzip.compress(b"1" * 10**6) * megabytes


def zip_of(member, megabytes):
    """An archive that states this size for its member."""
    raw = bytearray(zipped({member: "1"}))
    struct.pack_into("<I", raw, raw.rindex(b"PK\x01\x02") + 24, megabytes * 10**6)
    return bytes(raw)


def xlsx_of(rows, before=""):
    members, sheet = unzipped(xlsx(Loads=[["kw"]])), "xl/worksheets/sheet1.xml"
    return zipped(members | {sheet: before + members[sheet].replace("</sheetData>", f"{rows}</sheetData>")})


def ods_of(rows, columns, value=1):
    row = ods_cell(value, columns)
    return ods(Loads=f'<table:table-row table:number-rows-repeated="{rows}">{row}</table:table-row>')


def parquet_of(rows, cell):
    column = pa.DictionaryArray.from_arrays(np.zeros(rows, "int8"), [cell])
    pq.write_table(pa.table({"geometry": column}), saved := io.BytesIO(), store_schema=False)
    return saved.getvalue()


def netcdf_of(**lengths):
    """Numbers that were never written take no space."""

    def write(path):
        with netCDF4.Dataset(path, "w") as dataset:
            for name, length in lengths.items():
                dataset.createVariable(name, "f8", dataset.createDimension(name, length), zlib=True)

    return write


def sparse(megabytes):
    def write(path):
        with path.open("wb") as file:
            file.truncate(megabytes * 10**6)

    return write


def geopackage(path):
    """It states its count of features."""
    gpd.GeoSeries([shapely.Point(1, 2)], crs=4326).to_file(path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE gpkg_ogr_contents SET feature_count = 500001")


def redirects(levels, times):
    def write(path):
        for level in range(levels):
            path.with_stem(str(level)).write_text(f"redirect {level + 1}.dss\n" * times)
        path.with_stem(str(levels)).write_text("! nothing\n")
        path.write_text("new circuit.a\nredirect 0.dss\n")

    return write


def aliases(levels, times):
    lines = (f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * times)}]\n" for n in range(levels))
    return "a0: &a0 1\n" + "".join(lines)


def nested(opening, closing, core=""):
    return opening * DEEP + core + closing * DEEP


def beside_buses(content):
    def write(path):
        path.with_name("buses.csv").write_text("name\na\n")
        path.write_text(content)

    return write


# The limit, the reader, the file's name, and a function that gives its content or writes it.
CASES = [
    ("TABLE_MB", "table", "a.csv", sparse(201)),
    ("TABLE_MB", "table", "a.xls", sparse(201)),
    ("TABLE_MB", "profile", "a.epw.gz", lambda _: gzip_of(5000)),
    ("TABLE_MB", "table", "a.zip", lambda _: zip_of("a.csv", 201)),
    ("TABLE_MB", "table", "a.xlsx", lambda _: zip_of("xl/sharedStrings.xml", 201)),
    ("TABLE_MB", "table", "a.ods", lambda _: ods_of(1000, 1000, "a" * 10**5)),
    ("FILE_MB", "layer", "a.gpkg", sparse(501)),
    ("FILE_MB", "layer", "a.geojsonl.gz", lambda _: gzip_of(5000)),
    ("FILE_MB", "layer", "a.zip", lambda _: zip_of("a.shp", 501)),
    ("FILE_MB", "layer", "a.parquet", lambda _: parquet_of(100_000, b"1" * 10**5)),
    ("FILE_MB", "network", "a.nc", sparse(501)),
    ("FILE_MB", "network", "a.nc", netcdf_of(loads_t_p_set=10**10)),
    ("FILE_MB", "network", "a.json", sparse(501)),
    ("FILE_MB", "network", "a.dss", sparse(501)),
    ("FILE_MB", "study", "a.yaml", sparse(501)),
    ("ROWS", "table", "a.csv", lambda _: "1\n" * 1_100_001),
    ("ROWS", "table", "a.xlsx", lambda _: xlsx_of('<row r="999999999"><c><v>1</v></c></row>')),
    ("ROWS", "table", "a.ods", lambda _: ods_of(10**12, 1)),
    ("ROWS", "minutes", "a.csv", lambda _: "time,load\n" + "".join(f"{day},1\n" for day in THREE_YEARS)),
    ("ROWS", "profile", "a.xml", lambda _: green_button(channel([1] * 400), channel([1], seconds=1))),
    ("ROWS", "network", "a.nc", netcdf_of(snapshots=1_100_001)),
    ("COLUMNS", "table", "a.csv", lambda _: "1," * 50_000 + "1\n"),
    ("COLUMNS", "table", "wide.csv", lambda _: "11," * 19_000_000),
    ("COLUMNS", "table", "a.xlsx", lambda _: xlsx_of(f"<row>{'<c/>' * 10**6}</row>")),
    ("COLUMNS", "table", "a.ods", lambda _: ods_of(1, 10**12)),
    ("CELLS", "table", "a.csv", lambda _: ("1," * 100 + "1\n") * 200_001),
    ("CELLS", "table", "ragged.csv", lambda _: ",".join(f"c{n}" for n in range(40_000)) + "\n1,2" * 10_000),
    ("CELLS", "table", "a.xlsx", lambda _: xlsx_of(
        "".join(f'<row r="{n}"><c r="XFD{n}"><v>1</v></c></row>' for n in range(2, 2000))
    )),
    ("CELLS", "table", "a.ods", lambda _: ods_of(10**6, 10**4)),
    ("BUSES", "folder", "buses.csv", lambda _: "name\n" + "".join(f"b{n}\n" for n in range(50_001))),
    ("BUSES", "network", "a.nc", netcdf_of(buses_i=50_001)),
    ("BUSES", "network", "a.dss", lambda _: "new circuit.a bus1=b0\n" + "".join(
        f"new line.l{n} bus1=b{2 * n} bus2=b{2 * n + 1}\n" for n in range(25_001)
    )),
    ("FEATURES", "layer", "a.geojsonl", lambda _: '{"type": "Feature"}\n' * 500_001),
    ("FEATURES", "layer", "a.csv", lambda _: "lon,lat\n" + "1,2\n" * 510_000),
    ("FEATURES", "layer", "a.parquet", lambda _: parquet_of(500_001, b"1")),
    ("FEATURES", "layer", "a.gpkg", geopackage),
    ("NESTING", "layer", "a.geojson", lambda _: nested("[", "]")),
    ("NESTING", "layer", "a.csv", lambda _: f"wkt,kw\n{DEEP_WKT},1\n"),
    ("NESTING", "layer", "a.parquet", lambda _: parquet_of(1, COLLECTION_OF_ONE * DEEP + shapely.Point(1, 2).wkb)),
    ("NESTING", "layer", "siblings.parquet", lambda _: parquet_of(1, COLLECTION_OF_SIBLINGS * 1000)),
    ("NESTING", "profile", "a.json", lambda _: nested('{"a": ', "}", "1")),
    ("NESTING", "profile", "a.xml", lambda _: nested("<feed>", "</feed>")),
    ("NESTING", "table", "a.xlsx", lambda _: xlsx_of(nested("<a>", "</a>"))),
    ("NESTING", "table", "a.ods", lambda _: ods(Loads=nested("<a>", "</a>"))),
    ("NESTING", "network", "a.json", lambda _: nested('{"bus": ', "}", "1")),
    ("NESTING", "folder", "meta.json", beside_buses(nested("[", "]"))),
    ("NESTING", "folder", "shapes.csv", beside_buses(f"name,geometry\na,{DEEP_WKT}\n")),
    ("NESTING", "network", "a.dss", redirects(1000, 1)),
    ("REDIRECTS", "network", "a.dss", redirects(40, 2)),
    ("JSON_COLLECTIONS", "layer", "a.geojson", lambda _: "[" + "[]," * 20_000_000 + "[]]"),
    ("YAML_CHARACTERS", "study", "a.yaml", lambda _: "#" * 1_000_001),
    ("YAML_DEPTH", "study", "a.yaml", lambda _: nested("[", "]")),
    ("YAML_DEPTH", "study", "aliases.yaml", lambda _: aliases(1000, 1)),
    ("YAML_VALUES", "study", "a.yaml", lambda _: aliases(20, 10)),
]  # fmt: skip


@pytest.mark.parametrize(("limit", "reader", "name", "make"), CASES, ids=["-".join(case[:3]) for case in CASES])
def test_past_a_limit(refused, tmp_path, limit, reader, name, make):
    if name.endswith(".dss"):
        pytest.importorskip("opendssdirect")
    path = tmp_path / name
    if (content := make(path)) is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    message = refused(reader, path)
    path.unlink()
    assert f"past the limit of {LIMITS[limit].most:,} {LIMITS[limit].unit}" in message
    assert path.suffix in message


@pytest.mark.parametrize(("reader", "name"), [("table", "a.xlsx"), ("profile", "a.xml")])
def test_entities_that_stand_for_gigabytes(refused, tmp_path, reader, name):
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    declaration = f'<!DOCTYPE feed [<!ENTITY e0 "1">{entities}]>'
    raw = xlsx_of("&e9;", declaration) if reader == "table" else f"{declaration}<feed>&e9;</feed>".encode()
    (tmp_path / name).write_bytes(raw)
    assert "declares the entity 'e0'" in refused(reader, tmp_path / name)


def test_gdal_bounds_the_nesting_of_what_it_reads(refused, tmp_path):
    (tmp_path / "a.kml").write_text(f"<kml>{nested('<Folder>', '</Folder>')}</kml>")
    assert "GeoPackage" in refused("layer", tmp_path / "a.kml")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new load.a bus1=a phases=13", "phases is 13"),
        ("new transformer.a Windings = 9999", "windings is 9999"),
        ("new energymeter.a element=vsource.source terminal=0", "terminal is 0"),
        ("new load.a bus1=a.-1", "'-1' is no node"),
    ],
)
def test_counts_that_would_crash_opendss(refused, tmp_path, line, message):
    pytest.importorskip("opendssdirect")
    (tmp_path / "a.dss").write_text(f"new circuit.a bus1=a\n{line}\n")
    assert f"a.dss, line 2: {message}" in refused("network", tmp_path / "a.dss")


def test_an_exponent_that_would_crash_pandas(refused, tmp_path):
    (tmp_path / "a.csv").write_text("time,load\n1704067200,1\n1e3001704075300,1\n")
    assert "is not a time" in refused("profile", tmp_path / "a.csv")


def test_billions_of_islands(refused, tmp_path):
    n, ends = pypsa.Network(), [f"end {number}" for number in range(40)]
    n.add("Bus", ["hub", *ends])
    n.add("Line", ends, bus0="hub", bus1=ends, r=0.01, x=0.01, s_nom=1)
    n.add("Load", ends, bus=ends, p_set=0.01)
    n.add("Generator", ends, bus=ends, p_nom_extendable=True, capital_cost=1, marginal_cost=1)
    n.export_to_csv_folder(tmp_path)
    assert "more than 5,000 islands" in refused("islanding", tmp_path)


def test_each_limit_has_a_case_and_stands_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    section = manual.partition("## Limits")[2].partition("\n## ")[0]
    assert {limit for limit, *_ in CASES} == set(LIMITS)
    assert {f"{limit.most:,}" for limit in LIMITS.values()} <= set(re.findall(r"\d+(?:,\d+)*", section))
