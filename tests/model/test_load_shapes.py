"""Which profile each load follows: the network's shapes, the study's groups, and large feeders' shared profiles."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from conftest import chain, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.config.examples import YEAR
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.convert import convert
from pypsa_mgplan.grid.attributes import series
from pypsa_mgplan.model.build import build
from pypsa_mgplan.model.inputs import Inputs

HOURS = np.arange(24.0)
BUNDLED = pd.read_csv(YEAR).load.pipe(lambda load: load / load.max()).to_numpy()


def shape(p, step_minutes=60, start=None, q=None):
    return {"step_minutes": step_minutes, "start": start, "p": list(p), "q": list(p if q is None else q)}


def feeder(shapes, followed, fixed=(), buses=2):
    """Loads of 1 kW and 0.5 kvar, each with the shape that `followed` gives for its name."""
    n = pypsa.Network()
    names = [f"b{k}" for k in range(buses)]
    n.add("Bus", names, v_nom=11.0)
    n.add("Line", names[1:], bus0="b0", bus1=names[1:], r=0.1, x=0.1, s_nom=5.0)
    n.add("Load", list(followed), bus="b1", p_set=1e-3, q_set=5e-4, profile=list(followed.values()))
    n.meta["import"] = {"notes": [], "load_shapes": shapes, "fixed_loads": list(fixed)}
    return n


def sun(start, steps, step="h", **columns):
    return {"time": pd.date_range(start, periods=steps, freq=step), "pv": 0.0, **columns}


@pytest.fixture
def built(write):
    """The network as it is planned on, and the notes."""

    def built(n, **keys):
        path = write(**{"power_flow": "none", "typical_days": "all"} | keys)
        inputs = Inputs(load_study(path, {}), path.parent)
        return build(inputs, n)[0].network, " ".join(inputs.notes)

    return built


def kw(n, load, name="p_set"):
    return 1e3 * series(n, "Load", name)[load].to_numpy()


def test_without_profiles_loads_follow_their_shapes_or_the_bundled_year(built):
    shapes = {"load": shape(HOURS, q=np.ones(24)), "flat": shape([0.7])}
    source = feeder(shapes, {"home": "load", "bare": "", "stub": "flat", "pump": "load"}, fixed=["pump"])
    n, notes = built(source)
    assert kw(n, "home") == pytest.approx(np.tile(HOURS, 365))
    assert kw(n, "home", "q_set") == pytest.approx(0.5)
    assert kw(n, "bare") == pytest.approx(BUNDLED) and kw(n, "stub") == pytest.approx(BUNDLED)
    assert kw(n, "pump") == pytest.approx(1)
    for words in ("'load', repeated every day", "'flat' never varies", "'pump' is fixed", "'stub' has no shape"):
        assert words in notes
    assert "load_shapes" not in n.meta["import"] and "load_shapes" in source.meta["import"]
    assert "p_pu" not in n.loads_t and (n.loads.profile == "").all()


def test_placeholder_shapes_leave_every_load_to_the_bundled_year(built):
    n, _ = built(feeder({"flat": shape([1])}, {"home": "flat", "pump": ""}, fixed=["pump"]))
    assert kw(n, "home") == pytest.approx(BUNDLED) and kw(n, "pump") == pytest.approx(BUNDLED)


def test_the_studys_load_overrules_every_shape(built):
    source = feeder({"day": shape(HOURS / 24)}, {"home": "day", "pump": ""}, fixed=["pump"])
    n, notes = built(source, profiles={"load": [2, 4]})
    assert kw(n, "home") == pytest.approx([0.5, 1]) and kw(n, "pump") == pytest.approx([0.5, 1])
    assert "overrules the network's load shape 'day'" in notes


@pytest.mark.parametrize(
    ("given", "profiles", "expected"),
    [
        (shape(np.arange(96), 15), sun("2021-03-03 05:00", 2), [21.5, 25.5]),
        (shape(HOURS), sun("2021-03-03 23:00", 4, "30min"), [23, 23, 0, 0]),
        (shape(np.arange(16), 90), sun("2021-03-03", 3), [0, 0.5, 1]),
        (shape(np.arange(7), 1440), sun("2021-03-07 23:00", 2), [6, 0]),  # from a Sunday to a Monday
        (shape(np.arange(7), 1440, "2016-01-01"), sun("2021-03-04 23:00", 2), [6, 0]),  # both reach a Friday
        (shape(np.arange(8760)), sun("2021-12-31 23:00", 3), [8759, 0, 1]),
        (shape(np.arange(366), 1440, "2016-01-01"), sun("2021-02-28 23:00", 2), [58, 60]),
        (shape(np.arange(365), 1440, "2015-01-01"), sun("2024-02-29 23:00", 2), [58, 59]),
        (shape(np.arange(365), 1440, "2017-07-01"), sun("2021-06-30 23:00", 2), [364, 0]),
    ],
)
def test_a_shape_meets_the_studys_steps(built, given, profiles, expected):
    n, notes = built(feeder({"s": given}, {"home": "s", "bare": ""}), profiles=profiles)
    assert kw(n, "home") == pytest.approx(expected)
    assert kw(n, "bare") == pytest.approx(1) and "load 'bare' is constant" in notes


@pytest.mark.parametrize(
    ("given", "words"),
    [(shape(np.arange(31), 1440, "2016-01-01"), "nothing for 1 February"), (shape([1, 2], 0), "is damaged")],
)
def test_a_shape_that_cannot_be_followed_is_refused(built, given, words):
    with pytest.raises(mg.InputError, match=words):
        built(feeder({"s": given}, {"home": "s"}))


def test_overruled_shapes_keep_the_peak_of_their_sum(built):
    source = feeder({"early": shape([30, 10]), "late": shape([0, 10])}, {"home": "early", "shop": "late"})
    n, notes = built(source, profiles={"load": [2, 4]})
    assert kw(n, "home") + kw(n, "shop") == pytest.approx([15, 30]) and "30 kW in all" in notes


def test_groups_overrule_the_load_profile_and_the_shapes(built):
    source = feeder(
        {"day": shape((HOURS + 1) / 100), "com": shape([1])}, {"h[1]": "day", "h2": "day", "s": "com", "x": ""}
    )
    profiles = {"homes": [30, 60], "shops": [8, 2]}
    groups = {"homes": "H[1*", "shops": ["com"]}
    n, _ = built(source, profiles=profiles | {"load": [1, 4]}, load_profiles=groups)
    assert np.transpose(1e3 * n.loads_t.p_set.to_numpy()) == pytest.approx(
        np.array([[0.5, 1], [0.25, 1], [1, 0.25], [0.25, 1]])
    )
    n, _ = built(source, profiles=profiles, load_profiles=groups)
    assert np.transpose(1e3 * n.loads_t.p_set.to_numpy()) == pytest.approx(
        np.array([[0.5, 1], [0.01, 0.02], [1, 0.25], [1, 1]])
    )


def test_a_group_by_bus_needs_no_load_profile_and_replaces_a_series_at_its_peak(built):
    source = feeder({}, {"a": "", "b": ""})
    keys = {"profiles": {"homes": [30, 60]}, "load_profiles": {"homes": "b1"}}
    assert kw(built(source, peak_load_kw=10, **keys)[0], "a") == pytest.approx([2.5, 5])
    source.set_snapshots(range(2))
    source.loads_t.p_set["a"] = [0.008, 0.002]
    n, notes = built(source, **keys)
    assert kw(n, "a") == pytest.approx([4, 8]) and "replaces the series of load 'a'" in notes


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ({"homes": "hous"}, "load_profiles.homes: 'hous' matches no load.* Did you mean 'house'"),
        ({"homes": "*", "shops": "shop"}, "load 'shop' is under both 'homes' and 'shops'"),
        ({"homes": "house"}, "'load'"),
        ({"farms": "*"}, "'farms'"),
        ({"homes": []}, "the list is empty"),
    ],
)
def test_wrong_groups_are_refused(built, groups, words):
    with pytest.raises(mg.InputError, match=words):
        built(feeder({}, {"house": "", "shop": ""}), profiles={"homes": [1, 2], "shops": [2, 1]}, load_profiles=groups)


@pytest.fixture
def large(built):
    source = feeder({"home": shape(HOURS)}, {"home": "home", "flat": "home", "pump": ""}, fixed=["pump"], buses=501)
    return built(source, peak_load_kw=94)[0]


def test_a_large_feeder_keeps_its_loads_compact_and_can_be_planned_again(large, built, tmp_path):
    assert large.loads_t.p_set.empty and list(large.loads_t.p_pu) == ["home", "constant"]
    large.remove("Generator", large.generators.index)
    large.remove("StorageUnit", large.storage_units.index)
    large.loads.loc["home", "active"] = False  # which is also the name of a profile
    large.export_to_netcdf(tmp_path / "large.nc")
    for keys in ({}, {"profiles": {"load": np.arange(8760) + 1}}):
        again, _ = built(mg.read_network(tmp_path / "large.nc"), **keys)
        assert again.loads_t.p_set.empty
        assert kw(again, "flat") == pytest.approx(2 * np.tile(HOURS, 365))
        assert kw(again, "pump", "q_set") == pytest.approx(1)


def test_compact_loads_are_exported_at_their_peak(large, tmp_path):
    large.export_to_netcdf(tmp_path / "large.nc")
    assert "Peak load: 94.0 kW, 47.0 kvar." in convert(str(tmp_path / "large.nc"), tmp_path / "again.nc")
    pytest.importorskip("pandapower")
    assert 1e3 * mg.to_pandapower(large).load.p_mw.to_numpy() == pytest.approx([46, 46, 2])
    assert 1e3 * mg.to_pandapower(large, large.snapshots[3]).load.q_mvar.to_numpy() == pytest.approx([3, 3, 1])


def test_an_opendss_circuits_loads_draw_what_its_own_yearly_solve_gives(built, tmp_path):
    dss = pytest.importorskip("opendssdirect").NewContext()
    random = np.random.default_rng(0)
    day, kvar, year = (" ".join(f"{value:.3f}" for value in random.uniform(0.2, 1, size)) for size in (24, 24, 8760))
    circuit = f"""
        New Circuit.shapes basekv=12.47 bus1=sub
        New Line.trunk bus1=sub bus2=m length=0.1 units=km
        New Loadshape.day npts=24 interval=1 mult=({day}) qmult=({kvar})
        New Loadshape.year npts=8760 interval=1 mult=({year})
        New Load.home bus1=m kV=12.47 kW=100 kvar=30 daily=day
        New Load.shop bus1=m kV=12.47 kW=200 kvar=90 daily=day yearly=year
        New Load.pump bus1=m kV=12.47 kW=50 kvar=20 yearly=year status=fixed
        Set VoltageBases=[12.47]
        CalcVoltageBases
    """
    (tmp_path / "shapes.dss").write_text(circuit)
    n, _ = built(mg.read_network(tmp_path / "shapes.dss"))
    drawn = 1e3 * (n.loads_t.p_set + 1j * n.loads_t.q_set)
    dss.Commands(circuit + "Set Mode=yearly Number=1 StepSize=1h")
    for step in (0, 1, 23, 24, 1_500, 8_759):  # the fifth is past the leap day of the bundled year
        dss.Commands(f"Set Hour={step}\nSolve")
        for name in drawn:
            dss.Loads.Name(name)
            assert drawn[name].iloc[step] == pytest.approx(complex(*dss.CktElement.TotalPowers()), rel=1e-3)


def test_a_groups_profile_is_its_own_column_and_never_the_loads(write):
    table, network = {"load": [1, 1], "day": [0.2, 1]}, chain([0, 100], r=0.01)
    problem, _ = problem_of(write(table, network, load_profiles={"day": ["1"]}, technologies={}))
    assert problem.total_load == pytest.approx([0.02, 0.1])
    with pytest.raises(mg.InputError, match="no column 'shop'"):
        problem_of(write(table, network, load_profiles={"shop": ["1"]}, technologies={}))
