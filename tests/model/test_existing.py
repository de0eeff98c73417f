"""How a study takes the generators of the user's own network."""

import pypsa
import pytest
from conftest import chain, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.config.schema import Study
from pypsa_mgplan.model.build import build
from pypsa_mgplan.model.inputs import Inputs


def taken(generators, **keys):
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["a", "b"])
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1, s_nom=1)
    n.add("Load", "load", bus="b", p_set=[0.1, 0.2])
    for name, settings in generators.items():
        n.add("Generator", name, **{"bus": "b", "p_nom": 1} | settings)
    inputs = Inputs(Study(technologies={}, **keys), None)
    problem, _ = build(inputs, n)
    return problem.grid_bus, dict(zip(problem.units["name"], problem.units.kind, strict=True)), " ".join(inputs.notes)


def test_a_name_beats_the_slack_that_pypsa_picked():
    bus, kinds, notes = taken({"G1": {"control": "Slack"}, "utility": {"bus": "a"}})
    assert (bus, kinds) == ("a", {"G1": "dispatchable"})
    assert "'utility' is taken as the grid" in notes


def test_a_slack_is_the_grid_unless_it_burns_fuel():
    assert taken({"dso": {"control": "Slack", "carrier": "electricity"}})[:2] == ("b", {})
    assert taken({"G1": {"control": "Slack", "carrier": "diesel"}})[:2] == ("a", {"G1": "dispatchable"})


def test_a_moved_connection_does_not_stay_as_a_free_generator():
    assert taken({"grid": {"bus": "a", "control": "Slack"}}, grid={"bus": "b"})[:2] == ("b", {})


def test_weather_and_fuel_overrule_other_signs():
    varying = {"p_max_pu": [1, 0.9]}
    _, kinds, _ = taken({"grid-tied pv": varying, "old": varying | {"carrier": "diesel"}, "mill": varying})
    assert kinds == {"grid-tied pv": "renewable", "old": "dispatchable", "mill": "renewable"}


def test_pv_without_weather_and_a_shedding_generator_are_refused():
    with pytest.raises(mg.InputError, match=r"'PV1' .* needs a 'pv' profile"):
        taken({"PV1": {}})
    with pytest.raises(mg.InputError, match="set unserved_per_kwh"):
        taken({"G1": {"carrier": "load shedding"}})


def test_a_planned_network_does_not_take_its_units_again_as_existing(write, tmp_path):
    def study(network, existing_kw):
        dg = {"kind": "dispatchable", "capex_per_kw": 1, "cost_per_kwh": 0.3, "buses": [0], "existing_kw": existing_kw}
        keys = {"grid": {"capacity_kw": 50}, "power_flow": "none", "verify": "none"}
        return write(network=network, profiles={"load": [1, 0.5]}, technologies={"dg": dg}, **keys)

    mg.run(study(chain([0, 100], 0.01), {1: 20})).network.export_to_netcdf(tmp_path / "network.nc")
    for existing_kw, unit in (({1: 20}, "existing dg 1"), ({1: 25}, "existing dg 1"), ({0: 30}, "dg 0")):
        with pytest.raises(mg.InputError, match=f"already holds '{unit}' .* count twice"):
            problem_of(study("network.nc", existing_kw))
    problem, _ = problem_of(study("network.nc", {0: 5}))
    assert problem.units.p_nom.sum() == pytest.approx(0.055)
