"""The islanding guarantee on each phase: plans, the checks that reject bad ones, and their repair."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from circuits import BASES, LATERALS, SOURCE, plain, volts
from conftest import plan_of, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.checks.islanding.ac import check_islands_ac, solve_islands, watched_buses
from pypsa_mgplan.checks.islanding.adequacy import check_islands, island_table, weakest_islands
from pypsa_mgplan.checks.islanding.audit import audit_islands
from pypsa_mgplan.checks.islanding.opendss import check_islands_opendss, critical_loads, replay_islands
from pypsa_mgplan.grid.islands.adequacy import ViolatedIslands
from pypsa_mgplan.io.opendss.replay.connected import CircuitReplay
from pypsa_mgplan.io.opendss.replay.controls import CircuitControls
from pypsa_mgplan.model.assets import planned_network
from pypsa_mgplan.planners.base import solver_options
from pypsa_mgplan.planners.least_cost.lazy_limits import least_cost
from pypsa_mgplan.planners.network.sizing import ActiveSet
from pypsa_mgplan.requirements.islanding.margins import with_island_margins

DIESEL = {"kind": "dispatchable", "capex_per_kw": 600, "lifetime": 15, "cost_per_kwh": 0.3}
SHARES = {"a": 1, "b": 0.1, "c": 0.1}
CABLE = """\
New Circuit.tiny basekv=20 pu=1.0 bus1=sub MVAsc3=2000 MVAsc1=2000
New Linecode.cable nphases=3 r1=0.16 x1=0.12 r0=0.16 x0=0.12 c1=300 c0=300 units=km normamps=320
New Line.l1 bus1=sub bus2=a linecode=cable length=0.1 units=km
New Line.l2 bus1=a bus2=b linecode=cable length=30 units=km
New Load.a bus1=a kV=20 kW=1100 kvar=400
New Load.b bus1=b kV=20 kW=900 kvar=400
New Generator.biogas bus1=b kV=20 kW=900 pf=1
Set voltagebases=[20]
Calcvoltagebases
"""
CABLE_KVAR = 2 * np.pi * 60 * 300e-9 * 30.1 * 20**2 * 1e3


@pytest.fixture
def study(write, tmp_path):
    def study(circuit=SOURCE + LATERALS + BASES, critical=SHARES, islanding=None, **keys):
        (tmp_path / "master.dss").write_text(circuit)
        defaults = {"profiles": {"load": [1, 0.5]}, "technologies": {"diesel": DIESEL}, "power_flow": "none"}
        islanding = {"critical_buses": critical} | (islanding or {})
        return write(network="master.dss", islanding=islanding, **defaults | keys)

    return study


def with_diesels(path, **kw_by_bus):
    """The guarantee, the units, the islands and the network of a plan with these diesels."""
    problem, _ = problem_of(path)
    units = problem.units
    units = units.assign(p_nom=(units.bus.map(kw_by_bus).fillna(0) / 1e3).where(units.extendable, units.p_nom))
    units, guarantee = units[units.p_nom > 0], problem.guarantee
    return (
        guarantee,
        units,
        weakest_islands(guarantee, units, ViolatedIslands())[0],
        problem.network,
    )


def in_circuit(path, deadline=np.inf, **kw_by_bus):
    guarantee, units, islands, n = with_diesels(path, **kw_by_bus)
    with closing(CircuitReplay(n)) as circuit:
        states = replay_islands(guarantee, units, islands, circuit, deadline)
    return check_islands_opendss(guarantee, islands, states, len(islands))


def repairs(path, in_opendss=True):
    """The kW by bus and the checks of each plan, up to the first that passes."""
    (problem, settings), rounds = problem_of(path), []
    planned_on = problem
    with closing(CircuitReplay(problem.network)) as circuit:
        for _ in range(4):
            plan = least_cost(planned_on, solver_options(settings), ActiveSet())
            n, units = planned_network(problem, plan.design, plan.schedule), plan.design.units.query("planned")
            audit = audit_islands(
                problem, settings, n, plan.design, ViolatedIslands(), circuit if in_opendss else None, np.inf
            )
            rounds.append((dict(zip(units.bus, 1e3 * units.p_nom, strict=True)), audit.checks))
            if all(check["passed"] for check in audit.checks.values()):
                return rounds
            planned_on = replace(problem, guarantee=with_island_margins(planned_on.guarantee, audit.table))
    pytest.fail("The repair does not converge.")


def test_every_critical_load_is_fed_on_its_own_phase(study):
    result = mg.run(study())
    assert result.passed
    assert result.summary["checks"]["islanding_opendss"]["v_min_pu"] > 0.95
    # A unit on the trunk has a third of its rating on each phase.
    units = [
        (bus, phase, kw / len(phases))
        for bus, kw in result.assets.groupby("bus").kw.sum().items()
        for phases in [bus if bus in SHARES else "abc"]
        for phase in phases
    ]
    sources = [
        f"new vsource.{bus}{phase} phases=1 bus1={bus}.{1 + 'abc'.index(phase)} basekv=7.2 z1=[0 1e-6] z0=[0 1e-6] "
        f"angle={-120 * 'abc'.index(phase)}"
        for bus, phase, _ in units
    ]
    v = volts(plain(LATERALS, then="\n".join(["open vsource.source 1", *sources])))
    assert np.abs([v["a.1"], v["b.2"], v["c.3"]]) == pytest.approx([7200] * 3, rel=0.01)
    for phase, load in zip("abc", [320, 30, 30], strict=True):
        assert sum(kw for _, on, kw in units if on == phase) >= load - 0.01


def test_spare_units_cover_each_phase_and_the_circuit_is_solved_without_them(study):
    diesel = DIESEL | {"unit_kw": 480, "buses": ["m"]}
    rounds = repairs(study(technologies={"diesel": diesel}, islanding={"spare_units": 1}))
    # Two three-phase sets cover the 320 kW on phase a, but not its losses too.
    assert rounds[0][0] == pytest.approx({"m": 3 * 480})
    assert "with a unit of 'diesel m' out" in rounds[0][1]["islanding_opendss"]["finding"]
    assert rounds[-1][0] == pytest.approx({"m": 4 * 480})


def test_cable_charging_is_not_taken_for_an_inductive_load(study):
    result = mg.run(study(CABLE, ["a", "b"]))
    assert result.passed
    assert 1100 < result.summary["capacity_kw"]["diesel"] < 1115


@pytest.mark.parametrize("in_opendss", [False, True])
def test_units_are_sized_to_absorb_what_a_cable_gives(study, in_opendss):
    path = study(CABLE.replace("New Generator", "! "), {"a": 0.1}, technologies={"diesel": DIESEL | {"buses": ["a"]}})
    built, checks = repairs(path, in_opendss)[-1]
    assert built["a"] == pytest.approx((CABLE_KVAR - 40) / 0.75, rel=0.02)
    assert ("balanced network" in checks["islanding_ac"]["finding"]) != in_opendss


def test_other_units_absorb_what_the_slack_cannot(study):
    path = study(CABLE.replace("New Generator", "! "), {"a": 0.1, "b": 0.1})
    for kw, passed in ((900, True), (700, False)):
        guarantee, units, islands, _ = with_diesels(path, a=900, b=kw)
        check = check_islands_ac(guarantee, islands, solve_islands(guarantee, units, islands), 1)
        assert (check["passed"], "can still absorb" in check["finding"]) == (passed, not passed)


@pytest.mark.parametrize(
    ("diesels", "margin", "lacks"),
    [
        ({}, -380, "320.0 kW on phase a and 105.2 kvar on phase a and 30.0 kW on phase b"),
        ({"a": 1000}, -30, "a grid-forming unit on phase b and a grid-forming unit on phase c"),
        ({"m": 900}, -20, "lacks 20.0 kW on phase a."),
    ],
)
def test_capacity_is_checked_by_phase_whatever_the_planner_found(study, diesels, margin, lacks):
    guarantee, units, islands, _ = with_diesels(study(), **diesels)
    check = check_islands(guarantee, ViolatedIslands(), islands, island_table(guarantee, units, islands))
    assert (check["passed"], check["margin_kw"]) == (False, pytest.approx(margin))
    assert lacks in check["finding"]


def test_the_margin_is_that_of_the_weakest_phase(study):
    guarantee, units, islands, _ = with_diesels(study(), m=990)
    check = check_islands(guarantee, ViolatedIslands(), islands, island_table(guarantee, units, islands))
    assert check["passed"]
    assert "10.0 kW to spare on phase a" in check["finding"]


def test_the_audit_finds_a_congested_island_itself(study):
    path = study(technologies={"diesel": DIESEL | {"buses": ["sub"]}})
    (problem, settings), plan = problem_of(path, voltage_limits=[0.9995, 1.0005], verify="none"), plan_of(path)
    audit = audit_islands(problem, settings, problem.network, plan.design, ViolatedIslands(), None, np.inf)
    assert "no dispatch keeps its voltages" in audit.checks["islanding"]["finding"]


def test_opendss_rejects_a_dead_phase_and_an_exact_fit(study):
    path = study()
    dead, exact, enough = in_circuit(path, a=1000), in_circuit(path, sub=960), in_circuit(path, sub=990)
    assert [check["passed"] for check in (dead, exact, enough)] == [False, False, True]
    assert "at 0.00 pu on one of its phases" in dead["finding"]
    assert "kW on phase a" in exact["finding"]


def test_an_island_that_was_not_solved_does_not_pass(study, monkeypatch):
    path = study()
    late = in_circuit(path, deadline=0.0, sub=990)
    assert (late["passed"], late["checked"]) == (False, False)

    flow = CircuitControls.flow
    monkeypatch.setattr(CircuitControls, "flow", lambda self: flow(self) and self.dss.Vsources.Count() == 1)
    unsolved = in_circuit(path, sub=990)
    assert (unsolved["passed"], unsolved["unsolved_islands"]) == (False, 1)


def test_opendss_overrules_the_balanced_check(study):
    guarantee, units, islands, _ = with_diesels(study(), sub=380)
    results = solve_islands(guarantee, units, islands)
    assert not check_islands_ac(guarantee, islands, results, 1, np.array([False]))["passed"]
    overruled = check_islands_ac(guarantee, islands, results, 1, np.array([True]))
    assert overruled["passed"] and overruled["overruled"]


@pytest.mark.parametrize(
    ("change", "limits", "fault"),
    [({}, [0.993, 1.007], "runs from"), ({"normamps=300": "normamps=40"}, [0.9, 1.1], "loads 'line.trunk'")],
)
def test_a_limit_that_only_one_phase_breaks_is_repaired(study, change, limits, fault):
    circuit = SOURCE + LATERALS + BASES
    for old, new in change.items():
        circuit = circuit.replace(old, new)
    technologies = {"cheap": DIESEL | {"buses": ["sub"], "capex_per_kw": 100}, "dear": DIESEL | {"buses": ["a"]}}
    path = study(circuit, ["a"], technologies=technologies, voltage_limits=limits, existing_violations="tolerate")
    (_, first), *_, (built, _) = repairs(path)
    assert fault in first["islanding_opendss"]["finding"]
    assert 0 < built["a"] < 320


def test_a_unit_behind_a_delta_winding_cannot_energise_a_grounded_load(study):
    plant = "New Transformer.plant buses=[m plant] conns=[delta wye] kvs=[12.47 4.8] kvas=[2000 2000] xhl=2\n"
    technologies = {"cheap": DIESEL | {"buses": ["plant"], "capex_per_kw": 100}, "dear": DIESEL | {"buses": ["a"]}}
    (_, first), *_, (built, _) = repairs(study(SOURCE + LATERALS + plant + BASES, ["a"], technologies=technologies))
    assert "leaves load 'a'" in first["islanding_opendss"]["finding"]
    assert built["a"] == pytest.approx(320)


def test_the_idle_high_side_of_the_substation_is_not_watched(study):
    station = "New Transformer.station buses=[m low] kvs=[12.47 4.8] kvas=[2000 2000] xhl=2\n"
    circuit = SOURCE + station + "New Load.low bus1=low kV=4.8 kW=100\n" + BASES
    path = study(circuit, ["low"], technologies={"diesel": DIESEL | {"buses": ["m", "low"]}})
    for bus, watched in (("low", False), ("m", True)):
        guarantee, units, *_ = with_diesels(path, **{bus: 200})
        by_bus = pd.Series(watched_buses(guarantee, units), guarantee.feeder.buses)
        assert (by_bus["low"], by_bus["m"]) == (True, watched)


def test_loads_that_share_a_bus_are_replayed_when_their_sum_peaks(study):
    guarantee, *_, n = with_diesels(study(SOURCE + LATERALS + "New Load.a2 bus1=a.1 phases=1 kV=7.2 kW=9\n" + BASES))
    n.loads_t.p_set["a2"] = [0.01, 0.02]
    assert critical_loads(guarantee, n).real == pytest.approx([0.32, 0.03, 0.03, 0.01])


@pytest.mark.parametrize(("kw", "hours"), [(960, 960 * 2 / 380), (900, 0)])
def test_an_outage_needs_power_on_each_phase_and_energy_in_all(study, kw, hours):
    path = study(
        profiles={"load": [1] * 24},
        technologies={"diesel": DIESEL | {"fuel_hours": 2}},
        design=[{"technology": "diesel", "bus": "m", "kw": kw}],
    )
    assert mg.run(path).summary["observations"]["outages"]["worst_hours"] == pytest.approx(hours, rel=0.01)
