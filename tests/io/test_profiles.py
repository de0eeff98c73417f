"""Times, units and gaps of profiles. The form of the table is tested with the table reader."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_mgplan as mg
from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source
from pypsa_mgplan.model.tariff import prices

SEEDED = settings(derandomize=True, database=None, max_examples=30, deadline=None)
ROLES = {"load": "load", "pv": "output", "wind": "output", "price": "price"}


def csv(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def hours(start, count, step="h", **zone):
    return pd.date_range(start, periods=count, freq=step, **zone)


def wavy(count):
    return (1 + np.arange(count) * 7 % 23).tolist()


def sun(times):
    return np.clip(np.cos((times.hour + 0.5 - 12.5) * np.pi / 12), 0, None).round(3)


def read(folder, step_minutes=None, time_zone=None, **files):
    """Each profile from its text, or its text and keys. Returns the profiles and their notes."""
    sources, notes = {}, []
    for name, given_ in files.items():
        text, keys = (given_, {}) if isinstance(given_, str) else given_
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
        sources[name] = Source(folder / f"{name}.csv", **keys)
    return read_profiles(sources, files, [], step_minutes, time_zone, ROLES, notes), " ".join(notes)


@SEEDED
@given(
    start=st.dates(pd.Timestamp("1999-01-01").date(), pd.Timestamp("2035-01-01").date()),
    step=st.sampled_from([1, 5, 10, 15, 20, 30, 60]),
    date=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%Y", "%Y/%m/%d"]),
    time=st.sampled_from(["%H:%M", "%H:%M:%S", "%I:%M %p"]),
    apart=st.booleans(),
    unit=st.sampled_from(["W", "kW", "MW", "Wh", "kWh", "MWh"]),
    ends=st.booleans(),
    newest_first=st.booleans(),
)
def test_the_way_of_writing_times_and_units_changes_nothing(
    tmp_path_factory, start, step, date, time, apart, unit, ends, newest_first
):
    times = hours(start, 2 * 1440 // step, f"{step}min")
    kw = np.array(wavy(len(times)), float)
    values = kw * {"W": 1e3, "k": 1, "M": 1e-3}[unit[0]] * (step / 60 if unit.endswith("h") else 1)
    order = slice(None, None, -1 if newest_first else 1)
    stamps = (times + pd.Timedelta(minutes=step * ends)).strftime(f"{date}{',' if apart else ' '}{time}")
    text = csv(f"{'Date,Time' if apart else 'When'},Demand ({unit})", stamps[order], values[order])
    profiles, _ = read(tmp_path_factory.getbasetemp(), load=text)
    assert list(profiles.values.index) == list(times)
    assert profiles.values.load.to_numpy() == pytest.approx(kw)


@settings(SEEDED, max_examples=6)
@given(
    zone=st.sampled_from(["America/Denver", "Europe/Madrid", "Europe/London", "Australia/Sydney", "America/Santiago"]),
    start=st.sampled_from(["2019-01-01", "2023-07-01", "2024-01-01"]),
    form=st.sampled_from(["local", "sorted", "offsets", "named"]),
)
def test_daylight_saving_keeps_every_row_and_the_tariff_its_hours(tmp_path_factory, zone, start, form):
    times = hours(start, 8760, tz=zone)
    wall, values = times.tz_localize(None), np.array(wavy(8760))
    order = np.argsort(wall, kind="stable") if form == "sorted" else slice(None)
    text = csv("time,load", (times if form == "offsets" else wall).astype(str)[order], values[order])
    profiles, notes = read(tmp_path_factory.getbasetemp(), time_zone=zone if form == "named" else None, load=text)
    assert profiles.values.load.tolist() == values.tolist()
    assert profiles.values.index[0] == wall[0]
    assert prices([float(hour) for hour in range(24)], profiles, "").tolist() == wall.hour.tolist()
    assert "daylight saving" in notes


@settings(SEEDED, max_examples=5)
@given(
    start=st.sampled_from(["2023-01-01", "2024-01-01", "2023-07-01", "2021-10-15"]),
    pv_year=st.sampled_from([2014, 2016, 2023]),
    offset=st.integers(-10, 12),
)
def test_years_and_zones_meet_by_date_with_the_sun_up_at_noon(tmp_path_factory, start, pv_year, offset):
    times = pd.date_range(start, pd.Timestamp(start) + pd.DateOffset(years=1), freq="h", inclusive="left")
    utc = pd.date_range(f"{pv_year}", f"{pv_year + 1}", freq="h", inclusive="left")
    local = utc + pd.Timedelta(hours=offset)
    profiles, _ = read(
        tmp_path_factory.getbasetemp(),
        time_zone=f"UTC{offset:+}",
        load=csv("time,load", times.astype(str), wavy(len(times))),
        pv=csv("time_utc,pv", utc.astype(str), sun(local) * local.month / 12),
    )
    assert profiles.values.load.tolist() == wavy(len(times))
    assert profiles.values.pv.to_numpy() == pytest.approx(np.array(sun(times) * times.month / 12))


TWO_DAYS = hours("2023-01-01", 48)


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("date,hour", [f"{t:%Y-%m-%d},{t.hour + 1}" for t in TWO_DAYS]),
        ("date,hour", [f"{t:%Y%m%d},{t.hour}" for t in TWO_DAYS]),
        ("Date,Hour Ending", [f"{t:%m/%d/%Y},{t.hour + 1:02}:00" for t in TWO_DAYS]),
        ("Date,End time", [f"{t:%m/%d/%Y},{(t.hour + 1) % 24:02}:00" for t in TWO_DAYS]),
        ("Datum,Von,Bis", [f"{t:%d.%m.%Y},{t:%H:%M},{(t.hour + 1) % 24:02}:00" for t in TWO_DAYS]),
        ("day,slot", [f"{t:%Y-%m-%d},{t:%H:%M}-{t.hour + 1:02}:00" for t in TWO_DAYS]),
        ("Year,Month,Day,Hour", [f"2023,{t:%b},{t.day},{t.hour + 1}" for t in TWO_DAYS]),
        ("time", [f"{t:%d/%m/%Y} {t.hour + 1}:00" for t in TWO_DAYS]),
        ("time", [f"{t:%Y-%m-%d %H:%M}".removesuffix(" 00:00") for t in TWO_DAYS]),
        ("time", [f'"{t:%a, %b %d, %Y %I:%M %p} EST"' for t in TWO_DAYS]),
        ("time", [f"{44927 + hour / 24:.5f}" for hour in range(48)]),
        ("date,start", [f"{44926 + t.day},{t:%H:%M}" for t in TWO_DAYS]),
        ("timestamp", [int(t.timestamp()) for t in TWO_DAYS]),
    ],
)
def test_other_ways_to_write_two_days(tmp_path, header, stamps):
    profiles, _ = read(tmp_path, load=csv(f"{header},kW", stamps, wavy(48)))
    assert profiles.values.load.to_dict() == dict(zip(TWO_DAYS, wavy(48), strict=True))


@pytest.mark.parametrize("slots", [[f"{h}:00" for h in range(24)], [f"HE{h}" for h in range(1, 25)]])
def test_a_row_for_each_day(tmp_path, slots):
    rows = [",".join(map(str, wavy(48)[day * 24 :][:24])) for day in (0, 1)]
    profiles, _ = read(tmp_path, load=csv(",".join(["Date", *slots, "Total"]), ["1/1/2023", "1/2/2023"], rows, [9, 9]))
    assert profiles.values.load.to_dict() == dict(zip(TWO_DAYS, wavy(48), strict=True))


@pytest.mark.parametrize(("first", "count"), [("2023-03-25", 71), ("2023-10-28", 73)])
def test_market_days_of_23_and_25_hours(tmp_path, first, count):
    days = pd.Series(hours(first, count, tz="Europe/Rome").strftime("%Y-%m-%d"))
    profiles, _ = read(tmp_path, load=csv("date,hour,load", days, days.groupby(days).cumcount() + 1, wavy(count)))
    assert profiles.values.load.tolist() == wavy(count)


def test_times_give_the_step_and_keep_their_own_clock(tmp_path):
    profiles, _ = read(tmp_path, load="time,load\n2024-03-31T01:45+01:00,1\n2024-03-31T03:00+02:00,2\n")
    assert (profiles.step_hours, f"{profiles.values.index[1]:%H:%M}") == (0.25, "02:00")


def test_a_clean_table_is_read_without_a_note(tmp_path):
    (tmp_path / "p.csv").write_text(csv("time,load,pv", TWO_DAYS, wavy(48), sun(TWO_DAYS)))
    notes = []
    profiles = read_profiles(Source(tmp_path / "p.csv"), ["load"], ["pv", "wind"], notes=notes)
    assert (list(profiles.values), notes) == (["load", "pv"], [])


def test_each_profile_may_have_its_own_file(tmp_path):
    pv = ("east,west\n0.1,0.2\n0.3,0.4\n", {"column": "west"})
    assert read(tmp_path, load="kW\n1\n2\n", pv=pv)[0].values.to_dict("list") == {"load": [1, 2], "pv": [0.2, 0.4]}
    with pytest.raises(InputError, match="has 2 rows"):
        read(tmp_path, load="kW\n1\n", pv=pv)


def test_a_key_on_the_times_of_a_file_holds_for_all_its_profiles(tmp_path):
    (tmp_path / "p.csv").write_text(csv("time,load,wind", TWO_DAYS, wavy(48), wavy(48)))
    sources = {"load": Source(tmp_path / "p.csv", time_zone="UTC"), "wind": Source(tmp_path / "p.csv")}
    values = read_profiles(sources, sources, [], time_zone="UTC+2").values
    assert (values.index[0].hour, values.wind.tolist()) == (2, wavy(48))


def test_an_undated_day_repeats_over_a_year_of_weather(tmp_path):
    profiles, notes = read(tmp_path, load=csv("load", wavy(24)), wind=csv("wind", [0.5] * 8760))
    assert profiles.values.load.tolist() == wavy(24) * 365
    assert "repeated every day" in notes


def test_steps_that_differ_keep_their_energy(tmp_path):
    files = {
        "load": csv("time,load", hours("2023-01-01", 6, "20min"), [1, 2, 3, 4, 5, 6]),
        "wind": csv("time,wind", hours("2023-01-01", 4, "30min"), [0.2, 0.4, 0.6, 0.8]),
    }
    profiles, notes = read(tmp_path, **files)
    assert profiles.values.wind.tolist() == pytest.approx([0.2, 0.3, 0.4, 0.6, 0.7, 0.8])
    assert "held from steps of 30 min to 20 min" in notes
    assert read(tmp_path, step_minutes=60, **files)[0].values.load.tolist() == [2, 5]


def test_a_bare_year_starts_in_january_whenever_the_load_does(tmp_path):
    times, months = hours("2022-07-01", 8760), hours("2023-01-01", 8760).month
    load, wind = csv("time,load", times.astype(str), wavy(8760)), "\n".join(map(str, months / 100))
    profiles, notes = read(tmp_path, load=load, wind=wind)
    assert profiles.values.wind.tolist() == list(times.month / 100)
    assert "start on 1 January" in notes
    assert read(tmp_path, load=load, wind=(wind, {"start": "2022-07-01"}))[0].values.wind.iloc[0] == 0.01


def test_the_leap_day_is_dropped_or_repeated_and_told(tmp_path):
    def around(year, count):
        times = hours(f"{year}-02-28", count)
        return csv("time,value", times, times.day / 100)

    profiles, notes = read(tmp_path, load=around(2023, 48), wind=around(2024, 72))
    assert profiles.values.wind.tolist()[::24] == [0.28, 0.01]
    assert "29 February is dropped" in notes
    profiles, notes = read(tmp_path, load=around(2024, 72), wind=around(2023, 48))
    assert profiles.values.wind.tolist()[::24] == [0.28, 0.28, 0.01]
    assert "28 February is used twice" in notes


def test_short_gaps_are_filled_and_counted_and_long_ones_refused(tmp_path):
    times, values = hours("2023-01-01", 96), [hour % 24 for hour in range(96)]
    lines = csv("time,load", times, [*values[:3], "n/a", *values[4:]]).splitlines()
    profiles, notes = read(tmp_path, load="\n".join(lines[:10] + lines[12:]))
    assert profiles.values.load.tolist() == values
    assert "3 of 96 steps are missing, in 2 gap(s)" in notes
    holed = "\n".join(lines[:45] + lines[51:])
    with pytest.raises(InputError, match=r"no values for 6 h from 2023-01-02 20:00.*max_gap_hours"):
        read(tmp_path, load=holed)
    assert read(tmp_path, load=(holed, {"max_gap_hours": 6}))[0].values.load.tolist() == values


QUARTERS = hours("2023-01-01", 96, "15min")
ONE_DAY = csv("time,load", TWO_DAYS[:24].strftime("01/02/2023 %H:%M"), wavy(24))


@pytest.mark.parametrize(
    ("name", "text", "message", "keys", "first"),
    [
        ("load", ONE_DAY, "day first or month first. Set profiles.load.date_order", {"date_order": "day_first"}, 1),
        ("load", csv("time,usage", QUARTERS, wavy(96)), "kWh per 15 min. Set profiles.load.unit", {"unit": "kWh"}, 4),
        ("load", csv("time,kWh", QUARTERS, range(96)), "only ever rise", {"unit": "kWh"}, 0),
        ("load", "load\n-1\n2\n", "profiles.load.negatives", {"negatives": "zero"}, 0),
        ("load", "a_kw,b_kw\n1,2\n", "'a_kw', 'b_kw'. Choose one with profiles.load.column", {"column": "b_kw"}, 2),
        ("pv", "AC (W)\n1500\n0\n", "profiles.pv.rating_kw", {"rating_kw": 3}, 0.5),
    ],
    ids=range(6),
)
def test_a_doubt_names_the_key_that_settles_it(tmp_path, name, text, message, keys, first):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **{name: text})
    assert read(tmp_path, **{name: (text, keys)})[0].values[name].iloc[0] == first


@pytest.mark.parametrize(
    ("name", "header", "value"),
    [("pv", "PV (%)", 0.5), ("pv", "W/kWp", 0.05), ("price", "EUR/MWh", 0.05), ("price", "ct/kWh", 0.5)],
)
def test_units_in_a_header(tmp_path, name, header, value):
    assert read(tmp_path, **{name: f"{header}\n50\n0\n"})[0].values[name].iloc[0] == pytest.approx(value)


@pytest.mark.parametrize("unit", ["kWh", "k Wh", "kW·h", "kW h", "kilowatt-hours", "Kilowatthours"])
def test_energy_however_spelled_is_not_taken_for_power(tmp_path, unit):
    assert read(tmp_path, load=csv(f"time,Site ({unit})", QUARTERS[:2], [1, 1]))[0].values.load.tolist() == [4, 4]


def test_the_sun_at_night_is_refused_until_the_clocks_are_named(tmp_path):
    times = hours("2023-01-01", 240)
    load, pv = csv("time,load", times, wavy(240)), csv("time,pv", times, sun(times - pd.Timedelta(hours=8)))
    with pytest.raises(InputError, match=r"highest around 20:.*profiles\.pv\.time_zone"):
        read(tmp_path, load=load, pv=pv)
    profiles, _ = read(tmp_path, time_zone="UTC-8", load=load, pv=(pv, {"time_zone": "UTC"}))
    assert profiles.values.pv.tolist() == list(sun(times))
    with pytest.raises(InputError, match=r"in UTC.*Set time_zone"):
        read(tmp_path, load=load, wind=csv("time_utc,wind", times, [0.5] * 240))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,load\n2024-01-01 00:00,1\n2024-01-01 01:00,1\n2024-01-01 03:00,1\n", "lacks 1 of its 4 steps"),
        ("time,load\n2024-01-01 00:00,1\n2024-01-01 00:00,2\n", "line 3: its time is also that of line 2"),
        ("time,load\n2024-01-01 00:00,1\n2024-02-30 01:00,1\n", "line 3: .* is not a date"),
        ("time,load\n2024-01-01 00:00,1\n2024-01-01 25:00,1\n", "line 3: .* is not a time"),
        (csv("time,kWh", TWO_DAYS[:5].append(QUARTERS[20:]), wavy(81)), "Give the whole file one step"),
        ("load,pv\n,1\n", "line 2, column 'load': the cell is empty"),
        ("load\n", "no row under the header"),
    ],
    ids=range(7),
)
def test_an_unclear_series_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, load=text)


def test_a_study_passes_its_keys_on_and_reports_the_notes(tmp_path):
    (tmp_path / "meter.csv").write_text(csv("time,usage", QUARTERS, [0.5] * 96))
    (tmp_path / "pv.csv").write_text(csv("pv", 100 * sun(TWO_DAYS[:24])))
    study = tmp_path / "study.yaml"
    text = """
        time_zone: Europe/Berlin
        grid: {buy_per_kwh: 0.1}
        technologies: {pv: {kind: renewable, capex_per_kw: 100000}}
        profiles:
          load: {file: meter.csv, unit: kWh}
          pv: {file: pv.csv, unit: percent, start: 2023-01-01}
    """
    study.write_text(text)
    summary = mg.run(study).summary
    assert summary["annual_cost"] == pytest.approx(2 * 8760 * 0.1)
    assert any("read as kWh per 15 min" in note for note in summary["notes"])
    for wrong, message in [
        (("Berlin", "Berlim"), "Did you mean 'Europe/Berlin'"),
        ((" unit: percent,", ""), "percent"),
    ]:
        study.write_text(text.replace(*wrong))
        with pytest.raises(InputError, match=message):
            mg.run(study)
