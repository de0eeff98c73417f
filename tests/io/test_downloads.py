"""Look-alikes of the files that people download, with made-up values."""

import sys

import numpy as np
import pandas as pd
import pytest
from test_profiles import csv, hours, read, sun, wavy

from pypsa_mgplan.errors import InputError

WEEKS = hours("2019-06-01", 14 * 24)
LOAD = csv("time,load", hours("2023-06-03", 8 * 24), wavy(8 * 24))
CLEAN = np.array(sun(WEEKS[: 8 * 24]))


def ninja(kind="Solar PV"):
    local = WEEKS + pd.Timedelta(hours=9)
    return (
        f"# Renewables.ninja {kind} (Point API) - 35.000, 135.000 - Version: 1.3\n"
        "# Units: time in UTC, local_time in Asia/Tokyo, electricity in kW\n"
        '# {"units": {"time": "UTC"}, "params": {"lat": "35.0", "lon": "135.0", "capacity": "250", "tilt": "35"}}\n'
    ) + csv("time,local_time,electricity", WEEKS, local, 250 * sun(local))


def pvgis(header="P,G(i)", scale=4000):
    values = (scale * sun(WEEKS - pd.Timedelta(hours=5))).round()
    return (
        "Latitude (decimal degrees):\t4.600\nLongitude (decimal degrees):\t-74.080\nElevation (m):\t2600\n\n\n"
        "Slope: 10 deg. \nNominal power of the PV system (c-Si) (kWp):\t4.0\nSystem losses (%):\t14.0\n"
        + csv(f"time,{header},T2m", WEEKS.strftime("%Y%m%d:%H10"), values, values / 4, [20.5] * len(WEEKS))
        + "\nP: PV system power (W)\nT2m: 2-m air temperature (degree Celsius)\n\n\nPVGIS (c) European Union, 2001-2025"
    )


def pvwatts(size='"DC System Size (kW)","2"\n'):
    rows = [f'"{t.month}","{t.day}","{t.hour}","9","{2000 * pv:.0f}"' for t, pv in zip(WEEKS, sun(WEEKS), strict=True)]
    return (
        f'"PVWatts Hourly PV Performance Data"\n"Requested Location","somewhere"\n{size}\n'
        + csv('"Month","Day","Hour","DC Array Output (W)","AC System Output (W)"', rows)
        + '"Totals", , ,"1","2"\n'
    )


def nsrdb(zone=-7, stated=None):
    times = WEEKS + pd.Timedelta(minutes=30)
    light = (800 * sun(WEEKS - pd.Timedelta(hours=zone + 7))).round()
    return (
        "Source,Location ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Version\n"
        f"NSRDB,1,-,-,-,35.0,-112.0,{zone if stated is None else stated},1000,-7,v3.2.2\n"
    ) + csv(
        "Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature",
        times.strftime("%Y,%m,%d,%H,%M"), light, light, light / 8, [25] * len(times),
    )  # fmt: skip


@pytest.mark.parametrize("download", [ninja, pvgis, pvwatts])
@pytest.mark.parametrize("time_zone", [None, "UTC+3"])
def test_a_download_gives_output_per_kw_with_the_sun_up_at_noon(tmp_path, download, time_zone):
    profiles, notes = read(tmp_path, time_zone=time_zone, load=LOAD, pv=download())
    assert profiles.values.pv.to_numpy() == pytest.approx(CLEAN)
    assert "divided by the plant's" in notes


def test_the_study_zone_overrules_the_longitude(tmp_path):
    assert "going by the longitude" in read(tmp_path, load=LOAD, pv=pvgis())[1]
    profiles, _ = read(tmp_path, time_zone="UTC-4", load=LOAD, pv=pvgis())
    assert profiles.values.pv.to_numpy() == pytest.approx(np.roll(CLEAN, 1))


def test_weather_becomes_pv_output_in_local_time_or_utc(tmp_path):
    pytest.importorskip("pvlib")
    profiles, notes = read(tmp_path, load=LOAD, pv=nsrdb())
    pv = profiles.values.pv
    assert pv.idxmax().hour == 12
    # About 860 W/m2 on the array, less 14 % of losses, 9 % for hot cells and 4 % in the inverter.
    assert pv.max() == pytest.approx(0.86 * 0.86 * 0.91 * 0.96, rel=0.05)
    assert "a tilt of 35° and an azimuth of 180°" in notes
    assert read(tmp_path, load=LOAD, pv=nsrdb(zone=0))[0].values.pv.tolist() == pytest.approx(pv.tolist())
    assert read(tmp_path, load=LOAD, pv=(nsrdb(), {"azimuth": 100}))[0].values.pv.idxmax().hour < 12
    assert read(tmp_path, load=LOAD, pv=pvgis("G(i),H_sun", 1000))[0].values.pv.idxmax().hour == 12
    with pytest.raises(InputError, match="shines at night"):
        read(tmp_path, pv=nsrdb(stated=0))


def test_weather_without_pvlib_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(InputError, match=r"pypsa-mgplan\[pvlib\]"):
        read(tmp_path, pv=nsrdb())


def test_a_download_of_the_wrong_kind_or_without_its_size_is_refused(tmp_path):
    with pytest.raises(InputError, match="which gives 'wind'"):
        read(tmp_path, pv=ninja("Wind"))
    with pytest.raises(InputError, match=r"Set profiles\.pv\.rating_kw"):
        read(tmp_path, pv=pvwatts(size=""))


@pytest.mark.parametrize(("usage", "unit"), [("USAGE (kWh)", ""), ("USAGE,UNITS", ",kWh")])
def test_a_utility_export(tmp_path, usage, unit):
    times = hours("2025-02-01", 2 * 96, "15min")
    ends = (times + pd.Timedelta(minutes=14)).strftime("%H:%M")
    rows = [f"Electric usage,{t:%m/%d/%y,%H:%M},{end},0.5{unit},$0.10 ," for t, end in zip(times, ends, strict=True)]
    text = "\ufeffName,A CUSTOMER\nAccount Number,1\n\n" + csv(
        f"TYPE,DATE,START TIME,END TIME,{usage},COST,NOTES", rows
    )
    assert read(tmp_path, load=text)[0].values.load.to_dict() == dict.fromkeys(times, 2.0)


def test_a_typical_year_whose_months_come_from_different_years(tmp_path):
    times = hours("2023-01-01", 8760)
    text = csv("Year,Month,Day,Hour,wind", 2000 + times.month * 5 % 12, times.month, times.day, times.hour, sun(times))
    profiles, _ = read(tmp_path, wind=text)
    assert (profiles.values.wind.tolist(), profiles.dated) == (list(sun(times)), False)
