"""Load shapes, against OpenDSS's yearly mode and SimBench's tables."""

import json

import numpy as np
import pandas as pd
import pytest

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.networks import read_network

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

HEAD = "New Circuit.stiff basekv=12.47 bus1=a mvasc3=1e7 mvasc1=1e7\n"
SHAPES = """\
New LoadShape.day npts=3 interval=1 mult=[0.5 1.2 0.8]
New LoadShape.both npts=4 minterval=60 mult=[0.5 1 0.8 0.1] qmult=[0.2 0 1 0.4]
New LoadShape.one npts=1 mult=[0.7]
New LoadShape.uneven npts=3 hour=[1 2 5] mult=[1 2 3]
New LoadShape.zero npts=3 hour=[0 2 4] mult=[1 2 3]
New LoadShape.edge npts=3 hour=[1 3 6] mult=[1 2 3] interpolation=edge
New LoadShape.kw npts=3 sinterval=3600 mult=[10 30 20] useactual=yes
New LoadShape.kva npts=3 interval=1 mult=[10 30 20] qmult=[7 0 5] useactual=yes
New LoadShape.file npts=3 interval=1 mult=(file=shape.csv)
New LoadShape.empty
New LoadShape.unused npts=2 mult=[1 2]
"""
LOADS = {
    "daily": "kw=40 kvar=10 daily=Day",
    "yearly_first": "kw=40 kvar=10 yearly=both daily=day",
    "exempt": "kw=40 kvar=10 daily=day status=exempt",
    "fixed": "kw=40 kvar=10 daily=day status=fixed",
    "duty": "kw=40 kvar=10 duty=day",
    **{name: f"kw=40 kvar=10 yearly={name}" for name in ("one", "uneven", "zero", "file", "empty")},
    "edge": "kw=40 kvar=0 yearly=edge",
    "actual": "yearly=kw",
    "actual_pf": "pf=0.8 yearly=kw",
    "actual_pf_last": "kvar=3 yearly=kw pf=-0.9",
    "actual_resized": "yearly=kw kw=5",
    "actual_kvar_last": "pf=0.8 yearly=kw kvar=1",
    "actual_q": "kvar=1 yearly=kva",
    "actual_q_pf": "pf=0.8 yearly=kva",
}


def circuit(folder, text):
    pytest.importorskip("opendssdirect", reason="needs the opendss extra")
    (folder / "shape.csv").write_text("0.3\n0.9\n0.6\n")
    np.array([0.3, 0.9, 0.6]).tofile(folder / "shape.dbl")
    (folder / "master.dss").write_text(HEAD + text)
    return folder / "master.dss"


@pytest.mark.parametrize("multiplier", [1, 1.5])
def test_loads_draw_what_they_do_in_the_yearly_mode(tmp_path, multiplier):
    loads = "".join(f"New Load.{name} bus1=a kv=12.47 {text}\n" for name, text in LOADS.items())
    master = circuit(tmp_path, f"{SHAPES}{loads}Set loadmult={multiplier}")
    n = read_network(master)
    record = json.loads(json.dumps(n.meta["import"], allow_nan=False))
    assert record["fixed_loads"] == ["fixed"]
    assert list(n.loads.index[n.loads.profile == ""]) == ["fixed", "duty", "empty"]
    assert set(record["load_shapes"]) == set(n.loads.profile) - {""}
    assert n.loads.profile["daily"] == "day"
    assert "so these loads have none: 'duty'" in " ".join(record["notes"])

    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Text.Commands([f'redirect "{master}"', "set mode=yearly number=1 stepsize=1h"])
    for hour in range(7):
        dss.Solution.Solve()
        ours, theirs = {}, {}
        for name, load in n.loads.iterrows():
            shape = record["load_shapes"].get(load.profile, {"p": [1], "q": [1], "step_minutes": 60})
            assert shape["step_minutes"] == 60
            point = hour % len(shape["p"])
            ours[name] = 1e3 * complex(load.p_set * shape["p"][point], load.q_set * shape["q"][point])
            dss.Loads.Name(name)
            theirs[name] = complex(*dss.CktElement.TotalPowers()[:2])
        assert ours == pytest.approx(theirs, abs=0.01), hour


def test_a_shape_keeps_its_step_and_those_not_read_are_named(tmp_path):
    text = """New LoadShape.s npts=4 minterval=15 mult=[1 2 3 4]
        New LoadShape.t npts=4 hour=[0.5 1 1.5 2] mult=[1 2 3 4]
        New Load.s bus1=a daily=s
        New Load.t bus1=a daily=t
        New LoadShape.mapped npts=3 interval=1 memorymapping=yes mult=(dblfile=shape.dbl)
        New Load.mapped bus1=a daily=mapped
        New PVSystem.roof bus1=a daily=s"""
    record = read_network(circuit(tmp_path, text)).meta["import"]
    points = {"start": None, "p": [1, 2, 3, 4], "q": [1, 2, 3, 4]}
    assert record["load_shapes"] == {"s": {"step_minutes": 15, **points}, "t": {"step_minutes": 30, **points}}
    assert any("shapes of units" in note and "pvsystem.roof" in note for note in record["notes"])
    assert any("MemoryMapping" in note and "'mapped'" in note for note in record["notes"])


def test_hours_that_fall_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"loadshape\.s .* hours do not rise"):
        read_network(circuit(tmp_path, "New LoadShape.s npts=2 hour=[2 1] mult=[1 2]\nNew Load.s bus1=a daily=s"))


@pytest.fixture
def net():
    pp = pytest.importorskip("pandapower", reason="needs the pandapower extra")
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    for name, profile in (("home", "H0"), ("shop", "G1"), ("pump", None)):
        pp.create_load(net, 0, 0.004, 0.001, name=name, profile=profile)
    # The clocks go forward.
    times = ["27.03.2016 01:30", "27.03.2016 01:45", "27.03.2016 03:00", "27.03.2016 03:15"]
    columns = {"time": times, "H0_pload": [0.1, 0.2, 0.3, 1.0], "H0_qload": [0.0, 0.5, -0.1, 1.0], "L0_pload": 1.0}
    net["profiles"] = {"load": pd.DataFrame(columns), "renewables": pd.DataFrame({"time": times, "PV1": 0.0})}
    return net


def test_simbench_profiles_survive_json_and_netcdf(net, tmp_path):
    pytest.importorskip("pandapower").to_json(net, str(tmp_path / "net.json"))
    read_network(tmp_path / "net.json").export_to_netcdf(tmp_path / "net.nc")
    n = read_network(tmp_path / "net.nc")
    assert list(n.loads.profile) == ["H0", "", ""]
    assert n.meta["import"]["load_shapes"] == {
        "H0": {"step_minutes": 15, "start": "2016-03-27T01:30:00", "p": [0.1, 0.2, 0.3, 1], "q": [0, 0.5, -0.1, 1]}
    }
    assert all(name in " ".join(n.meta["import"]["notes"]) for name in ("'shop'", "'renewables'"))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("time", "soon", "unreadable"), ("time", "27.03.2016 01:50", "uneven"), ("H0_pload", np.nan, "has gaps")],
)
def test_damaged_profiles_are_refused(net, column, value, message):
    net.profiles["load"].loc[2, column] = value
    with pytest.raises(InputError, match=message):
        read_network(net)
