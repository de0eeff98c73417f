"""Green Button XML, against readings whose power follows by hand and the clocks of the time-zone database."""

import re

import pandas as pd
import pytest
from sample_files import NEW_YORK, channel, green_button, zipped

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.green_button import read_green_button
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source

DAY_WH = [100 + 100 * (7 * hour % 24) for hour in range(24)]
DAY_KW = [wh / 1e3 for wh in DAY_WH]


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        (tmp_path / "usage.xml").write_bytes(content if isinstance(content, bytes) else content.encode())
        notes = []
        load = read_profiles({"load": Source(tmp_path / "usage.xml", **keys)}, ["load"], [], notes=notes).values.load
        return load, " ".join(notes)

    return read


def with_prefixes(text):
    return re.sub(r"<(/?)(?=\w)", r"<\1ns1:", text).replace("xmlns=", "xmlns:ns1=")


FORMS = {
    "as downloaded": str.encode,
    "zipped with its style sheet": lambda text: zipped({"usage.xml": text, "a.xslt": "<a/>"}),
    "with prefixes": lambda text: with_prefixes(text).encode(),
    "saved by Notepad": lambda text: ("\n" + text).replace("\n", "\r\n").encode("utf-16"),
    "in Latin-1": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "indented": lambda text: re.sub(r">(\d+)<", r">\n  \1\n<", text).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_day_in_any_form(read, form):
    load, _ = read(FORMS[form](green_button(channel(DAY_WH))))
    assert load.tolist() == pytest.approx(DAY_KW)
    assert load.index[0] == pd.Timestamp("2024-01-01 00:00")


@pytest.mark.parametrize(
    ("keys", "kw"),
    [({"seconds": 900}, 2), ({"powerOfTenMultiplier": -3}, 0.0005), ({"seconds": 900, "uom": 38}, 0.5)],
)
def test_units(read, keys, kw):
    assert read(green_button(channel([500] * 96, **keys)))[0].tolist() == pytest.approx([kw] * 96)


def test_exports_gas_and_daily_sums_are_no_load(read):
    others = [
        channel([9] * 24, flowDirection=19),
        channel([9] * 24, meter=2, commodity=7, uom=169),
        channel([sum(DAY_WH)], seconds=86_400),
    ]
    load, notes = read(green_button(*others, channel(DAY_WH)))
    assert load.tolist() == pytest.approx(DAY_KW)
    assert re.search("24 readings that are not electricity.*1 readings of more than an hour.*received", notes)


def test_one_of_two_meters_is_chosen_as_advised(read):
    text = green_button(channel([500] * 24), channel(DAY_WH, meter=2))
    with pytest.raises(InputError, match=r"'usage of meter 2 \(kw\)'.*profiles.load.column"):
        read(text)
    assert read(text, column="usage of meter 2 (kw)")[0].tolist() == pytest.approx(DAY_KW)


def test_a_meter_that_changes_to_quarter_hours(read):
    later = channel([250] * 48, start=1_704_085_200 + 12 * 3600, seconds=900)
    assert read(green_button(channel([2000] * 12), later))[0].tolist() == [2] * 48 + [1] * 48


@pytest.mark.parametrize(
    ("zone", "local_time"),
    [
        ("America/New_York", NEW_YORK),
        ("Europe/Berlin", {"dstStartRule": "3E0E2000", "dstEndRule": "AE0E3000", "dstOffset": 3600, "tzOffset": 3600}),
        (
            "Australia/Adelaide",
            {"dstStartRule": "A40E2000", "dstEndRule": "440E3000", "dstOffset": 3600, "tzOffset": 34_200},
        ),
        ("America/Phoenix", {"dstStartRule": "FFFFFFFF", "dstEndRule": "FFFFFFFF", "tzOffset": -25_200}),
    ],
)
def test_the_rules_of_daylight_saving(tmp_path, zone, local_time):
    times = pd.date_range("2023-03-01", "2023-11-10", freq="h", tz=zone)
    text = green_button(channel([1] * len(times), start=int(times[0].timestamp())), local_time=local_time)
    assert read_green_button(text, tmp_path, []).text("time").tolist() == [time.isoformat() for time in times]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (green_button(channel([])), "usage, not its bills"),
        (green_button(channel([9000] * 30, seconds=86_400)), "by the hour or less"),
        (green_button(channel(sorted(DAY_WH), accumulationBehaviour=1)), "rising register"),
        (green_button(channel(DAY_WH), channel([7])), "also has another value"),
        (green_button(channel(DAY_WH, start=1_704_085_200_000)), "in seconds"),
        (green_button(channel([1, "n/a"])), "line 10: <value> is 'n/a'"),
        (green_button(channel(DAY_WH))[:-200], "cut short"),
    ],
    ids=range(7),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
