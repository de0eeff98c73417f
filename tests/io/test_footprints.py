"""Buildings as their publishers give them, against the floor area of four squares."""

import gzip
import io
import json

import geopandas as gpd
import pytest
from sample_files import SQUARE_M2, footprints, json_lines, open_buildings, zipped

from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.greenfield.ground import read_area

MICROSOFT = json_lines(footprints(height=-1.0, confidence=-1.0))
OVERTURE = footprints(num_floors=3, height=9.5, names={"primary": "Mühle"}, sources=[{"dataset": "a"}])


@pytest.fixture
def floors(tmp_path):
    """Those that each building's peak stands for, and the notes."""

    def floors(name, content):
        raw = content.encode() if isinstance(content, str) else content
        (tmp_path / name).write_bytes(raw)
        (tmp_path / "study.yaml").write_text(f"greenfield: {{loads: {name}, w_per_m2: 10}}")
        inputs = Inputs(load_study(tmp_path / "study.yaml", {}), tmp_path)
        kw = read_area(inputs, inputs.study.greenfield).loads.kw
        return (kw * 100 / SQUARE_M2).round(2).tolist(), " ".join(inputs.notes)

    return floors


def collection(features):
    return json.dumps({"type": "FeatureCollection", "features": features})


def parquet(as_wkb=False):
    frame = gpd.GeoDataFrame.from_features(OVERTURE, 4326)
    (frame.to_wkb() if as_wkb else frame).to_parquet(saved := io.BytesIO())
    return saved.getvalue()


ONE_FLOOR = {
    "microsoft.csv.gz": gzip.compress(MICROSOFT.encode()),
    "unpacked-by-the-browser.csv.gz": MICROSOFT,
    "microsoft.csv": MICROSOFT.replace("\n", "\r\n\r\n").encode("utf-16"),
    "microsoft.geojson": MICROSOFT,
    "microsoft.zip": zipped({"Kenya.geojsonl": MICROSOFT}),
    "rfc8142.geojsons": json_lines(footprints(), before="\x1e"),
    "google.csv.gz": gzip.compress(open_buildings().encode()),
    "google-tile.csv.gz": gzip.compress(open_buildings(header=False).encode()),
    "google-tile.csv": open_buildings(header=False).replace("\n", ",\n"),
    "google-points.csv": open_buildings(polygons=False),
    "google-points-tile.csv": "Our village\n" + open_buildings(False, False).replace(",", ";").replace(".", ","),
}
THREE_FLOORS = {
    "overture.geojson": collection(OVERTURE),
    "overture.geojson.gz": gzip.compress(collection(OVERTURE).encode()),
    "overture.geojsonseq": json_lines(OVERTURE),
    "overture.parquet": parquet(),
    "duckdb.parquet": parquet(as_wkb=True),
    "osm.geojson": collection(footprints(**{"building:levels": "3"})),
    "osm-parts.geojson": collection(footprints(**{"building:levels": "2;3"})),
}


@pytest.mark.parametrize("name", ONE_FLOOR | THREE_FLOORS)
def test_published_footprints(floors, name):
    assert floors(name, (ONE_FLOOR | THREE_FLOORS)[name])[0] == [1 if name in ONE_FLOOR else 3] * 4


def test_each_building_takes_its_floors_from_the_first_column_that_has_them(floors):
    stated = [{"floors": 2, "num_floors": 5}, {"num_floors": 4}, {"num_floors": None, "height": 12}, {"height": 3}]
    features = [feature | {"properties": columns} for feature, columns in zip(footprints(), stated, strict=True)]
    counted, notes = floors("a.geojson", collection(features))
    assert counted == [2, 4, 1, 1]
    assert "1 of the buildings are 6 m or higher but state no floors" in notes
