"""Each attribute of a PyPSA network is honoured, has no effect, or is reported. Plain PyPSA is the reference."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_mgplan as mg
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.errors import Caveat
from pypsa_mgplan.model import pypsa_coverage
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.pypsa_coverage import COVERAGE, PASSIVE_COMPONENTS, REFUSED_COMPONENTS, input_defaults
from pypsa_mgplan.requirements.catalogue import problem_of

GRID = {"buy_per_kwh": 0.2}
SUN = [0, 0.6, 0.9, 0]
needs_curves = pytest.mark.skipif(
    "maintainable" not in pypsa.Network().generators, reason="needs the cost curves and maintenance of PyPSA 1.3"
)


def site(days=365.0, **generators):
    """100 kW over a day of four steps, with a grid at 0.2 per kWh."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-06-01", periods=4, freq="6h"))
    n.snapshot_weightings = n.snapshot_weightings.assign(objective=6.0 * days, generators=6.0 * days, stores=6.0)
    n.add("Bus", "a")
    n.add("Load", "load", bus="a", p_set=[0.1] * 4)
    n.add("Generator", "grid", bus="a", carrier="grid", p_nom=1, marginal_cost=200)
    for name, settings in generators.items():
        n.add("Generator", name, **{"bus": "a"} | settings)
    return n


def feeder(**limits):
    """The load at bus c lowers b to 0.98 pu, and c to 0.96 pu."""
    n = site()
    n.add("Bus", ["b", "c"], **limits)
    n.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], r=0.195, x=0.001, s_nom=1)
    n.loads["bus"] = "c"
    return n


def optimum(n, constant=False):
    n = n.copy()
    assert n.optimize(include_objective_constant=constant, log_to_console=False)[1] == "optimal"
    return n


def planned(n, **keys):
    return mg.plan(n, **{"technologies": {}, "grid": GRID} | keys)


def built(n, **keys):
    inputs = Inputs(Study(**{"technologies": {}} | keys), None)
    return problem_of(inputs, n)[0], " ".join(inputs.notes)


def test_every_attribute_of_this_release_is_classed():
    for table in pypsa.Network().components.values():
        if table.name not in (*REFUSED_COMPONENTS, *PASSIVE_COMPONENTS):
            assert set(input_defaults(table).index) - COVERAGE[table.name].classed == set(), table.name


@pytest.mark.parametrize("value", [2.0, [1, 2, 3, 4]])
def test_an_attribute_that_is_not_classed_is_reported(monkeypatch, value):
    known = COVERAGE["Generator"]
    forgotten = replace(known, no_effect=known.no_effect.replace("stand_by_cost", ""))
    monkeypatch.setitem(pypsa_coverage.COVERAGE, "Generator", forgotten)
    assert "stand_by_cost" not in built(site(engine={"p_nom": 1}))[1]
    notes = built(site(engine={"p_nom": 1, "stand_by_cost": value}))[1]
    assert "stand_by_cost of generator 'engine' is not used: this version does not know it" in notes


@pytest.mark.parametrize(("per_day", "kw"), [({"capital_cost": 2e3}, 0), ({"capital_cost": 700, "fom_cost": 800}, 111)])
def test_fixed_costs_are_for_the_hours_of_the_snapshots(per_day, kw):
    n = site(1, pv={"p_nom_extendable": True, "p_max_pu": SUN, **per_day})
    reference, result = optimum(n), planned(n)
    assert result.summary["annual_cost"] == pytest.approx(365 * reference.objective)
    assert result.assets.kw.sum() == pytest.approx(kw, abs=0.2)
    assert "let the objective weightings sum to 8,760" in " ".join(result.summary["notes"])
    n.snapshot_weightings["objective"] *= 365
    assert built(n)[0].network.generators.capital_cost["pv"] == sum(per_day.values())


def test_the_capital_cost_of_a_power_flow_case_is_annual():
    n = mg.read_network("ieee33")
    n.add("Generator", "diesel", bus="18", p_nom_extendable=True, capital_cost=5e4)
    assert built(n, power_flow="none")[0].network.generators.capital_cost["diesel"] == 5e4


def burning(efficiency):
    n = site(engine={"carrier": "oil", "p_nom": 0.2, "marginal_cost": 150, "efficiency": efficiency})
    n.add("Carrier", ["oil", "grid"], co2_emissions=[0.27, 0.05])
    return n


def test_carriers_emit_under_a_cap():
    n = burning([0.3] * 4)
    summary = planned(n, emissions={"max_t": 100}).summary
    n.add("GlobalConstraint", "cap", sense="<=", constant=100)
    assert summary["annual_cost"] == pytest.approx(optimum(n).objective)
    assert summary["co2_t"] == pytest.approx(100)


def test_emissions_are_priced_once():
    first = planned(burning(0.3), emissions={"price_per_t": 10})
    assert first.summary["annual_cost"] == pytest.approx(876 * (150 + 10 * 0.9))
    for price in (10, 30):
        again = built(first.network, emissions={"price_per_t": price})[0].network
        assert again.generators.marginal_cost["engine"] == pytest.approx(150 + price * 0.9)


def test_a_varying_efficiency_matters_only_with_emissions():
    n = burning([0.3, 0.3, 0.4, 0.3])
    with pytest.raises(mg.InputError, match="time-varying efficiency of generator 'engine'"):
        built(n)
    n.carriers["co2_emissions"] = 0.0
    assert list(built(n)[0].units["name"]) == ["engine"]


@needs_curves
@pytest.mark.parametrize(
    ("name", "value", "plain"),
    [
        ("capital_cost", {0.0: 0.0, 0.5: 2e5, 1.0: 3e5}, 2e5),
        ("marginal_cost", {0.0: 0.0, 0.5: 300.0, 1.0: 400.0}, 300),
        ("maintainable", True, False),
    ],
)
def test_curves_and_maintenance_are_refused_by_name(name, value, plain):
    size = {"p_nom_extendable": True, "p_nom_max": 1.0} if name == "capital_cost" else {"p_nom": 1.0}
    with pytest.raises(mg.InputError, match=f"{name} of generator 'engine'"):
        built(site(engine={name: value, **size}))
    assert built(site(engine={name: plain, **size}))[0].network.generators[name]["engine"] == plain
    assert built(site(engine={name: value, "active": False, **size}))[0].units.empty


def test_what_stands_is_not_bought_again():
    standing = {"p_nom_extendable": True, "capital_cost": 6e4, "p_nom": 0.05, "p_nom_min": 0.05}
    n = site(engine={"marginal_cost": [100, 100, 120, 100], "fom_cost": 1e3, **standing})
    n.add("StorageUnit", "battery", bus="a", cyclic_state_of_charge=True, **standing)
    reference, result = optimum(n, constant=True), planned(n)
    assert result.summary["annual_cost"] == pytest.approx(reference.objective)
    added = 1e3 * reference.generators.p_nom_opt["engine"] - 50
    assert result.assets[["technology", "kw"]].values.tolist() == [["engine", pytest.approx(added)]]

    n.generators.loc["engine", "p_nom_min"] = 0.0
    problem, notes = built(n)
    assert "To keep it all, set p_nom_min to p_nom" in notes and "engine extension" not in set(problem.units["name"])


@pytest.mark.parametrize(
    "settings",
    [
        {"p_nom": 0.08, "marginal_cost": 100, "p_set": [0.01, np.nan, 0.03, np.nan]},
        {"p_nom_extendable": True, "capital_cost": 1e4, "p_max_pu": 0.5, "p_set": [0.01, 0.02, 0.03, 0.0]},
        {"p_nom_extendable": True, "capital_cost": 1e4, "p_nom_set": 0.03},
    ],
)
@pytest.mark.filterwarnings("ignore:NaN in the constraint RHS")  # from PyPSA 1.2, at a blank set point
def test_orders_are_followed_as_in_pypsa(settings):
    n = site(engine=settings)
    assert planned(n).summary["annual_cost"] == pytest.approx(optimum(n).objective)


def test_orders_to_storage_hold_or_are_refused():
    n = site(pv={"p_nom": 0.3, "p_max_pu": SUN})
    n.add("StorageUnit", "battery", bus="a", p_nom=0.1, max_hours=9, cyclic_state_of_charge=True, p_dispatch_set=0.0)
    assert planned(n).summary["annual_cost"] == pytest.approx(optimum(n).objective)
    with pytest.raises(mg.InputError, match="uncertainty cannot take p_dispatch_set of storage unit 'battery'"):
        built(n, uncertainty={"load": {"band": 0.1}})


def test_a_loads_sign_scales_it():
    n = site()
    n.add("Load", "in kW", bus="a", p_set=[10, 20, 30, 40], sign=-1e-3)
    n.add("Load", "feeding", bus="a", p_set=[0.05] * 4, sign=1)
    assert built(n)[0].total_load == pytest.approx([0.06, 0.07, 0.08, 0.09])


def test_a_static_limit_clips_the_weather(tmp_path):
    n = site(roof={"carrier": "solar", "p_nom": 0.1, "p_max_pu": 0.7})
    n.set_snapshots(n.snapshots[:1])
    n.loads_t.p_set = n.loads_t.p_set.iloc[:, :0]
    n.loads["p_set"] = 0.1
    pd.DataFrame({"load": 1, "pv": SUN}).to_csv(tmp_path / "sun.csv", index=False)
    problem, _ = problem_of(Inputs(Study(technologies={}, profiles="sun.csv"), tmp_path), n)
    assert list(problem.network.generators_t.p_max_pu.roof) == [0, 0.6, 0.7, 0]


def test_what_is_not_honoured_is_named():
    n = feeder()
    n.add("Generator", "engine", bus="b", p_nom=1, p_set=0.02, q_set=[0, 0.01, 0, 0], marginal_cost=300)
    n.add("StorageUnit", "battery", bus="b", p_nom=1, state_of_charge_initial=0.5)
    n.lines.loc["ab", "v_ang_max"], n.buses.loc["c", "carrier"] = 5, "DC"
    notes = built(n)[1]
    for words in (
        "p_set of generator 'engine'",
        "q_set or voltage control of generator 'engine'",
        "initial charge of storage unit 'battery'",
        "v_ang_max of line 'ab'",
        "carrier of bus 'c'",
        "replaces it, with its marginal_cost, p_nom.",
    ):
        assert words in notes
    n.generators_t.p_set["engine"] = 0.02
    problem, notes = built(n)
    assert "p_set of" not in notes and list(problem.network.generators_t.p_min_pu.engine) == [0.02] * 4


def test_guesses_that_decide_a_plan_are_warnings():
    def warnings(n, **keys):
        problem_of(inputs := Inputs(Study(**keys), None), n)
        return " ".join(note for note in inputs.notes if isinstance(note, Caveat))

    guessed = warnings(site(engine={"p_nom": 0.05}))
    assert all(words in guessed for words in ("default catalogue", "'engine' has no weather", "grid.buy_per_kwh"))
    assert not warnings(site(engine={"p_nom": 0.05, "marginal_cost": 300}), technologies={}, grid=GRID)


def test_a_branch_that_may_carry_nothing_is_not_unlimited():
    n = feeder()
    n.add("Line", "ac", bus0="a", bus1="c", r=0.1, x=0.1, s_nom=1, s_max_pu=[0.0] * 4)
    with pytest.raises(mg.InputError, match=r"line 'ac' lets it carry nothing\. To open it, set active to false"):
        built(n)
    n.lines.loc["ac", "active"] = False
    assert list(built(n)[0].feeder.closed) == [True, True, False]


def test_each_bus_keeps_its_own_voltage_limits():
    n = feeder(v_mag_pu_min=[0.99, 0.9])
    engine = {"kind": "dispatchable", "capex_per_kw": 500, "cost_per_kwh": 0.4, "buses": ["c"], "kvar_per_kw": 0}
    result = planned(n, technologies={"engine": engine})
    network = result.network
    network.pf()
    assert result.passed and network.buses_t.v_mag_pu.b.min() == pytest.approx(0.99, abs=1e-3)
    problem, notes = built(n, voltage_limits=(0.93, 1.07))
    assert list(problem.limits.lowest) == [0.93] * 3 and "voltage_limits overrules" in notes


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"islanding": {"critical_buses": ["d"]}}, "islanding.critical_buses: bus 'd'"),
        ({"islanding": {"critical_buses": ["c"], "switches": ["cd"]}}, "islanding.switches: line 'cd'"),
        ({"technologies": {"dg": {"kind": "dispatchable", "capex_per_kw": 1, "buses": ["d"]}}}, "dg.buses: bus 'd'"),
    ],
)
def test_what_is_not_fed_is_not_said_to_be_missing(keys, place):
    n = feeder()
    n.add("Bus", "d")
    n.add("Line", "cd", bus0="c", bus1="d", r=0.1, x=0.1, s_nom=1, active=False)
    with pytest.raises(mg.InputError, match=f"{place} exists, but is not fed"):
        built(n, **keys)
    n.lines["active"] = True
    assert "d" in built(n, **keys)[0].feeder.buses
