"""Blocks, named zones, gaps and net loads, as meters write them."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source

ROLES = {"load": "load", "wind": "output"}
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def read(tmp_path):
    def read(lines, site_zone=None, encoding="utf-8", name="load", **keys):
        (path := tmp_path / "meter.csv").write_text("\n".join(lines), encoding=encoding)
        notes = []
        profiles = read_profiles({name: Source(path, **keys)}, [name], [], None, site_zone, ROLES, notes)
        return profiles.values[name], notes

    return read


def kwh(count):
    return 0.25 + np.arange(count) * 7 % 23


def in_blocks(times, values, date="%Y-%m-%d", clock="%H:%M:%S", sep=",", space=" ", dated=True, received=None):
    lines = ["Énergie for 12 Main St", f"Downloaded {times[-1]:{date}}", ""]
    for day, rows in pd.Series(range(len(times))).groupby(times.normalize()):
        for direction, column in {"Delivered": values, "Received": received}.items():
            if column is None:
                continue
            lines += [f'"Data for period starting: {day:{date}} 00:00:00{space} for 24 hours"']
            lines += [f"{direction} period{sep}{direction} (kWh){sep}Quality"]
            for row in rows:
                ends = [f"{time:{date + ' ' if dated else ''}{clock}}" for time in (times[row], times[row] + HOUR)]
                number = str(column[row]).replace(".", "," if sep == ";" else ".")
                lines.append(f'"{ends[0]}{space}to {ends[1]}"{sep}{number}{sep}')
            lines += [f"Total{sep}{column[rows].sum():.0f}{sep}", ""]
    return lines


@pytest.mark.parametrize(
    ("encoding", "form"),
    [
        ("utf-8", {}),
        ("cp1252", {"space": "\xa0 ", "received": np.zeros(72)}),
        ("utf-16", {"sep": "\t", "date": "%m/%d/%Y", "clock": "%I:%M\u202f%p"}),
        ("utf-8-sig", {"sep": ";", "date": "%d.%m.%Y", "received": np.zeros(72)}),
        ("utf-8", {"date": "%b %d, %Y"}),
        ("utf-8", {"dated": False, "date": "%d/%m/%Y", "received": np.zeros(72)}),
    ],
)
def test_daily_blocks_read_like_one_table(read, encoding, form):
    times = pd.date_range("2024-03-01", periods=72, freq="h")
    load, _ = read(in_blocks(times, kwh(72), **form), encoding=encoding)
    assert list(load.index) == list(times)
    assert load.tolist() == kwh(72).tolist()


@pytest.mark.parametrize("title", ["{:%Y-%m-%d}", "Date:,{:%d.%m.%Y}", '"{:%A, %B %d, %Y}"', "{:%Y-%m-%d} 00:00:00"])
@pytest.mark.parametrize("header", [["Time,kWh"], ["Time,Usage", ",kWh"], []])
def test_rows_take_the_date_of_their_block(read, title, header):
    times, lines = pd.date_range("2024-03-13", periods=48, freq="h"), []
    for time, value in zip(times, kwh(48), strict=True):
        lines += [title.format(time), *header] * (time.hour == 0) + [f"{time:%H:%M},{value}"]
    load, _ = read(lines)
    assert (list(load.index), load.tolist()) == (list(times), kwh(48).tolist())


def test_the_title_of_a_block_may_say_its_direction(read):
    lines = []
    for day in ("2024-03-13", "2024-03-14"):
        for title, value in (("Energy delivered", 3), ("Energy received", 1)):
            lines += [f"{title} on {day}", "Time,kWh", *(f"{hour}:00,{value}" for hour in range(24))]
    assert read(lines)[0].tolist() == [3] * 48


def test_blocks_under_different_headers_are_joined_unless_their_values_clash(read):
    def block(day, header, value):
        return [f"Readings of {day}", header, *(f"{day} {hour}:00,{value}" for hour in range(24))]

    first = block("2024-03-13", "Delivered period,kWh", 3) + block("2024-03-13", "Received period,kWh", 1)
    assert read(first + block("2024-03-14", "Start,kWh", 5))[0].tolist() == [3] * 24 + [5] * 24
    with pytest.raises(InputError, match=r"line 55: its time is also that of line 3,"):
        read(first + block("2024-03-13", "Start,kWh", 5))


def test_the_times_of_a_block_need_not_come_first(read):
    lines = []
    for day in ("2024-03-13", "2024-03-14"):
        lines += [f"Readings of {day}", "Meter,kWh,Start", *(f"A7,{hour % 5},{day} {hour}:00" for hour in range(24))]
    assert read(lines)[0].tolist() == [hour % 5 for hour in range(24)] * 2


@pytest.mark.parametrize("zone", ["Pacific Standard Time", "-300"])
def test_a_column_of_zones_that_are_not_known_is_warned_of(read, zone):
    load, notes = read(["time,Time Zone,load", *(f"2023-01-16 {hour}:00,{zone},1" for hour in range(24))], "UTC+1")
    assert load.index[0].hour == 0
    assert any(isinstance(note, Caveat) and zone.upper() in note for note in notes)


def test_a_damaged_row_in_a_block_is_refused_by_its_line(read):
    lines = in_blocks(pd.date_range("2024-03-01", periods=48, freq="h"), kwh(48))
    lines[40] = "yesterday,7,"
    with pytest.raises(InputError, match="line 41"):
        read(lines)


def test_what_was_received_is_warned_of_and_can_be_netted(read):
    times = pd.date_range("2024-03-01", periods=48, freq="h")
    lines = in_blocks(times, kwh(48), received=(received := 30.0 * (times.hour == 12)))
    load, notes = read(lines)
    assert load.tolist() == kwh(48).tolist()
    assert any(isinstance(note, Caveat) and "export_column" in note for note in notes)
    assert read(lines, export_column="Received (kWh)")[0].tolist() == (kwh(48) - received).tolist()


@pytest.mark.parametrize("zone", [None, "America/Los_Angeles"])
@pytest.mark.parametrize("repeated", [1, 2])
def test_either_hour_may_come_twice_when_the_clocks_go_back(read, zone, repeated):
    times = pd.date_range("2023-11-04", periods=72, freq="h")
    times = times.insert(24 + repeated, times[24 + repeated])
    load, _ = read(in_blocks(times, kwh(73), received=np.zeros(73)), zone)
    assert load.tolist() == kwh(73).tolist()


@pytest.mark.parametrize(
    ("header", "form", "hours_behind"),
    [
        ("time", "{} GMT", 0),
        ("time", "{} UTC", 0),
        ("time", "{} EST", 5),
        ("time", "{} (CEST)", -2),
        ("time", "{} GMT+2", -2),
        ("time", "{0} - {0} MST", 7),
        ("time", "{} Asia/Tokyo", -9),
        ("Time (EST)", "{}", 5),
        ("Time (UTC+3)", "{}", -3),
        ("MTU (CET/CEST)", "{}", -1),
        ("time,Time Zone", "{},EDT", 4),
        ("time,tz", "{},+02:00", -2),
    ],
)
def test_no_zone_is_dropped(read, header, form, hours_behind):
    times = pd.date_range("2023-01-16", periods=48, freq="h")
    load, notes = read([f"{header},load", *(form.format(f"{time:%Y-%m-%d %H:%M}") + ",1" for time in times)], "UTC+1")
    assert load.index[0] == times[0] + (hours_behind + 1) * HOUR
    assert ("is moved from" in " ".join(notes)) == (hours_behind != -1)


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/London", "Australia/Sydney"])
@pytest.mark.parametrize("label", ["%Z", "standard"])
def test_a_year_of_abbreviations_keeps_every_row(read, zone, label):
    times = pd.date_range("2023-01-01", periods=8760, freq="h", tz=ZoneInfo(zone))
    label = label if label == "%Z" else min(times[::2000], key=lambda time: time.utcoffset()).tzname()
    rows = zip(times.strftime(f"%Y-%m-%d %H:%M {label}"), kwh(8760), strict=True)
    load, _ = read(["time,load", *(f"{time},{value}" for time, value in rows)], zone)
    assert (load.index[0], load.tolist()) == (pd.Timestamp("2023-01-01"), kwh(8760).tolist())


def test_a_label_with_several_meanings_is_warned_of_and_settled_by_the_zone(read):
    lines = ["time,load", *(f"2023-01-16 {hour}:00 CST,1" for hour in range(24))]
    assert any(isinstance(note, Caveat) and "profiles.load.time_zone" in note for note in read(lines)[1])
    assert read(lines, "Asia/Shanghai")[0].index[0].hour == 0
    assert read(lines, "America/New_York")[0].index[0].hour == 1
    assert read(lines, "UTC+9", time_zone="Asia/Shanghai")[0].index[0].hour == 1


def with_holes(times, values, missing):
    return ["time,load", *(f"{t},{'' if gone else v}" for t, v, gone in zip(times, values, missing, strict=True))]


@pytest.mark.parametrize(("days", "lost"), [(7, [0]), (7, [5]), (7, [2, 3, 4]), (21, [4, 5, 6, 7, 8, 20])])
def test_long_gaps_are_filled_on_request_from_like_days(read, days, lost):
    times = pd.date_range("2024-03-04", periods=24 * days, freq="h")
    values = (1 + times.hour) * np.where(times.day_of_week < 5, 3, 1)
    lines = with_holes(times, values, np.isin(np.arange(len(times)) // 24, lost))
    with pytest.raises(InputError, match="max_gap_hours"):
        read(lines)
    load, notes = read(lines, max_gap_hours=120)
    assert load.tolist() == values.tolist()
    assert any(isinstance(note, Caveat) and "like days" in note for note in notes)


def test_many_short_gaps_are_filled_by_the_share_that_the_refusal_names(read):
    times = pd.date_range("2024-03-04", periods=24, freq="h")
    lines = with_holes(times, 1 + times.hour, times.hour % 4 == 1)
    with pytest.raises(InputError, match=r"profiles\.load\.max_gap_share to 0\.26"):
        read(lines)
    assert read(lines, max_gap_share=0.26)[0].tolist() == list(range(1, 25))


def test_only_a_load_with_several_negative_values_is_taken_as_net_unasked(read):
    assert read(["load", "5", "-1", "-2"])[0].tolist() == [5, -1, -2]
    for values, keys in (("5 -1", {}), ("5 -1 -2", {"negatives": "refuse"})):
        with pytest.raises(InputError, match="negatives to keep"):
            read(["load", *values.split()], **keys)
    assert read(["load", "5", "-1"], negatives="keep")[0].tolist() == [5, -1]
    with pytest.raises(InputError, match="positive numbers"):
        read(["load", "-5", "-1"])
