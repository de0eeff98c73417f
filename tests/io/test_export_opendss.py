"""Planned units as an OpenDSS script, redirected from the circuit and solved."""

import numpy as np
import pytest

from pypsa_mgplan.convert import convert
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.networks import read_network
from pypsa_mgplan.io.opendss.write import to_opendss

opendss = pytest.importorskip("opendssdirect", reason="needs the opendss extra")

CIRCUIT = """\
New Circuit.mixed basekv=12.47 bus1=Three
New Line.two phases=2 bus1=three.3.1 bus2=two.3.1
New Line.one phases=1 bus1=two.3 bus2=one.3
New Transformer.delta buses=[three delta] conns=[delta delta] kvs=[12.47 4.8] kvas=[5000 5000]
New Line.pair phases=2 bus1=delta.2.3 bus2=pair.2.3
New Transformer.pole phases=1 windings=3 buses=[one.3 split.1.0 split.0.2] kvs=[7.2 .12 .12] kvas=[99 99 99]
~ xhl=2 xht=2 xlt=1.4
New Line.odd bus1=three bus2="Main St!"
New Load.home phases=2 bus1=split kv=0.208 kw=10
Set voltagebases=[12.47 4.8 0.208]
CalcVoltageBases
"""
NODES = {"three": {1, 2, 3}, "two": {1, 3}, "one": {3}, "delta": {1, 2, 3}, "pair": {2, 3}, "split": {1, 2}}


@pytest.fixture
def planned(tmp_path):
    (tmp_path / "master.dss").write_text(CIRCUIT)
    n = read_network(tmp_path / "master.dss")
    for bus in NODES:
        n.add("Generator", [f"diesel {bus}", f"pv {bus}"], bus=bus, carrier=["diesel", "pv"], p_nom=0.01, planned=True)
        n.add("StorageUnit", f"battery {bus}", bus=bus, p_nom=0.01, max_hours=4, min_soc=0.2, planned=True)
    return n


def solved(script, circuit=CIRCUIT):
    opendss.Basic.AllowChangeDir(False)
    dss = opendss.NewContext()
    dss.Text.Commands(circuit + script + "\nsolve")
    assert dss.Solution.Converged()
    return dss


def test_each_unit_delivers_its_rating_on_the_phases_of_its_bus(planned, tmp_path):
    planned.export_to_netcdf(tmp_path / "network.nc")
    convert(str(tmp_path / "network.nc"), tmp_path / "units.dss")
    dss = solved(f'redirect "{tmp_path / "units.dss"}"\nbatchedit storage..* state=discharging')
    assert dss.Circuit.NumNodes() == solved("").Circuit.NumNodes()
    for bus, nodes in NODES.items():
        for element in ("generator.mgplan_diesel", "pvsystem.mgplan_pv", "storage.mgplan_battery"):
            dss.Circuit.SetActiveElement(f"{element}_{bus}")
            assert set(dss.CktElement.NodeOrder()) - {0} == nodes
            # At a wrong kV, OpenDSS would make the unit an impedance, with another power.
            assert np.sum(dss.CktElement.Powers()[::2]) == pytest.approx(-10, rel=1e-3)
    assert float(dss.Properties.Value("kWhrated")) == pytest.approx(50)


def test_names_stay_harmless_and_distinct(planned):
    names = ["a.b\nclear", "a b!clear", "A=B//clear", "a b_clear"]
    planned.add("Generator", names, bus="main st!", p_nom=0.01, planned=True)
    planned.add("Generator", "existing", bus="three", p_nom=0.01)
    dss = solved(to_opendss(planned))
    assert dss.Generators.Count() == len(NODES) + len(names)
    assert dss.Circuit.AllBusNames() == solved("").Circuit.AllBusNames()


@pytest.mark.parametrize(("target", "message"), [("units.dss", "no planned unit"), ("out.csv", "ends in .nc")])
def test_convert_refuses_what_it_cannot_write(tmp_path, target, message):
    with pytest.raises(InputError, match=message):
        convert("ieee33", tmp_path / target)
    assert not list(tmp_path.iterdir())


def given(dss, label):
    dss.Circuit.SetActiveElement(label)
    return -np.reshape(dss.CktElement.Powers(), (-1, 2)).sum(axis=0)


@pytest.mark.parametrize("pu", [0.8, 1.0, 1.15])
def test_each_unit_gives_what_is_asked_of_it_at_any_voltage(planned, pu):
    planned.generators["kvar_per_kw"] = planned.storage_units["kvar_per_kw"] = 0.5
    dss = solved(f"{to_opendss(planned)}\nvsource.source.pu={pu}\nset tolerance=1e-7 maxiterations=50")
    for kw, kvar in [(10, 5), (0.2, -5), (0, 3), (-10, -5), (0, 0), (-4, 2), (7, 0)]:
        asked = {"generator.mgplan_diesel": abs(kw), "pvsystem.mgplan_pv": abs(kw), "storage.mgplan_battery": kw}
        asked = {f"{element}_{bus}": power for element, power in asked.items() for bus in NODES}
        for label, power in asked.items():
            real = f"irradiance={power / 10}" if label.startswith("pv") else f"kW={power}"
            dss.Text.Command(f"edit {label} {real} kvar={kvar}")
        dss.Solution.Solve()
        for label, power in asked.items():
            assert given(dss, label) == pytest.approx([power, kvar], abs=0.01), label


def test_a_unit_behind_a_regulator_bank_reaches_the_bus_of_each_phase(tmp_path):
    bank = "New Circuit.bank basekv=12.47 bus1=b\nNew Load.c bus1=c kv=12.47 kw=500\n" + "".join(
        f"New Transformer.r{i} phases=1 buses=[b.{i} r{i}.{i}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1\n"
        f"New Line.o{i} phases=1 bus1=r{i}.{i} bus2=c.{i} length=0.01\n"
        for i in (1, 2, 3)
    )
    (tmp_path / "bank.dss").write_text(bank)
    n = read_network(tmp_path / "bank.dss")
    n.add("Generator", "chp", bus="r1", p_nom=0.3, planned=True)
    dss = solved(to_opendss(n), bank)
    assert given(dss, "generator.mgplan_chp")[0] == pytest.approx(300, rel=1e-3)
    for i in (1, 2, 3):
        dss.Circuit.SetActiveElement(f"transformer.r{i}")
        assert dss.CktElement.Powers()[0] == pytest.approx(200 / 3, rel=0.01)


def test_a_unit_of_an_earlier_plan_keeps_its_name(tmp_path):
    circuit = CIRCUIT + "New Generator.mgplan_diesel bus1=three kv=12.47 kw=5 pf=1\n"
    (tmp_path / "master.dss").write_text(circuit)
    n = read_network(tmp_path / "master.dss")
    n.add("Generator", "diesel", bus="three", p_nom=0.01, planned=True)
    dss = solved(to_opendss(n), circuit)
    assert {unit.Name(): unit.kW() for unit in dss.Generators} == {"mgplan_diesel": 5, "mgplan_diesel_": 10}
