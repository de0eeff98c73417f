"""Each property of an OpenDSS circuit is honoured, has no effect, or is reported. OpenDSS is the reference."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from circuits import grid_mva, network, opendss, plain

import pypsa_mgplan as mg
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.grid.feeder import Feeder
from pypsa_mgplan.grid.units import unit_table
from pypsa_mgplan.io.opendss.coverage import COVERAGE, DATA_CLASSES, METERS, OPTIONS, UNMODELLED_CLASSES
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.requirements.catalogue import problem_of

LOAD = "New Load.l bus1=m kv=12.47 pf=1 kw=450\n"
DIESEL = {"diesel": {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.4, "buses": ["m"]}}


def drawn_kw(dss, label):
    dss.Circuit.SetActiveElement(label)
    return sum(dss.CktElement.Powers()[::2])


def notes_of(n):
    return " ".join(n.meta["import"]["notes"])


def built(n, folder, **profiles):
    pd.DataFrame(profiles).to_csv(folder / "day.csv", index=False)
    return problem_of(Inputs(Study(profiles="day.csv", technologies={}), folder), n)[0]


def test_every_class_property_and_option_of_this_release_is_classed():
    dss = plain()
    others = {*DATA_CLASSES.split(), *UNMODELLED_CLASSES.split(), *METERS}
    assert set(map(str.lower, dss.Basic.Classes())) - others == set(COVERAGE)
    for kind, coverage in COVERAGE.items():
        with suppress(opendss.DSSException):  # a control objects to having nothing to act on
            dss.Text.Command(f"new {kind}.blank")
        dss.Circuit.SetActiveElement(f"{kind}.blank")
        assert dss.CktElement.Name().lower() == f"{kind}.blank"
        assert set(map(str.lower, dss.CktElement.AllPropertyNames())) - coverage.classed == set(), kind
    options = {dss.Executive.Option(i + 1).lower() for i in range(dss.Executive.NumOptions())}
    assert options - OPTIONS.classed == set()


def test_what_is_not_honoured_is_named_where_it_differs_from_its_default(tmp_path, monkeypatch):
    known = COVERAGE["load"]
    monkeypatch.setitem(COVERAGE, "load", replace(known, no_effect=known.no_effect.replace("numcust", "")))
    units = "New Storage.s bus1=m kv=12.47 %IdlingkW={}\nNew PVSystem.p bus1=m kv=12.47 temperature={}\n"
    assert "is not used" not in notes_of(network(tmp_path, LOAD, "~ numcust=1\n", units.format(1, 25)))
    notes = notes_of(network(tmp_path, LOAD, "~ numcust=7\n", units.format(3, 60), "Set genmult=0.5\n"))
    for words in (
        "NumCust of 'load.l' is not used: this version does not know it",
        "%IdlingkW of 'storage.s'",
        "Temperature of 'pvsystem.p'",
        "option genmult",
    ):
        assert words in notes


@pytest.mark.parametrize("ratings", ["pmpp=140 kva=100", "pmpp=140 kva=200 %pmpp=60", "pmpp=80 kva=100"])
def test_pv_follows_the_sun_up_to_its_inverter(tmp_path, ratings):
    pv, sun = f"New PVSystem.roof bus1=m kv=12.47 {ratings}\n", [0.3, 0.5, 0.8, 1.0]
    n = built(network(tmp_path, LOAD, pv), tmp_path, load=1, pv=sun).network
    expected = [-drawn_kw(plain(pv, f"~ irradiance={share}\n"), "pvsystem.roof") for share in sun]
    assert list(1e3 * n.generators.p_nom.roof * n.generators_t.p_max_pu.roof) == pytest.approx(expected, rel=1e-4)


def test_storage_of_any_ratings_gives_what_its_inverter_can(tmp_path):
    storage = [
        f"New Storage.s{k} bus1=m kv=12.47 kwrated={kw} kva={kva} %kwrated={percent} kwhrated=400 state=discharging\n"
        for k, (kw, kva, percent) in enumerate(np.random.default_rng(0).integers(20, 101, (20, 3)))
    ]
    units, dss = network(tmp_path, *storage).storage_units, plain(*storage)
    assert list(1e3 * units.p_nom) == pytest.approx([-drawn_kw(dss, f"storage.{name}") for name in units.index], 1e-4)
    assert list(units.p_nom * units.max_hours) == pytest.approx([0.32] * 20)


def test_an_island_counts_an_inverter_at_its_kva_and_no_unknown_generator(tmp_path):
    units = "New Storage.s bus1=m kv=12.47 kwrated=500 kva=250 kwhrated=4000\nNew Generator.g bus1=m kv=12.47 kw=90\n"
    (tmp_path / "day.csv").write_text("load\n1\n1\n")
    keys = {"profiles": str(tmp_path / "day.csv"), "islanding": {"critical_buses": ["m"]}}
    result = mg.plan(network(tmp_path, LOAD, units), technologies=DIESEL, **keys)
    assert result.passed and result.assets.kw.sum() == pytest.approx(200, abs=0.1)
    assert "put its fuel in its name" in " ".join(result.summary["notes"])


@pytest.mark.parametrize(
    ("generator", "firm_kw", "kvar"),
    [
        ("g kw=90", 0, 0),
        ("g_diesel kw=90", 90, 67.5),
        ("diesel kw=0 kva=500 pf=0.8", 400, 300),
        ("diesel kw=100 kva=60", 60, 0),
        ("diesel kw=120 kva=130", 120, 50),
        ("diesel kw=100 maxkvar=20", 100, 20),
        ("g kw=100 usefuel=yes fuelkwh=1000", 100, 75),
    ],
)
def test_what_a_generator_gives_an_island(tmp_path, generator, firm_kw, kvar):
    n = network(tmp_path, f"New Generator.{generator} bus1=m kv=12.47\n")
    unit = unit_table(n, without=["grid"]).iloc[0]
    assert list(1e3 * unit.p_nom * unit[["island_credit", "kvar_per_kw"]]) == pytest.approx([firm_kw, kvar])
    assert unit.grid_forming == (firm_kw > 0)
    assert n.generators.fuel_hours.iloc[-1] == (8 if "usefuel" in generator else np.inf)


def test_a_generator_that_draws_power_is_a_load(tmp_path):
    n = network(tmp_path, "New Generator.pump bus1=m kv=12.47 kw=-100 pf=1\n")
    assert list(n.generators.index) == ["grid"] and list(n.loads.p_set) == pytest.approx([0.1], rel=1e-4)


@pytest.mark.parametrize(
    ("branch", "kv"),
    [
        ("Transformer.x buses=[m c] kvs=[12.47 4.8] kvas=[1000 1000] normhkva=1600", 4.8),
        ("Transformer.x buses=[m c] kvs=[12.47 4.8] kvas=[1000 1000] normhkva=700", 4.8),
        ("Reactor.x bus1=m bus2=c x=1 normamps=77", 12.47),
    ],
)
def test_a_branch_has_its_normal_rating(tmp_path, branch, kv):
    parts = f"New {branch}\nNew Load.c bus1=c kv={kv} kw=300\n"
    feeder, dss = Feeder.of(network(tmp_path, parts)), plain(parts)
    dss.Circuit.SetActiveElement(branch.split()[0])
    assert feeder.rating[feeder.names == "x"] == pytest.approx(3**0.5 * 12.47e-3 * dss.CktElement.NormalAmps())


def test_the_circuits_voltage_limits_are_kept(tmp_path):
    buses = network(tmp_path, LOAD, "Set normvminpu=0.92\n").buses
    assert (set(buses.v_mag_pu_min), set(buses.v_mag_pu_max)) == ({0.92}, {np.inf})


@pytest.mark.parametrize(
    "text",
    [
        "Set %growth=5 year=11",
        "New GrowthShape.g npts=2 year=[1 3] mult=[1.1 1.2]\nLoad.l.growth=g\nSet year=5 loadmult=0.5",
        "var @p=(40 2 *)\nEdit Load.l kw=@p",
        "var @p=40\nEdit Load.l kw=(@p 3 *)",
        "Edit Vsource.source frequency=50 basefreq=50\nSet frequency=50",
    ],
)
def test_a_load_is_as_large_as_in_opendss(tmp_path, text):
    n = network(tmp_path, LOAD, text, "\n")
    assert 1e3 * n.loads.p_set.l == pytest.approx(drawn_kw(plain(LOAD, text, "\n"), "load.l"), rel=1e-4)
    assert n.meta["import"]["max_voltage_error_pu"] < 1e-3


def test_a_grown_load_does_not_grow_again_in_the_replay(tmp_path):
    parts = LOAD, "Set %growth=10 year=21\n"  # once, the voltage holds; twice, it collapses
    (tmp_path / "day.csv").write_text("load\n1\n1\n")
    summary = mg.plan(network(tmp_path, *parts), profiles=str(tmp_path / "day.csv"), technologies={}).summary
    assert summary["checks"]["opendss"]["passed"]
    assert summary["capacity_kw"]["grid"] == pytest.approx(1e3 * grid_mva(plain(*parts)).real, rel=5e-3)


@pytest.mark.parametrize(
    "values", ['mult="file=s.csv"', "mult='file = s.csv'", "csv=s.csv", "mult=(file=s.csv, col=1)"]
)
def test_a_load_keeps_the_peak_of_its_shape_under_another_profile(tmp_path, values):
    (tmp_path / "s.csv").write_text("10\n40\n20\n")
    shaped = f"New Loadshape.s npts=3 interval=1 {values}\nNew Load.l bus1=m kv=12.47 kw=1 daily=s\n"
    assert list(built(network(tmp_path, shaped), tmp_path, load=[1, 0.5]).total_load) == pytest.approx([0.04, 0.02])
