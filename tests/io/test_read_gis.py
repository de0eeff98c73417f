"""Places, roads and areas from the files that people have."""

import json
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pytest
import shapely
from numpy.testing import assert_allclose

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.gis.read import numbers, place, read_features
from pypsa_mgplan.io.tables.read import read_table

UTM = "EPSG:32737"
DEGREES = [(39.188, -9.624), (39.189, -9.625)]
VILLAGE = gpd.GeoDataFrame({"kW": [1.5, None]}, geometry=shapely.points(DEGREES), crs=4326)
METRES = shapely.get_coordinates(VILLAGE.to_crs(UTM).geometry).round(2).tolist()
ROAD = {"type": "LineString", "coordinates": DEGREES}
ROADS = gpd.GeoDataFrame(geometry=[shapely.LineString(DEGREES)], crs=4326)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, kind="places", crs=None, **options):
    return read_features(Path(name), kind, crs, [], **options)


def write(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return Path(name)


def table(header, rows):
    return write("a.csv", "\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("a.xlsx")
    return Path("a.xlsx")


def geojson(geometries, properties=None, encoding="utf-8", **members):
    features = [
        {"type": "Feature", "geometry": geometry, "properties": properties and properties[row]}
        for row, geometry in enumerate(geometries)
    ]
    return write("a.geojson", json.dumps({"type": "FeatureCollection", "features": features, **members}), encoding)


def points(positions):
    return [{"type": "Point", "coordinates": position} for position in positions]


def polygon(*corners):
    """Corners are in units of 0.0001° from a point in the village."""
    return {"type": "Polygon", "coordinates": [[(39.188 + x * 1e-4, -9.624 + y * 1e-4) for x, y in corners]]}


def assert_village(features):
    assert_allclose(shapely.get_coordinates(features.to_crs(4326).geometry), DEGREES, rtol=0, atol=1e-6)
    assert_allclose(numbers(features, "kW"), [1.5, np.nan])
    assert features.index.tolist() == [0, 1]
    assert not features.has_z.any()


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp", "Kylä #1 (new!).gpkg", "wow!.shp"])
@pytest.mark.parametrize("crs", ["EPSG:4326", UTM, "EPSG:3857"])
def test_vector_files_keep_their_crs(name, crs):
    VILLAGE.set_geometry(VILLAGE.force_3d(120)).to_crs(crs).to_file(f"a{Path(name).suffix}")
    for part in list(Path().iterdir()):
        part.rename(Path(name).with_suffix(part.suffix))
    features = read(name)
    assert_village(features)
    assert features.crs.equals(crs, ignore_axis_order=True)
    assert place(features, 1) == f"{name}, feature 2"
    assert_village(read(name, crs=crs))


def test_flatgeobuf():
    VILLAGE.to_file("a.fgb", spatial_index=False)
    assert_village(read("a.fgb"))


def test_zipped_shapefile_in_a_subfolder():
    VILLAGE.to_crs(UTM).to_file("a.shp")
    with zipfile.ZipFile("b.zip", "w") as archive:
        for part in Path().glob("a.*"):
            archive.write(part, f"export/Houses{part.suffix.upper()}")
        archive.writestr("__MACOSX/export/._Houses.shp", "resource fork")
    assert_village(read("b.zip"))
    assert_village(read("b.zip", layer="Houses"))


def test_kml_and_kmz_keep_their_data():
    write(
        "a.kml",
        """<?xml version="1.0" encoding="UTF-8"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document>
        <Placemark><name>Mill</name><ExtendedData><Data name="kw"><value>1.5</value></Data></ExtendedData>
        <Point><coordinates>39.188,-9.624,0</coordinates></Point></Placemark>
        <Placemark><Point><coordinates>39.189,-9.625,0</coordinates></Point></Placemark></Document></kml>""",
    )
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.write("a.kml", "doc.kml")
    assert_village(read("a.kml"))
    assert_village(read("a.kmz"))
    assert read("a.kml")["name"][0] == "Mill"


def test_gpx_waypoints():
    write("a.gpx", '<gpx version="1.1"><wpt lat="-9.624" lon="39.188"><name>Mill</name></wpt></gpx>')
    assert read("a.gpx").geometry.tolist() == [shapely.Point(DEGREES[0])]


def test_layers():
    VILLAGE.to_file("a.gpkg", layer="houses")
    ROADS.to_file("a.gpkg", layer="roads")
    assert_village(read("a.gpkg"))
    assert read("a.gpkg", "lines").geom_type.tolist() == ["LineString"]
    VILLAGE[:1].to_file("a.gpkg", layer="sites")
    assert len(read("a.gpkg", layer="sites")) == 1
    with pytest.raises(InputError, match=r"'houses', 'roads', 'sites', 2 hold points.*`layer`"):
        read("a.gpkg")
    with pytest.raises(InputError, match="Did you mean 'sites'"):
        read("a.gpkg", layer="site")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_geojson_with_a_byte_order_mark_and_an_old_crs(encoding):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32737"}}
    assert_village(read(geojson(points(METRES), [{" KW ": "1,5"}, {"kw": None}], encoding, crs=crs)))


@pytest.mark.parametrize(
    "tags", [{"kW": "9", "Building": "hut"}, '{"kW": "9", "Building": "hut"}', '"kW"=>"9","Building"=>"hut"']
)
def test_tags_become_columns_and_yield_to_attributes(tags):
    features = read(geojson(points(DEGREES), [{"kw": 1.5, "tags": tags}, {"tags": tags}]))
    assert features["building"].tolist() == ["hut", "hut"]
    assert numbers(features, "kw").tolist() == [1.5, 9]


@pytest.mark.parametrize(
    ("text", "crs"),
    [
        ("Latitude, LNG ,kW\n-9.624,39.188,1.5\n-9.625,39.189,", None),
        ("lon (°);lat_deg;kw\n39,188;-9,624;1,500\n39,1890;-9,625;", None),
        ("x,y,kw\n39.188,-9.624,1.5\n39.189,-9.625,", "EPSG:4326"),
        ("Easting [m],Northing [m],kw\n{},{},1.5\n{},{},".format(*METRES[0], *METRES[1]), UTM),
        ("x,y,kw\n{},{},1.5\n{},{},".format(*METRES[0], *METRES[1]), "32737"),
        ("WKT,kw\nPOINT Z (39.188 -9.624 5),1.5\nMULTIPOINT (39.189 -9.625),", None),
        ("geom,kw\nSRID=32737;POINT({} {}),1.5\nSRID=32737;POINT({} {}),".format(*METRES[0], *METRES[1]), None),
    ],
)
def test_tables(text, crs):
    features = read(write("a.csv", f"# survey\n{text}"), crs=crs)
    assert_village(features)
    assert place(features, 1) == place(features[1:], 0) == "a.csv, line 4"


def test_x_beyond_90_is_a_longitude():
    assert read(table("x,y", [(121.5, 14.5)])).crs == "EPSG:4326"


def test_a_local_grid_in_metres():
    assert read(table("x,y", [(0, 0), (50, 0), (50, 50)]), crs="EPSG:32633").geometry.x.tolist() == [0, 50, 50]


def test_a_village_across_the_date_line():
    village = read(table("lon,lat", [(179.999, -16.8), (-179.999, -16.8)]))
    assert len(read(table("lon,lat", [(-179.99, -16.8)]), near=village)) == 1


def test_workbooks():
    rows = [[], ["Lon", "Lat", "kW"], [*DEGREES[0], "1,5"], DEGREES[1]]
    features = read(workbook(loads=rows))
    assert_village(features)
    assert place(features, 1) == "a.xlsx, line 4"
    path = workbook(notes=[["surveyed in May"]], loads=rows)
    assert_village(read(path, layer="loads"))
    with pytest.raises(InputError, match=r"sheets 'notes', 'loads'.*`layer`"):
        read(path)
    with pytest.raises(InputError, match="line 3: a formula has no result"):
        read_table(workbook(loads=[["bus", "kw"], ["a", 1], ["b", "=B2*2"]]))
    with pytest.raises(InputError, match="'1,500' may mark decimals or thousands"):
        read_table(workbook(loads=[["kw"], ["1,500"]])).numbers("kw")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("2 kW", "'2 kW' is not a number"), (True, "'True' is not"), ("inf", "'inf' is not"), ("1,500", "the comma in")],
)
def test_a_cell_that_is_no_number(cell, message):
    features = read(geojson(points(DEGREES), [{"kw": 1}, {"kw": cell}]))
    with pytest.raises(InputError, match=f"a.geojson, feature 2, column 'kw': {message}"):
        numbers(features, "kw")
    with pytest.raises(InputError, match=r"a.geojson: there is no column 'kwh'. Did you mean 'kw'"):
        numbers(features, "kwh")


def test_footprints_are_mended_and_none_is_lost():
    unclosed = polygon((0, 0), (1, 0), (1, 1), (0, 1))
    bow_tie = polygon((0, 0), (2, 2), (2, 0), (0, 2), (0, 0))
    flat = polygon((0, 0), (2, 0), (0, 0))
    labelled = {"type": "GeometryCollection", "geometries": [*points(DEGREES[:1]), unclosed]}
    notes = []
    features = read_features(geojson([unclosed, bow_tie, flat, labelled]), "places", None, notes)
    assert features.is_valid.all()
    assert_allclose(shapely.area(features.geometry.to_numpy()) * 1e8, [1, 2, 0, 1])
    assert features.geometry[2].equals_exact(shapely.Point(39.1881, -9.624), 1e-9)
    assert notes == [
        "a.geojson: mended 1 invalid shape.",
        "a.geojson: kept 1 footprint without area, each as a point.",
    ]


def test_what_is_no_road_is_counted():
    stub = {"type": "LineString", "coordinates": DEGREES[:1]}
    notes = []
    path = geojson([*points(DEGREES[:1]), None, stub, ROAD], [{"id": number} for number in range(4)])
    roads = read_features(path, "lines", None, notes, VILLAGE)
    assert (roads.index.tolist(), roads["id"].tolist(), place(roads, 0)) == ([0], [3], "a.geojson, feature 4")
    assert notes == ["a.geojson: left out 3 features with no extent or other than lines, the first at feature 1."]
    with pytest.raises(InputError, match="none of its features are polygons"):
        read(path, "areas")


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (None, "has no geometry"),
        ({"type": "Polygon", "coordinates": []}, "has no geometry"),
        (ROAD, "is a LineString"),
        ({"type": "MultiPoint", "coordinates": DEGREES}, "several points"),
        ({"type": "Point", "coordinates": [39.1]}, "no GeoJSON feature"),
        ({"type": "Point", "coordinates": [39.1, None]}, "not a number"),
        ({"type": "Point", "coordinates": [0, 0]}, r"\(0, 0\) lies 4,4\d\d km from the rest"),
        ({"type": "Point", "coordinates": [-9.6, 39.1]}, "km from the rest"),
        ({"type": "Point", "coordinates": [39.1, -962.4]}, "no longitude and latitude"),
    ],
)
def test_an_unfit_place_is_refused_by_name(geometry, message):
    with pytest.raises(InputError, match=f"a.geojson, feature 1: .*{message}"):
        read(geojson([geometry, *points(DEGREES)]))


@pytest.mark.parametrize(
    ("header", "rows", "crs", "message"),
    [
        ("x,y", METRES, None, "names no coordinate system.*greenfield.crs"),
        ("x,y", DEGREES, None, "cannot be told apart.*'lon' and 'lat'.*greenfield.crs"),
        ("x,y", DEGREES, UTM, "look like degrees"),
        ("x,y", METRES, "EPSG:4326", "no longitude and latitude.*greenfield.crs"),
        ("x,y", METRES, "UTM please", "greenfield.crs: 'UTM please' is no known"),
        ("y,x", METRES, UTM, "x and y"),
        ("lon,lat", DEGREES, UTM, "is in EPSG:4326.*says EPSG:32737"),
        ("lon,lat", [(14.5, 121.5)], None, "line 2: the latitude 121.5.*swapped"),
        ("lon,lat", [(0, 0), (0, 0), DEGREES[0]], None, r"line 2: the feature at \(0, 0\)"),
        ("lon,lat", [DEGREES[0], (39.1, "")], None, "line 3, column 'lat': the cell is empty"),
        ("lon,lat,latitude", [(39.1, -9.6, -9.7)], None, "'lat', 'latitude' name the same thing"),
        ("lon,lat", [], None, "no features"),
        ("wkt", [], None, "no features"),
        ("name,kw", [("mill", 3)], None, "no coordinates among the columns 'name', 'kw'"),
        ("wkt", [["POINT (39"]], None, "line 2, column 'wkt'.*not WKT"),
    ],
)
def test_tables_that_cannot_be_placed(header, rows, crs, message):
    with pytest.raises(InputError, match=message):
        read(table(header, rows), crs=crs)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson"])
def test_a_missing_crs_is_asked_for(name):
    VILLAGE.to_crs(UTM).set_crs(None, allow_override=True).to_file(name)
    with pytest.raises(InputError, match=r"names no coordinate system.*greenfield.crs"):
        read(name)
    assert_village(read(name, crs=UTM))


def test_crs_may_differ_from_a_file_that_lies_by_the_loads():
    ROADS.to_file("a.gpkg")
    notes = []
    assert read_features(Path("a.gpkg"), "lines", UTM, notes, VILLAGE.to_crs(UTM)).crs == "EPSG:4326"
    assert "own system was used" in notes[0]


def test_a_file_far_from_the_loads():
    with pytest.raises(InputError, match="would fit with latitude and longitude"):
        read(table("lat,lon", DEGREES), near=VILLAGE)
    with pytest.raises(InputError, match="would fit with latitude and longitude"):
        read(table("y,x", METRES), crs=UTM, near=VILLAGE)
    with pytest.raises(InputError, match=r"lie 111 km from the loads. Check that it is the right file"):
        read(table("lon,lat", [(39.188, -8.624)]), near=VILLAGE)


def test_a_shapefile_without_its_attributes():
    VILLAGE.to_file("a.shp")
    Path("a.dbf").write_bytes(Path("a.dbf").read_bytes()[:40])
    with pytest.raises(InputError, match="cut short"):
        read("a.shp")
    Path("a.dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        read("a.shp")


@pytest.mark.parametrize("suffix", [".vrt", ".geojson", ".gpkg", ".shp", ".kml", ".zip", ".csv", ".xlsx"])
def test_empty_files_and_files_that_point_elsewhere(suffix):
    VILLAGE.to_file("b.geojson")
    pointer = '<OGRVRTDataSource><OGRVRTLayer name="b"><SrcDataSource>b.geojson</SrcDataSource></OGRVRTLayer>'
    for text in ("", f"{pointer}</OGRVRTDataSource>"):
        with pytest.raises(InputError, match=f"^a{suffix}"):
            read(write(f"a{suffix}", text))


def test_a_linked_crs_is_not_followed():
    with pytest.raises(InputError, match="'crs' names no coordinate system"):
        read(geojson(points(DEGREES), crs={"type": "link", "properties": {"href": "a.prj"}}))
