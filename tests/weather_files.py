"""Look-alikes of weather files, under a made-up clear sky."""

import pandas as pd
import pytest

pvlib = pytest.importorskip("pvlib")

NORTH, EAST, ZONE = 36.1, -79.9, -5
DAYS = pd.date_range("2019-03-29", periods=6 * 24, freq="h")
YEAR = pd.date_range("2019-01-01", periods=8760, freq="h")


def sky(starts, zone=ZONE, minute=30, site=(NORTH, EAST)):
    """The weather at this minute of each hour of a clock, with UTC as its index."""
    utc = (starts + pd.Timedelta(minutes=minute - 60 * zone)).tz_localize("UTC")
    elevation = pvlib.solarposition.ephemeris(utc, *site).apparent_elevation
    return pvlib.clearsky.simplified_solis(elevation).round(1).assign(temp_air=20.5, wind_speed=2.0)


def year_of(time):
    return 2004 + time.month * 4 % 13  # February comes from a leap year.


def epw(starts=DAYS, weather=None, minute=60, source="TMYx", comment="", site=(NORTH, EAST), zone=ZONE):
    weather = sky(starts) if weather is None else weather
    return (
        f"LOCATION,São Tomé,-,STP,{source},1,{site[0]},{site[1]},{zone:.1f},273\nDESIGN CONDITIONS,0\n"
        "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,1,.5,,,,1.5,2.5\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
        f'COMMENTS 1,"Made up; twice"\nCOMMENTS 2,{comment}\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n'
    ) + "".join(
        f"{year_of(t)},{t.month},{t.day},{t.hour + 1},{minute},?9?9E0,{w.temp_air},10,50,99000,0,0,300,{w.ghi},{w.dni},"
        f"{w.dhi},0,0,0,0,180,{w.wind_speed},5,5,9999,99999,9,999999999,0,0.1,0,88,0.2,0,1\n"
        for t, w in zip(starts, weather.itertuples(), strict=True)
    )


def tmy3(starts=DAYS, weather=None):
    weather = sky(starts) if weather is None else weather
    return (
        f'723170,"SOME FIELD",NC,{ZONE:.1f},{NORTH},{EAST},273\n'
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source,DNI (W/m^2),DHI (W/m^2),Dry-bulb (C),Wspd (m/s)\n"
    ) + "".join(
        f"{t:%m/%d}/2001,{t.hour + 1:02}:00,{w.ghi},1,{w.dni},{w.dhi},{w.temp_air},{w.wind_speed}\n"
        for t, w in zip(starts, weather.itertuples(), strict=True)
    )


def power(starts=DAYS, weather=None, clock=" in LST", unit="Wh/m^2", scale=1):
    weather = sky(starts, 0 if "UTC" in clock else ZONE) if weather is None else weather
    names = ["ALLSKY_SFC_SW_DWN", "ALLSKY_SFC_SW_DNI", "ALLSKY_SFC_SW_DIFF"]
    return (
        "-BEGIN HEADER-\nNASA/POWER Source Native Resolution Hourly Data \n"
        f"Dates (month/day/year): 03/29/2019 through 04/03/2019{clock}\n"
        f"Location: Latitude  {NORTH}   Longitude {EAST} \n"
        "The value for data that is outside of the sources availability range: -999 \nParameter(s): \n"
        + "".join(f"{name}     Irradiance ({unit}) \n" for name in names)
        + f"-END HEADER-\nYEAR,MO,DY,HR,{','.join(names)},T2M,WS10M\n"
    ) + "".join(
        f"{t.year},{t.month},{t.day},{t.hour},{w.ghi * scale:.6g},{w.dni * scale:.6g},{w.dhi * scale:.6g},"
        f"{w.temp_air},{w.wind_speed}\n"
        for t, w in zip(starts, weather.itertuples(), strict=True)
    )


def pvgis(starts=DAYS, offset=0.5, site=(NORTH, EAST), year=lambda time: 2019):
    weather = sky(starts, 0, 60 * (offset or 0), site)
    return (
        f"Latitude (decimal degrees): {site[0]:.3f}\nLongitude (decimal degrees): {site[1]:.3f}\nElevation (m): 0.0\n"
        + (f"Irradiance Time Offset (h): {offset}\n" if offset else "")
        + "month,year\n"
        + "".join(f"{month},{year(pd.Timestamp(2019, month, 1))}\n" for month in range(1, 13))
        + "time(UTC),T2m,G(h),Gb(n),Gd(h),WS10m\n"
        + "".join(
            f"{year(t)}{t:%m%d:%H}00,{w.temp_air},{w.ghi},{w.dni},{w.dhi},{w.wind_speed}\n"
            for t, w in zip(starts, weather.itertuples(), strict=True)
        )
        + "\nT2m: air temperature (degree Celsius)\nG(h): global irradiance (W/m2)\n\nPVGIS (c) made up, 2001-2025\n"
    )
