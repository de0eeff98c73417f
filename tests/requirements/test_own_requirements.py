"""Requirements that the planner was not written for: a new annual cap, and the user's own `extra_functionality`."""

import pandas as pd
import pypsa
import pytest
from conftest import chain

import pypsa_mgplan as mg
from pypsa_mgplan.checks import requirements as audits
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.planners.choice import planner_for
from pypsa_mgplan.requirements.base import AnnualCap

# All that a new cap takes: a module, an entry in the schema, and an audit.


class FuelLimit(AnnualCap):
    key, check, constraint, unit = "max_fuel", "fuel", "Fuel-limit", "litres"

    def per_mwh(self, n):
        return 1e3 * n.generators.fuel_per_kwh


class StudyWithFuel(Study):
    max_fuel: float | None = None


def audit_fuel(cap, problem, n):
    burnt = audits.yearly(problem, n, 1e3 * n.generators_t.p @ n.generators.fuel_per_kwh).max()
    return audits.capped(problem, "Fuel is", burnt, cap.limit, "litres")


# The engine is cheapest, and would give all 657,000 kWh. At a quarter of a litre each, the cap allows 200,000.
ENGINE = {"kind": "dispatchable", "capex_per_kw": 10, "cost_per_kwh": 0.05, "fuel_per_kwh": 0.25}
LITRES, KWH = 50_000, 200_000


@pytest.fixture
def with_fuel_cap(write, tmp_path, monkeypatch):
    monkeypatch.setitem(audits.AUDITS, "fuel", audit_fuel)

    def run(steps=24, network=None, **keys):
        write({"load": [100, 50] * (steps // 2)}, network)
        pd.DataFrame({"x": [500_000, 500_020], "y": 9_000_000, "kw": 50}).to_csv(tmp_path / "houses.csv", index=False)
        usual = {"profiles": "profiles.csv", "grid": {"buy_per_kwh": 0.2}, "technologies": {"engine": ENGINE}}
        study = StudyWithFuel.model_validate(usual | {"network": network and "feeder", "max_fuel": LITRES} | keys)
        return planner_for(study)(Inputs(study, tmp_path)).run()

    return run


HOUSES = {"loads": "houses.csv", "crs": "EPSG:32737", "microgrid_cost": 100}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"steps": 1_200},
        {"network": chain([0, 100], r=0.01), "horizon": {"years": 2, "load_growth": 0.1}},
        {"design": [{"technology": "engine", "kw": 100}]},
        {"greenfield": HOUSES},
    ],
    ids=["one program", "benders", "feeder over years", "design", "greenfield"],
)
def test_a_new_cap_holds(with_fuel_cap, keys):
    summary = with_fuel_cap(**keys).summary
    assert summary["status"] in ("optimal", "feasible", "evaluated")
    assert summary["checks"]["hourly" if "greenfield" in keys else "fuel"]["passed"]
    assert summary["energy_kwh"]["engine"] == pytest.approx(KWH, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"uncertainty": {"load": {"band": 0.1}}}, "uncertainty does not combine with max_fuel"),
        ({"pareto": {}, "network": chain([0, 100], r=0.01)}, "pareto does not combine with max_fuel"),
        ({"greenfield": HOUSES, "profiles": None}, "max_fuel: .* Add profiles"),
    ],
)
def test_a_new_cap_is_refused_where_it_would_not_hold(with_fuel_cap, keys, refusal):
    with pytest.raises(mg.InputError, match=refusal):
        with_fuel_cap(**keys)


def test_a_new_cap_explains_itself_and_does_not_pass_without_an_audit(with_fuel_cap, monkeypatch):
    with pytest.raises(mg.NoPlanError, match=r"max_fuel allows 50,000\.0 litres .* but the least is about 164,250"):
        with_fuel_cap(grid=None)
    monkeypatch.delitem(audits.AUDITS, "fuel")
    assert with_fuel_cap().summary["status"] == "check_failed"


def network(steps=4, feeder=False):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=steps, freq="h"))
    n.snapshot_weightings = n.snapshot_weightings.assign(objective=8760 / steps, generators=8760 / steps)
    n.add("Bus", "a", v_nom=1.0)
    if feeder:
        n.add("Bus", "b", v_nom=1.0)
        n.add("Line", "ab", bus0="a", bus1="b", r=0.001, x=0.001, s_nom=1)
    bus, new = n.buses.index[-1], {"p_nom_extendable": True}
    n.add("Load", "load", bus=bus, p_set=[0.1, 0.05] * (steps // 2))
    n.add("Generator", "import", bus="a", carrier="grid", p_nom=1, marginal_cost=200)
    n.add("Generator", "gas", bus=bus, carrier="gas", capital_cost=20e3, marginal_cost=50, **new)
    n.add("Generator", "oil", bus=bus, carrier="oil", capital_cost=5e3, marginal_cost=120, **new)
    return n


def planned(n, extra, **keys):
    return mg.plan(n, extra_functionality=extra, **{"grid": {"buy_per_kwh": 0.2}, "technologies": {}} | keys)


def by_pypsa(n, extra):
    n = n.copy()
    n.optimize(extra_functionality=extra, include_objective_constant=False)
    return n.objective


def gas_limits(n, snapshots):
    """On a size, on the year, and on the steps of a date, with a variable of its own."""
    m, hours = n.model, n.snapshot_weightings.generators
    gas = m["Generator-p"].sel(name="gas", drop=True)
    used = m.add_variables(0, 200, name="gas_used")
    m.add_constraints((gas * hours.to_xarray()).sum() - used == 0, name="gas_year")
    m.add_constraints(gas.sel(snapshot=snapshots[snapshots.hour == 2]) <= 0.01, name="gas_night")
    m.add_constraints(m["Generator-p_nom"].sel(name="oil", drop=True) <= 0.03, name="oil_size")


def one_fuel(n, snapshots):
    """Relaxed, this would allow 35 kW of each."""
    m, size = n.model, n.model["Generator-p_nom"]
    gas = m.add_variables(binary=True, name="gas_chosen")
    m.add_constraints(size.sel(name="gas", drop=True) - 0.07 * gas <= 0, name="gas")
    m.add_constraints(size.sel(name="oil", drop=True) + 0.2 * gas <= 0.2, name="oil")


@pytest.mark.parametrize("steps", [4, 1_008])
@pytest.mark.parametrize("extra", [gas_limits, one_fuel])
def test_own_constraints_give_pypsas_optimum(extra, steps):
    n = network(steps)
    summary, best = planned(n, extra).summary, by_pypsa(n, extra)
    assert summary["status"] == "optimal" and summary["checks"]["extra_functionality"]["passed"]
    assert summary["annual_cost"] == pytest.approx(best, rel=2e-4) and best > 1.01 * by_pypsa(network(), None)


def test_own_constraints_hold_on_typical_days_and_in_the_power_flow():
    n = network(48, feeder=True)
    result = planned(n, gas_limits, typical_days=1, peak_days=0)
    assert result.passed and result.summary["energy_kwh"]["gas"] == pytest.approx(200e3, rel=1e-3)
    assert result.summary["annual_cost"] == pytest.approx(by_pypsa(n, gas_limits), rel=1e-3)


def test_the_audit_rejects_a_design_that_misses_an_own_constraint():
    check = planned(network(), gas_limits, design=[{"technology": "oil", "kw": 40}]).summary["checks"]
    assert not check["extra_functionality"]["passed"] and "oil_size" in check["extra_functionality"]["finding"]


def test_our_requirements_are_the_studys_keys():
    n, ours = network(feeder=True), (mg.ExchangeLimit(0.2, "import"), mg.Islanding(["b"]), mg.DistFlow((0.97, 1.03)))
    keys = {"exchange": {"max_share": 0.2}, "islanding": {"critical_buses": ["b"]}, "voltage_limits": (0.97, 1.03)}
    first, second = planned(n, mg.combine(*ours)).summary, planned(n, None, **keys).summary
    assert first["study"] == second["study"] and {"exchange", "islanding_ac"} <= first["checks"].keys()


def costly(n, snapshots):
    n.model.objective += n.model["Generator-p"].sum()


@pytest.mark.parametrize(
    ("extra", "keys", "refusal"),
    [
        (one_fuel, {}, "integer variables, which do not combine with power_flow"),
        (costly, {}, "changes the objective"),
        (lambda n, _: n.model["Line-s"], {}, "asks for 'Line-s'"),
        (gas_limits, {"uncertainty": {"load": {"band": 0.1}}}, "uncertainty does not combine with extra_functionality"),
        (gas_limits, {"horizon": {"years": 2}}, "does not combine with horizon"),
        (mg.ExchangeLimit(0.2, "import"), {"exchange": {"max_share": 0.3}}, "Give it once"),
        (mg.ExchangeLimit(0.2, "gas"), {}, "cannot take 'gas' as the grid"),
        ([gas_limits], {}, "should be a callable"),
    ],
)
def test_what_the_planner_cannot_take_is_refused_by_name(extra, keys, refusal):
    with pytest.raises(mg.InputError, match=refusal):
        planned(network(feeder=True), extra, **keys)


def test_a_key_without_effect_is_named(run):
    keys = {"profiles": {"load": [1, 2]}, "technologies": {"engine": ENGINE | {"capacity_factor": 0.5}}}
    assert any("no effect" in note and "capacity_factor" in note for note in run(**keys).summary["notes"])
