"""Damage sample files at random, and fail on any exception but InputError.

Usage: python tests/fuzz_readers.py SECONDS [--seed N] [--only KIND ...]
"""

import argparse
import io
import json
import random
import re
import shutil
import sys
import time
import traceback
import zipfile
from collections import Counter
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from tempfile import mkdtemp

import openpyxl

from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.gis.read import numbers, read_features
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.tables.read import Form, read_table
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source

TOKENS = [
    *",;\t|\"'#=-.:{}[]&*!\n\r\0 ",
    *[
        "",
        "\n\n",
        "\ufeff",
        "\xa0",
        "é",
        "сеть",
        "٣",
        "²",
        "nan",
        "inf",
        "-1",
        "0",
        "1e999",
        "9" * 30,
        "1,234",
        "1.234,5",
    ],
    *["Total", "Mean", "name", "time", "kW", "sep=;\n", "Source: us", "#N/A", "true", "null", "[]", "{}", '=""'],
    *["2024-02-30", "31.12.2024 24:00", "0001-01-01", "9999-12-31 23:00", "2024-01-01T00:00+25:00", "POINT (1 2)"],
    *["&a ", "*a", "<<: ", "!!int ", "!!bool ", "? ", "\\", "\\ud800"],
]
ENCODINGS = ["utf-8"] * 12 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1251"]
TABLES = [
    "name,lon,lat,kw\nMühle,39.188,-9.624,1.5\n007,39.189,-9.625,2\nTotal,,,3.5\n",
    "Survey\n# May\n\nname;lon;lat;kw\n;°;°;kW\na;39,1881;-9,624;1.234,5\nb;39,189;-9,625;2\n\nSource: us\n",
    'wkt,kw\n"POLYGON ((39 -9, 39.001 -9, 39 -9.001, 39 -9))",1\nSRID=4326;POINT (39 -9),2\n',
    "1.5\n2\n3\n",
]
PROFILES = [
    "time,load,pv\n" + "".join(f"2024-03-31 {hour:02}:00,{hour + 1},0.5\n" for hour in range(24)),
    "date;hour;load\n" + "".join(f"31.01.2024;{hour};{hour},5\n" for hour in range(1, 25)),
    "time,load\n2024-03-31T01:45+01:00,1\n2024-03-31T03:00+02:00,2\n2024-03-31T03:15+02:00,2\n",
    "load\n1\n2\n3\n",
]
NETWORK = {
    "buses.csv": "name,v_nom,x,y\n1,11,0,0\n007,11,1,1\n",
    "lines.csv": "name,bus0,bus1,r,x,active,type,s_nom\na,1,007,0.5,0.25,true,,1\n",
    "loads.csv": "name,bus,p_set,owner\nMill,007,0.5,Ann\n",
    "generators.csv": "name,bus,control,p_nom,build_year,grid_forming\ng,1,Slack,1,2020,true\n",
    "shapes.csv": "name,geometry\ns,POINT (1 2)\n",
    "snapshots.csv": "snapshot,objective\n2024-01-01 00:00,1\n2024-01-01 01:00,1\n",
    "loads-p_set.csv": "snapshot,Mill\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n",
    "network.csv": "name\nFeeder\n",
    "meta.json": '{"import": {"notes": ["a"]}}',
}
SHAPES = [
    {"type": "Point", "coordinates": [39.188, -9.624]},
    {"type": "Polygon", "coordinates": [[[39.18, -9.62], [39.181, -9.62], [39.18, -9.621], [39.18, -9.62]]]},
]
GEOJSON = {
    "type": "FeatureCollection",
    "crs": {"type": "name", "properties": {"name": "EPSG:4326"}},
    "features": [{"type": "Feature", "properties": {"kw": 1.5, "tags": {"a": "b"}}, "geometry": s} for s in SHAPES],
}


def damaged_text(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        parts = re.split(rng.choice([r"(\n)", r"([,;\n])", r"([^\w.])", r"(?<=.)"]), text)
        here, there = rng.randrange(len(parts)), rng.randrange(len(parts))
        token = rng.choice(TOKENS)
        changes = [token, token, parts[here] + token, "", parts[there], parts[here] * 2]
        parts[here] = rng.choice(changes)
        text = "".join(parts[: here + 1] if rng.random() < 0.05 else parts)
    return text


def damaged_bytes(raw, rng):
    here = rng.randrange(len(raw) + 1)
    return raw[:here] + rng.randbytes(1) + raw[here + 1 :]


def damaged(text, rng):
    raw = damaged_text(text, rng).encode(rng.choice(ENCODINGS), "replace")
    return damaged_bytes(raw, rng) if rng.random() < 0.05 else raw


def damaged_json(value, rng):
    if rng.random() < 0.03:
        return rng.choice([None, True, 1e308, 10**400, -1, [], {}, [[1]], {"a": [1]}, rng.choice(TOKENS)])
    if isinstance(value, dict):
        return {key: damaged_json(inner, rng) for key, inner in value.items()}
    return [damaged_json(inner, rng) for inner in value] if isinstance(value, list) else value


def written(path, raw):
    path.write_bytes(raw)
    return path


def read_every_column(path, rng):
    table = read_table(path, Form(decimal=rng.choice([None, None, ".", ","])), [])
    for column in table.cells:
        with suppress(InputError):
            table.numbers(column, blank=0)


def table(folder, rng):
    read_every_column(written(folder / "a.csv", damaged(rng.choice(TABLES + PROFILES), rng)), rng)


def workbook(folder, rng):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [
        ["Title"],
        ["time", "name", "kw"],
        [datetime(2024, 1, 1), "a", 1.5],
        [45000, 7, "2,5"],
        [None, "Total", 4],
    ]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path := folder / "a.xlsx", "w") as target:
        victim = rng.choice(source.namelist() + ["xl/worksheets/sheet1.xml"] * 10)
        for name in source.namelist():
            text = source.read(name).decode()
            target.writestr(name, damaged_text(text, rng) if name == victim else text)
    if rng.random() < 0.2:
        written(path, damaged_bytes(saved.getvalue(), rng))
    read_every_column(path, rng)


def study(folder, rng):
    text = rng.choice(sorted(FOLDER.glob("*.yaml"))).read_text(encoding="utf-8")
    load_study(written(folder / "a.yaml", damaged(re.sub(r" *#.*", "", text), rng)), {})


def network(folder, rng):
    victim = rng.choice(list(NETWORK))
    for name, text in NETWORK.items():
        if name in (victim, "buses.csv") or rng.random() < 0.4:
            written(folder / name, damaged(text, rng) if name == victim else text.encode())
    read_network(folder)


def geojson(folder, rng):
    raw = json.dumps(damaged_json(GEOJSON, rng)).encode() if rng.random() < 0.6 else damaged(json.dumps(GEOJSON), rng)
    numbers(read_features(written(folder / "a.geojson", raw), "places", None, []), "kw")


def loads(folder, rng):
    numbers(read_features(written(folder / "a.csv", damaged(rng.choice(TABLES), rng)), "places", None, []), "kw")


def profiles(folder, rng):
    read_profiles(Source(written(folder / "a.csv", damaged(rng.choice(PROFILES), rng))), ["load"], ["pv"], None)


KINDS = {kind.__name__: kind for kind in (table, workbook, study, network, geojson, loads, profiles)}


def fuzz(seconds, seed, kinds):
    """Give each kind the same time, and keep the files of the first failure at each place in the code."""
    spent, runs, failures = dict.fromkeys(kinds, 0.0), Counter(), set()
    while sum(spent.values()) < seconds:
        kind = min(spent, key=spent.get)
        runs[kind] += 1
        folder, start = Path(mkdtemp(prefix="fuzz_")), time.monotonic()
        kept = False
        try:
            KINDS[kind](folder, random.Random(f"{seed} {kind} {runs[kind]}"))
        except InputError:
            pass
        except Exception as error:
            frame = [f for f in traceback.extract_tb(error.__traceback__) if "site-packages" not in f.filename][-1]
            place = f"{Path(frame.filename).name}:{frame.lineno} {type(error).__name__}"
            if kept := place not in failures:
                failures.add(place)
                print(f"{kind}: {place}: {str(error)[:120]!r} in {folder}", flush=True)
        spent[kind] += time.monotonic() - start
        if not kept:
            shutil.rmtree(folder)
    print(f"{dict(runs)}: {len(failures)} failures")
    return len(failures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    sys.exit(1 if fuzz(arguments.seconds, arguments.seed, arguments.only) else 0)
