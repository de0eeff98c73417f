"""Damage sample files at random, and fail on any exception but InputError.

Usage: python tests/fuzz_readers.py SECONDS [--seed N] [--only KIND ...]

A crash or a hang ends the run, and leaves its files in the temporary folder under a name that starts with fuzz_.
"""

import argparse
import faulthandler
import gzip
import io
import json
import random
import re
import shutil
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from datetime import datetime
from datetime import time as time_of_day
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import mkdtemp

import geopandas as gpd
import pandas as pd
import sample_files
import weather_files

from pypsa_mgplan.config.examples import FOLDER
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.gis.read import numbers, read_features
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.tables.read import Form, read_table
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source

ODD_NUMBERS = ["", "nan", "inf", "-1", "0", "0.5", "1", "2", "3", "13", "24", "60", "-999", "9999"]
ODD_NUMBERS += ["1e-300", "1e300", "1e999", "9" * 12, "9" * 30]
TOKENS = [
    *",;\t|\"'#=-.:{}[]()<>&*!~\n\r\0 ",
    *ODD_NUMBERS,
    *["\n\n", "\ufeff", "\xa0", "é", "сеть", "٣", "²", "9" * 5000, "1,234", "1.234,5"],
    *["Total", "Mean", "name", "time", "kW", "sep=;\n", "Source: us", "#N/A", "true", "null", "[]", "{}", '=""'],
    *["2024-02-30", "31.12.2024 24:00", "0001-01-01", "9999-12-31 23:00", "2024-01-01T00:00+25:00", "POINT (1 2)"],
    *["PM", "Z", "EST", "Feb", "&a ", "*a", "<<: ", "!!int ", "!!bool ", "? ", "\\", "\\ud800"],
]
NUMBERS = r"((?<![a-z\d])\d[\d.]*)"
ENCODINGS = ["utf-8"] * 12 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1251"]
TABLES = [
    "name,lon,lat,kw\nMühle,39.188,-9.624,1.5\n007,39.189,-9.625,2\nTotal,,,3.5\n",
    "Survey\n# May\n\nname;lon;lat;kw\n;°;°;kW\na;39,1881;-9,624;1.234,5\nb;39,189;-9,625;2\n\nSource: us\n",
    'wkt,kw\n"POLYGON ((39 -9, 39.001 -9, 39 -9.001, 39 -9))",1\nSRID=4326;POINT (39 -9),2\n',
    "1.5\n2\n3\n",
    sample_files.open_buildings(header=False),
]
PROFILES = [
    "time,load,pv\n" + "".join(f"2024-03-31 {hour:02}:00,{hour + 1},0.5\n" for hour in range(24)),
    "date;hour;load\n" + "".join(f"31.01.2024;{hour};{hour},5\n" for hour in range(1, 25)),
    "time,load\n2024-03-31T01:45+01:00,1\n2024-03-31T03:00+02:00,2\n2024-03-31T03:15+02:00,2\n",
    "load\n1\n2\n3\n",
    "Date,Start Time,End Time,Usage,Units\n" + "".join(f"1/31/24,{h}:00 PM,{h}:59 PM,1,kWh\n" for h in range(1, 12)),
    "year,month,day,hour,minute,load\n" + "".join(f"2023,12,31,{hour},30,1\n" for hour in range(12, 24)),
    "time,load\n" + "".join(f"Sun 3 Nov 2024 0{hour}:00 EST,2\n" for hour in range(4)),
    "timestamp,load\n" + "".join(f"{1_704_067_200 + 900 * step},2\n" for step in range(12)),
    f"date,{','.join(f'{hour:02}:00' for hour in range(24))}\n2024-01-30{',1' * 24}\n2024-01-31{',2' * 24}\n",
]
SHEET = [
    ["Title"],
    ["time", "name", "kw"],
    [datetime(2024, 1, 1), "a", 1.5],
    [45000, 7, "2,5"],
    [time_of_day(1), "b", 0],
    [None, "Total", 4],
]
CIRCUIT = {
    "master.dss": """Clear
New Circuit.town basekv=12.47 bus1=a pu=1.02 ! the source
var @km=0.5
Redirect codes.dss
New Line.ab bus1=a bus2=b linecode=main length=@km units=km
New Line.bc bus1=b.1 bus2=c.1 phases=1 r1=0.3 x1=0.4 normamps=100
New Transformer.t windings=2 buses=[b d] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New RegControl.r transformer=t winding=2 vreg=120 ptratio=2.31
/* the
loads */
New Load.mill bus1=d kv=0.48 kw=100 pf=0.9 daily=day
New Load.home bus1=c.1 phases=1 kv=7.2
~ kw=10 kvar=2
New Capacitor.k bus1=b kvar=50 kv=12.47
New PVSystem.roof bus1=d kv=0.48 kva=20 pmpp=20
New Storage.box bus1=d kv=0.48 kwrated=10 kwhrated=40
Set voltagebases=[12.47 0.48]
CalcVoltageBases
Buscoords places.csv
Solve
""",
    "codes.dss": "New Linecode.main nphases=3 r1=0.2 x1=0.3 units=km\n"
    "New Loadshape.day npts=4 interval=6 mult=(file=day.csv)\n",
    "day.csv": "0.5\n1\n0.8\n0.6\n",
    "places.csv": "a,0,0\nb,1,0\nc,1,1\nd,2,0\n",
}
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
    if rng.random() < 0.4 and len(parts := re.split(NUMBERS, text)) > 1:  # This gets past the syntax.
        for _ in range(rng.choice([1, 1, 2, 3])):
            parts[rng.randrange(1, min(len(parts), rng.choice([60, 10**6])), 2)] = rng.choice(ODD_NUMBERS)
        return "".join(parts)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        parts = re.split(rng.choice([r"(\n)", r"([,;\n])", r"([^\w.])", r"(?<=.)"]), text)
        # Headers are short, and decide the most.
        here, there = rng.randrange(min(len(parts), rng.choice([100, 10**6]))), rng.randrange(len(parts))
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
    raw = gzip.compress(raw, mtime=0) if rng.random() < 0.03 else raw
    return damaged_bytes(raw, rng) if rng.random() < 0.05 else raw


def damaged_json(value, rng, chance=0.03):
    if rng.random() < chance:
        return rng.choice([None, True, 1e308, 10**400, -1, [], {}, [[1]], {"a": [1]}, rng.choice(TOKENS)])
    if isinstance(value, dict):
        return {key: damaged_json(inner, rng, chance) for key, inner in value.items()}
    return [damaged_json(inner, rng, chance) for inner in value] if isinstance(value, list) else value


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
    save = rng.choice([sample_files.xlsx, sample_files.xls, sample_files.ods])
    raw = save(Loads=SHEET)
    if save is sample_files.xls or rng.random() < 0.2:
        for _ in range(rng.choice([1, 3, 20])):
            raw = damaged_bytes(raw, rng)
    else:
        members = sample_files.unzipped(raw)
        victim = rng.choice([*members, *[name for name in members if re.search("sheet1|content.xml", name)] * 10])
        raw = sample_files.zipped(members | {victim: damaged_text(members[victim], rng)})
    read_every_column(written(folder / f"a.{save.__name__}", raw), rng)


def study(folder, rng):
    text = rng.choice(sorted(FOLDER.glob("*.yaml"))).read_text(encoding="utf-8")
    load_study(written(folder / "a.yaml", damaged(re.sub(r" *#.*", "", text), rng)), {})


def network(folder, rng):
    victim = rng.choice(list(NETWORK))
    for name, text in NETWORK.items():
        if name in (victim, "buses.csv") or rng.random() < 0.4:
            written(folder / name, damaged(text, rng) if name == victim else text.encode())
    read_network(folder)


def opendss(folder, rng):
    victim = rng.choice([*CIRCUIT, *["master.dss"] * 6])
    for name, text in CIRCUIT.items():
        written(folder / name, damaged(text, rng) if name == victim else text.encode())
    read_network(folder / "master.dss")


@cache
def saved_net():
    import pandapower as pp

    net = pp.create_empty_network()
    high, a, b, c = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, a, "0.4 MVA 20/0.4 kV")
    line = pp.create_line(net, a, b, 0.1, "NAYY 4x50 SE")
    pp.create_switch(net, a, line, "l")
    pp.create_switch(net, b, c, "b")
    pp.create_load(net, b, 0.02, name="mill")
    pp.create_sgen(net, c, 0.01, type="PV")
    pp.create_storage(net, c, 0, 0.04)
    pp.create_shunt(net, b, -0.005)
    return pp.to_json(net)


def pandapower(folder, rng):
    net = json.loads(saved_net())
    # Each table is JSON within a string.
    tables = [table for table in net["_object"].values() if isinstance(table, dict) and "orient" in table]
    victim = rng.choice([table for table in tables if json.loads(table["_object"])["data"]])
    victim["_object"] = json.dumps(damaged_json(json.loads(victim["_object"]), rng, rng.choice([0.01, 0.05])))
    raw = damaged(saved_net(), rng) if rng.random() < 0.2 else json.dumps(net).encode()
    read_network(written(folder / "a.json", raw))


def read_loads(path):
    numbers(read_features(path, "places", None, []), "kw")


def geojson(folder, rng):
    as_text = rng.choice([json.dumps, lambda document: sample_files.json_lines([document, *GEOJSON["features"]])])
    raw = as_text(damaged_json(GEOJSON, rng)).encode() if rng.random() < 0.6 else damaged(as_text(GEOJSON), rng)
    read_loads(written(folder / rng.choice(["a.geojson", "a.csv.gz"]), raw))


def parquet(folder, rng):
    gpd.GeoDataFrame.from_features(GEOJSON, 4326).to_parquet(saved := io.BytesIO(), compression=None)
    read_loads(written(folder / "a.parquet", damaged_bytes(saved.getvalue(), rng)))


def loads(folder, rng):
    read_loads(written(folder / "a.csv", damaged(rng.choice(TABLES), rng)))


def read_profile(folder, text, name, rng):
    source = Source(written(folder / "a.csv", damaged(text, rng)))
    zone = rng.choice([None, None, "America/New_York"])
    values = read_profiles({name: source}, [name], [], time_zone=zone).values[name]
    assert values.between(0, float("inf"), inclusive="left").all()


def profiles(folder, rng):
    read_profile(folder, rng.choice(PROFILES), "load", rng)


@cache
def weather_texts():
    day = pd.date_range("2019-03-29", periods=24, freq="h")
    return [write(day) for write in (weather_files.epw, weather_files.tmy3, weather_files.power, weather_files.pvgis)]


def weather(folder, rng):
    read_profile(folder, rng.choice(weather_texts()), "pv", rng)


def green_button(folder, rng):
    channels = [sample_files.channel([1, 2, 3, 4], powerOfTenMultiplier=3), sample_files.channel([0], flowDirection=19)]
    read_profile(folder, sample_files.green_button(*channels[: rng.choice([1, 2])]), "load", rng)


KINDS = {
    kind.__name__: kind
    for kind in (
        table, workbook, study, network, geojson, parquet, loads, profiles, weather, green_button,
        *[opendss] * bool(find_spec("opendssdirect")), *[pandapower] * bool(find_spec("pandapower")),
    )
}  # fmt: skip
HANGING_SECONDS = 120


def attempt(kind, folder, seed, run):
    """Whether the damaged file was read. It may be refused, but only with a message."""
    try:
        KINDS[kind](folder, random.Random(f"{seed} {kind} {run}"))
    except InputError:
        return False
    return True


def fuzz(seconds, seed, kinds):
    """Give each kind the same time, and keep the files of the first failure at each place in the code."""
    spent, runs, read, failures = dict.fromkeys(kinds, 0.0), Counter(), Counter(), set()
    while sum(spent.values()) < seconds:
        kind = min(spent, key=spent.get)
        runs[kind] += 1
        folder, start = Path(mkdtemp(prefix=f"fuzz_{kind}_{runs[kind]}_")), time.monotonic()
        kept = False
        faulthandler.dump_traceback_later(HANGING_SECONDS, exit=True)
        try:
            read[kind] += attempt(kind, folder, seed, runs[kind])
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            frame = [frame for frame in frames if "pypsa_mgplan" in frame.filename or frame.filename == __file__][-1]
            place = f"{Path(frame.filename).name}:{frame.lineno} {type(error).__name__}"
            if kept := place not in failures:
                failures.add(place)
                print(f"{kind}: {place}: {str(error)[:120]!r} in {folder}", flush=True)
        spent[kind] += time.monotonic() - start
        if not kept:
            shutil.rmtree(folder)
    faulthandler.cancel_dump_traceback_later()
    print(", ".join(f"{kind}: {read[kind]} of {runs[kind]} read" for kind in kinds) + f". {len(failures)} failures")
    return len(failures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    faulthandler.enable()
    warnings.simplefilter("ignore")
    sys.exit(1 if fuzz(arguments.seconds, arguments.seed, arguments.only) else 0)
