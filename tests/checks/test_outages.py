"""Outages that start at every hour, on cases that can be followed by hand."""

import pytest

CHEAP_NIGHT = [0.01] * 12 + [0.5] * 12
BATTERY = {"kind": "storage", "capex_per_kw": 1, "hours": 4, "efficiency": 1, "grid_forming": True, "max_kw": 100}


def test_a_battery_that_trades_is_empty_when_an_outage_may_start(run):
    result = run(
        profiles={"load": [100] * 24},
        grid={"buy_per_kwh": CHEAP_NIGHT},
        technologies={"battery": BATTERY},
        islanding={},
    )
    outages, level = (
        result.summary["observations"]["outages"],
        1e3 * result.network.storage_units_t.state_of_charge["battery"],
    )
    assert result.summary["checks"]["islanding"]["passed"]
    assert not outages["passed"]
    assert outages["worst_hours"] == pytest.approx(0, abs=1e-6)
    assert outages["survival"][:6] == pytest.approx([(level >= 100 * hours - 1e-4).mean() for hours in range(6)])


def test_ride_through_keeps_the_reserve_and_trades_with_the_rest(run):
    result = run(
        profiles={"load": [100] * 24},
        grid={"buy_per_kwh": CHEAP_NIGHT},
        technologies={"battery": BATTERY | {"max_kw": 150}},
        islanding={"ride_through": True},
    )
    level = 1e3 * result.network.storage_units_t.state_of_charge["battery"]
    assert result.summary["checks"]["outages"]["passed"]
    assert (level.min(), level.max()) == pytest.approx((400, 600))


def test_a_tank_runs_dry_and_the_sun_spares_it(run):
    result = run(
        profiles={"load": [100] * 24, "pv": [0] * 12 + [1] * 12},
        grid={},
        technologies={"dg": {"kind": "dispatchable", "fuel_hours": 3, "cost_per_kwh": 1}, "pv": {"kind": "renewable"}},
        design=[{"technology": "dg", "kw": 100}, {"technology": "pv", "kw": 100}],
        islanding={"duration_hours": 4},
    )
    outages = result.summary["observations"]["outages"]
    # Starts from 00:00 to 08:00 meet four dark hours.
    assert outages["share_lasting"] == pytest.approx(15 / 24)
    assert (outages["worst_hours"], outages["worst_start"]) == (pytest.approx(3), "2018-01-01 00:00")


def test_ride_through_counts_the_fuel_and_not_the_weather(run):
    result = run(
        profiles={"load": [100] * 24, "pv": [0] * 12 + [1] * 12},
        grid={},
        technologies={
            "dg": {"kind": "dispatchable", "capex_per_kw": 100, "fuel_hours": 2, "cost_per_kwh": 1},
            "pv": {"kind": "renewable", "capex_per_kw": 1, "island_credit": 1},
        },
        islanding={"duration_hours": 4, "ride_through": True},
    )
    assert result.summary["capacity_kw"]["dg"] == pytest.approx(200)
    assert result.passed
