"""How series, tariffs and bills meet in time, against hand calculations and plain PyPSA."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from conftest import chain, problem_of

import pypsa_mgplan as mg
from pypsa_mgplan.config.loading import load_study
from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.grid.units import IMPORT
from pypsa_mgplan.model.build import build
from pypsa_mgplan.model.inputs import Inputs
from pypsa_mgplan.model.typical_days import on_typical_days

HOURS = np.arange(24)
DAY = 20.0 + 10 * (HOURS >= 17)
SUN = np.sin((HOURS - 5.5) * np.pi / 13).clip(0).round(3)
PV = {"pv": {"kind": "renewable", "capex_per_kw": 800}}
BY_WEEKDAY = [{"price": 0.1}, {"price": 0.3, "days": "weekdays"}]
BY_SEASON = [{"price": 0.1}, {"price": 0.4, "months": [6, 7, 8]}]


def hours(start, count, **keys):
    return pd.date_range(start, periods=count, freq="h", **keys)


@pytest.fixture
def built(write, tmp_path):
    """The problem and its notes, with a file for each table of `files`."""

    def built(files=None, keys_of=None, technologies=None, **keys):
        for name, table in (files or {}).items():
            pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
        path = write(technologies=technologies or {}, **keys)
        stated = {name: {"file": f"{name}.csv", **(keys_of or {}).get(name, {})} for name in files or {}}
        return problem_of(path, **({"profiles": stated} if files else {}))[0]

    return built


def bill(problem):
    """With all load bought."""
    load, price = problem.total_load, problem.network.generators_t.marginal_cost[IMPORT].to_numpy()
    return problem.weights @ (price * load) + sum(month.price * load[month.steps].max() for month in problem.months)


def with_load(times, kw, weights=None):
    n = pypsa.Network()
    n.set_snapshots(times)
    if weights is not None:
        n.snapshot_weightings["objective"] = n.snapshot_weightings["generators"] = weights
    n.add("Bus", "site")
    n.add("Load", "load", bus="site", p_set=np.asarray(kw) / 1e3)
    return n


def saved(n, folder):
    n.export_to_netcdf(folder / "n.nc")
    return "n.nc"


@pytest.mark.parametrize("given_as", ["day", "week", "dated day", "network", "feeder"])
def test_a_day_or_a_week_pays_the_tariff_of_the_whole_year(built, tmp_path, given_as):
    grid = {"buy_per_kwh": BY_SEASON, "demand_per_kw_month": [5] * 5 + [20] * 3 + [5] * 4}
    keys = {
        "day": lambda: {"profiles": {"load": DAY}},
        "week": lambda: {"profiles": {"load": np.tile(DAY, 7)}},
        "dated day": lambda: {"profiles": {"time": hours("2023-07-12", 24), "load": DAY}},
        "network": lambda: {"network": saved(with_load(hours("2023-02-01", 24), DAY), tmp_path)},
        "feeder": lambda: {"profiles": {"load": DAY}, "network": chain([0, 30], 0.01), "typical_days": "all"},
    }[given_as]()
    assert bill(built(grid=grid, **keys)) == pytest.approx(DAY.sum() * (273 * 0.1 + 92 * 0.4) + 30 * (45 + 60))


@pytest.mark.parametrize("keys", [{}, {"start": "2023-01-01"}])
def test_a_day_of_load_repeats_over_all_days_of_the_weather(built, keys):
    pv = np.outer([1, 0.2, 0.6, 0.9], SUN).ravel()
    files = {"load": {"load": DAY}, "pv": {"time": hours("2023-01-01", 96), "pv": pv}}
    problem = built(files, {"load": keys}, PV)
    assert 1e3 * problem.total_load == pytest.approx(np.tile(DAY, 4))
    assert problem.network.generators_t.p_max_pu["new pv"].tolist() == pytest.approx(pv)
    alone = built(files, {"load": {"start": "2023-01-02", "repeat": False}}, PV)
    assert alone.network.generators_t.p_max_pu["new pv"].tolist() == pytest.approx(0.2 * SUN)


@pytest.mark.parametrize("dated", [False, True])
def test_a_repeated_week_keeps_its_weekdays_and_its_hours_by_the_clock(built, dated):
    week = hours("2021-06-09" if dated else "2018-01-01", 168)
    load = {"time": week} if dated else {}
    files = {
        "load": load | {"load": 1 + 100 * week.day_of_week + week.hour},
        "pv": {"time": hours("2022-01-01", 8760), "pv": np.tile(SUN, 365)},
    }
    problem = built(files, {"load": {}}, PV, time_zone="UTC+1")
    times = problem.network.snapshots
    assert 1e3 * problem.total_load == pytest.approx((1 + 100 * times.day_of_week + times.hour).to_numpy())
    files["load"] = {"load": 1 + HOURS}
    shown = hours("2022-01-01", 8760, tz="Europe/Berlin")
    assert 1e3 * built(files, None, PV, time_zone="Europe/Berlin").total_load == pytest.approx(
        1 + shown.hour.to_numpy()
    )


def test_a_peak_is_billed_in_the_month_that_the_clocks_show(built):
    times = hours("2023-03-01", 1463, tz="America/New_York").tz_localize(None)
    profiles = {"time": times, "load": np.where(times == "2023-04-01 00:00", 500, 100)}
    grid = {"buy_per_kwh": 0, "demand_per_kw_month": [5] * 3 + [20] * 9}
    assert bill(built(profiles=profiles, grid=grid, time_zone="America/New_York")) == pytest.approx(63_000)


@pytest.mark.parametrize("times", [None, hours("2023-03-15", 8784), hours("2022-07-20", 8760)])
def test_a_year_has_twelve_bills(built, times):
    months = (hours("2024-01-01", 8784) if times is None else times).month
    profiles = {"load": np.where(months == 12, 25, 5)} | ({} if times is None else {"time": times})
    problem = built(profiles=profiles, grid={"buy_per_kwh": 0, "demand_per_kw_month": [5] * 11 + [20]})
    assert (len(problem.months), bill(problem)) == (12, pytest.approx(775))


@pytest.mark.parametrize("year", [2018, 2020, 2022])
@pytest.mark.parametrize("days", [7, 365])
def test_the_year_of_the_weather_does_not_set_the_weekdays_of_the_load(built, year, days):
    working = np.arange(24 * days) // 24 % 7 < 5
    files = {
        "load": {"load": np.where(working, 10, 1)},
        "pv": {"time": hours(f"{year}-01-01", 24 * days), "pv": np.tile(SUN, days)},
    }
    expected = 8760 * np.where(working, 10 * 0.3, 0.1).mean()
    assert bill(built(files, None, PV, grid={"buy_per_kwh": BY_WEEKDAY})) == pytest.approx(expected)


@pytest.mark.parametrize("year", [2019, 2020, 2022])
def test_prices_from_another_year_are_matched_by_weekday(built, year):
    times, market = hours("2023-01-01", 8760), pd.date_range(f"{year}-01-01", f"{year}-12-31 23:00", freq="h")
    files = {
        "load": {"time": times, "load": 1},
        "spot": {"time": market, "spot": market.day_of_week + market.day_of_year / 1e3},
    }
    price = built(files, grid={"buy_per_kwh": "spot"}).network.generators_t.marginal_cost[IMPORT].to_numpy() / 1e3
    assert (price // 1 == times.day_of_week).all()
    assert np.abs(price % 1 * 1e3 - times.day_of_year).max() < 7.5


@pytest.mark.parametrize("dates", ["dated", "typical", "none"])
def test_a_networks_july_to_june_meets_the_weather_by_date(built, tmp_path, dates):
    times, year = hours("2022-07-01", 8760), hours("2019-01-01", 8760)
    columns = {"dated": {"time": year}, "typical": {"month": year.month, "day": year.day, "hour": year.hour}}
    files = {"pv": columns.get(dates, {}) | {"pv": np.tile(SUN, 365) * year.month / 12}}
    n = built(files, None, PV, network=saved(with_load(times, times.month), tmp_path)).network
    assert n.generators_t.p_max_pu["new pv"].to_numpy() == pytest.approx((np.tile(SUN, 365) * times.month / 12).values)
    assert 1e3 * n.loads_t.p_set.load.to_numpy() == pytest.approx(times.month.to_numpy())


@pytest.mark.parametrize(
    "times",
    [
        hours("2023-03-25", 71, tz="Europe/Berlin").tz_localize(None),
        hours("2023-07-05", 24).append(hours("2023-01-11", 24)),
    ],
)
def test_a_networks_snapshots_pay_the_hour_that_they_show(built, tmp_path, times):
    network, by_hour = saved(with_load(times, 1 + times.hour), tmp_path), HOURS / 100
    problem = built(network=network, grid={"buy_per_kwh": by_hour.tolist()}, time_zone="Europe/Berlin")
    assert bill(problem) == pytest.approx(8760 * np.mean((1 + times.hour) * by_hour[times.hour]))


def test_a_snapshot_that_comes_twice_is_refused():
    times = hours("2023-10-28", 48, tz="Europe/Berlin").tz_localize(None)
    with pytest.raises(InputError, match="2023-10-29 02:00:00 comes twice"):
        mg.plan(with_load(times, np.ones(48)), technologies={})


def notes_of(path):
    inputs = Inputs(load_study(path, {}), path.parent)
    build(inputs, inputs.network())
    return inputs.notes


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"peak_load_kw": 10}, "the bundled year stands in"),
        ({"profiles": {"load": DAY}, "grid": {"capacity_kw": 50}}, "No grid.buy_per_kwh is given"),
        ({"profiles": {"load": np.tile(DAY, 40)}, "grid": {"buy_per_kwh": BY_SEASON}}, "period 2 matches no step"),
        ({"profiles": {"load": DAY}, "grid": {"buy_per_kwh": BY_SEASON[::-1]}}, "period 1 is always overruled"),
        ({"profiles": {"load": DAY - 25}}, "net of generation"),
    ],
)
def test_a_guess_that_decides_the_plan_is_a_warning(write, keys, warning):
    assert any(isinstance(note, Caveat) and warning in note for note in notes_of(write(**keys)))


def off_grid(times, weights):
    n = with_load(times, np.r_[DAY, 1.4 * DAY], weights)
    n.add("Generator", "pv", bus="site", p_max_pu=np.r_[SUN, 0.4 * SUN], p_nom_extendable=True, capital_cost=9e4)
    n.add("Generator", "diesel", bus="site", p_nom_extendable=True, capital_cost=6e4, marginal_cost=300)
    n.add(
        "StorageUnit", "battery", bus="site", p_nom_extendable=True, capital_cost=1.7e5, max_hours=4,
        efficiency_store=0.95, efficiency_dispatch=0.95, cyclic_state_of_charge=True,
    )  # fmt: skip
    return n


WEIGHTS = np.repeat([300.0, 65.0], 24)
APART = hours("2023-07-05", 24).append(hours("2023-01-11", 24))


def test_weighted_days_cost_what_pypsa_says():
    plain = off_grid(hours("2023-06-05", 48), WEIGHTS)
    plain.optimize(log_to_console=False, include_objective_constant=False)
    for times in (APART, pd.RangeIndex(48)):
        result = mg.plan(off_grid(times, WEIGHTS), technologies={}, grid={"capacity_kw": 0})
        assert result.summary["annual_cost"] == pytest.approx(plain.objective, rel=1e-6)


def test_weighted_days_meet_weather_and_tariff_by_date_and_keep_their_energy_in_a_typical_day(built, tmp_path):
    year = hours("2019-01-01", 8760)
    files = {"pv": {"time": year, "pv": np.tile(SUN, 365) * year.month / 12}}
    network = saved(with_load(APART, np.r_[DAY, 2 * DAY], WEIGHTS), tmp_path)
    problem = built(files, None, PV, network=network, grid={"buy_per_kwh": BY_SEASON})
    assert problem.network.generators_t.p_max_pu["new pv"].tolist() == pytest.approx(np.r_[7 * SUN, SUN] / 12)
    assert bill(problem) == pytest.approx(DAY.sum() * (300 * 0.4 + 65 * 2 * 0.1))
    assert on_typical_days(problem, np.zeros(2, int)).demand == pytest.approx(DAY.sum() * 0.43)
    with pytest.raises(InputError, match="link_days"):
        built(files, None, PV, network=network, link_days=True)


def test_a_net_load_stores_its_surplus(run):
    """By hand: 240 kWh are spare by day and as much is drawn by night, so storing it all leaves no bill."""
    battery = {"kind": "storage", "capex_per_kw": 400, "hours": 4, "lifetime": 10, "efficiency": 1.0}
    summary = run(
        profiles={"load": np.where((HOURS >= 8) & (HOURS < 16), -30, 15)},
        grid={"buy_per_kwh": 0.35, "sell_per_kwh": 0.04},
        technologies={"battery": battery},
        discount_rate=0,
    ).summary
    assert (summary["capacity_kw"]["battery"], summary["annual_cost"]) == pytest.approx((60, 60 * 40))
    assert summary["demand_kwh"] == pytest.approx(240 * 365)
