"""PyPSA's netCDF files and CSV folders."""

import pandas as pd
import pypsa
import pytest
import xarray as xr

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.networks import read_network

TABLES = {
    "buses": "name,v_nom\n1,11\n007,11\n1.0,11\nNA,11\n",
    "lines": "name,bus0,bus1,r,x,active\na,1,007,0.5,0.25,\nb,007,1.0,0.5,0.25,true\nc,1.0,NA,0.5,0.25,FALSE\n",
    "loads": "name,bus,p_set\n01,007,0.5\nMill,1.0,0.25\n",
}


def folder(path, **changes):
    for name, text in (TABLES | changes).items():
        if text is not None:
            (path / f"{name}.csv").write_text(text, encoding="utf-8")
    return path


def test_names_stay_as_written(tmp_path):
    n = read_network(folder(tmp_path))
    assert list(n.buses.index) == ["1", "007", "1.0", "NA"]
    assert list(n.lines.bus1) == ["007", "1.0", "NA"]
    assert n.loads.bus.to_dict() == {"01": "007", "Mill": "1.0"}
    assert list(n.lines.active) == [True, True, False]


def test_a_spreadsheets_table_reads_the_same(tmp_path):
    n = read_network(folder(tmp_path, loads="\ufeffName;Bus;P_set\r\n01;007;0,5\r\n;;\r\n"))
    assert n.loads.p_set.to_dict() == {"01": 0.5}


def test_an_unknown_column_is_named(tmp_path):
    n = read_network(folder(tmp_path, loads="name,bus,p_set,owner\na,1,1,Ann\n"))
    assert "'owner'" in n.meta["import"]["notes"][0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": None}, "no buses.csv"),
        ({"buses": ""}, "buses.csv: the file is empty"),
        ({"buses": "name,v_nom\n1,11\n1,11\n"}, "line 3: the name '1' is given twice"),
        ({"buses": "a,11\nb,11\n"}, "no header was found"),
        ({"buses": "name,v_nom\n1,0\n"}, "line 2, column 'v_nom'.*above 0"),
        ({"loads": "name,bus,p_set\na,7,1\n"}, "loads.csv, line 2, column 'bus': there is no bus '7'"),
        ({"loads": "name,bus,p_set\na,1,1 MW\n"}, "line 2, column 'p_set': '1 MW' is not a number"),
        ({"loads": "name,bus,pset\na,1,1\n"}, "Did you mean 'p_set'"),
        ({"loads": "name,bus,p_set_kw\na,1,1\n"}, "Did you mean 'p_set'"),
        ({"loads": "bus,p_set\n1,1\n"}, "Put a column 'name'"),
        ({"loads": "name,p_set\na,1\n"}, "no column 'bus'"),
        ({"loads": "name,bus,p_set\n#1,1,1\n"}, "line 2: '#'"),
        ({"loads": None, "load": TABLES["loads"]}, "Rename it to loads.csv"),
        ({"lines": "name,bus0,bus1,r,x\na,1,007,,1\n"}, "column 'r': the cell is empty"),
        ({"lines": "name,bus0,bus1,r,x,active\na,1,007,1,1,open\n"}, "true or false"),
        ({"lines": "name,bus0,bus1,type\na,1,007,copper\n"}, "no standard type 'copper'"),
        ({"loads-p_set": "t,Mil\n0,1\n1,2\n"}, "no load 'mil'"),
        ({"loads-p_set": "t,Mill\n0,1\n1,\n"}, "line 3.*empty"),
        ({"snapshots": "snapshot\n0\n1\n2\n", "loads-p_set": "t,Mill\n0,1\n1,2\n"}, "2 rows for 3 snapshots"),
    ],
)
def test_a_bad_folder_is_refused_by_place(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_network(folder(tmp_path, **changes))


@pytest.mark.parametrize("target", ["folder", "n.nc"])
def test_what_pypsa_exports_comes_back(tmp_path, target):
    n = read_network("ieee33")
    n.set_snapshots(pd.date_range("2024-01-01", periods=3, freq="h"))
    n.snapshot_weightings["objective"] = 2.0
    n.add("Load", "Mill", bus="7", p_set=[0.1, 0.2, 0.3])
    n.add("StorageUnit", "battery", bus="7", p_nom=1, p_set=0.0, cyclic_state_of_charge=True)
    n.pf()
    (n.export_to_netcdf if target == "n.nc" else n.export_to_csv_folder)(tmp_path / target)
    back = read_network(tmp_path / target)
    assert back.meta == n.meta
    assert list(back.snapshots) == list(n.snapshots)
    assert list(back.snapshot_weightings.objective) == [2, 2, 2]
    assert list(back.loads_t.p_set["Mill"]) == [0.1, 0.2, 0.3]
    assert back.storage_units.cyclic_state_of_charge["battery"]
    for column in ("bus0", "r", "active", "switchable"):
        assert list(back.lines[column]) == list(n.lines[column])


@pytest.mark.parametrize("content", [b"", b"name,v_nom\n", b"\x89HDF\r\n\x1a\n" + bytes(99)])
def test_a_damaged_netcdf_file_is_refused(tmp_path, content):
    (tmp_path / "n.nc").write_bytes(content)
    with pytest.raises(InputError, match=r"n\.nc: .*export_to_netcdf"):
        read_network(tmp_path / "n.nc")


def test_other_netcdf_data_is_refused(tmp_path):
    xr.Dataset({"wind": ("time", [1.0])}).to_netcdf(tmp_path / "n.nc")
    with pytest.raises(InputError, match="export_to_netcdf"):
        read_network(tmp_path / "n.nc")


def test_a_netcdf_load_at_an_unknown_bus_is_refused(tmp_path):
    n = pypsa.Network()
    n.add("Bus", "north")
    n.add("Load", "mill", bus="nort")
    n.export_to_netcdf(tmp_path / "n.nc")
    with pytest.raises(InputError, match=r"load 'mill': there is no bus 'nort'\. Did you mean 'north'"):
        read_network(tmp_path / "n.nc")
