"""Weather files, against pvlib's own readers and models."""

import csv
import gzip
import json
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from sample_files import ods, xls
from weather_files import DAYS, EAST, NORTH, YEAR, ZONE, epw, power, pvgis, pvlib, sky, tmy3, year_of

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.profiles import read_profiles
from pypsa_mgplan.io.timeseries.series import Source


def modelled(weather, azimuth=180, site=(NORTH, EAST)):
    """By pvlib's ModelChain, with the models that the manual names."""
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=round(site[0]),
        surface_azimuth=azimuth,
        albedo=0.2,
        module_parameters={"pdc0": 0.86, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 1 / 1.2 / 0.96},
        temperature_model_parameters={"u0": 25.0, "u1": 6.84},
    )
    chain = pvlib.modelchain.ModelChain(
        system, pvlib.location.Location(*site, altitude=0), aoi_model="physical", spectral_model="no_loss",
        transposition_model="haydavies", solar_position_method="ephemeris",
    )  # fmt: skip
    chain.run_model(weather[["ghi", "dni", "dhi", "temp_air", "wind_speed"]])
    return chain.results.ac.fillna(0).to_numpy()


@pytest.fixture
def read(tmp_path):
    def read(content, name="weather.csv", profile="pv", time_zone=None, **keys):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        notes = []
        sources = {profile: Source(tmp_path / name, **keys)}
        values = read_profiles(sources, [profile], [], time_zone=time_zone, notes=notes).values[profile]
        return values, " ".join(notes)

    return read


def assert_output(pv, expected, first_hour=0):
    assert pv.to_numpy() == pytest.approx(expected, abs=0.004)  # A typical year's sun is that of another year.
    assert (pv.index[0].hour, pv.index[0].minute) == (first_hour, 0)


FORMS = {
    "as downloaded": lambda text: text.encode(),
    "saved by a German spreadsheet": lambda text: (
        re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")).replace("\n", "\r\n").encode("cp1252")
    ),
    "with tabs under a title": lambda text: ("Weather of our site\n\n" + text.replace(",", "\t")).encode("utf-16"),
    "gzipped": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("maker", [epw, tmy3, power, pvgis])
def test_each_maker_gives_pvlibs_output_in_any_form(read, maker, form):
    # An array that faces east shows an error of minutes in the sun's position.
    pv, _ = read(FORMS[form](maker()), azimuth=90)
    is_utc = maker is pvgis
    assert_output(pv, modelled(sky(DAYS, 0 if is_utc else ZONE), 90), 24 + ZONE if is_utc else 0)


@pytest.mark.parametrize(
    ("maker", "downloaded", "saved"),
    [
        (pvgis, r"2019(\d\d)(\d\d):(\d\d)00", r"2019-\1-\2 \3:00:00+00:00"),
        (pvgis, r"2019(\d\d)(\d\d):(\d\d)00", r"\2.\1.2019 \3:00"),
        (pvgis, r"(?m)^(time\(UTC\)|\d{8}:\d+),(.*)$", r"\2,\1"),
        (tmy3, r"0(\d)/0?(\d+)/2001,0?(\d+):00", r"\1/\2/01,\3:00:00"),
        (tmy3, r"(\d\d)/(\d\d)/2001", r"2001-\1-\2"),
        (tmy3, r"(\d\d)/(\d\d)/2001", r"\2.\1.2001"),
        (epw, r"(?m)^(\d+),(\d+),(\d+),(\d+),60", r"\1.0,\2.0,\3.0,\4.0,60.0"),
        (power, r"(?m)^2019,(\d+),(\d+),(\d+)", r"2019.0,\1.0,\2.0,\3.0"),
    ],
)
def test_the_spelling_of_times_changes_nothing(read, maker, downloaded, saved):
    respelled, count = re.subn(downloaded, saved, text := maker())
    assert count >= len(DAYS)
    pd.testing.assert_series_equal(read(respelled)[0], read(text)[0])


@pytest.mark.parametrize("maker", [epw, tmy3, power, pvgis])
@pytest.mark.parametrize("save", [xls, ods])
def test_weather_that_was_saved_as_a_workbook(read, maker, save):
    rows = csv.reader((text := maker(DAYS[:48])).splitlines())
    typed = [[float(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell for cell in row] for row in rows]
    pd.testing.assert_series_equal(read(save(Weather=typed), f"a.{save.__name__}")[0], read(text)[0])


def test_a_real_tmy3_file_against_pvlibs_reader(read):
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    weather, site = pvlib.iotools.read_tmy3(path, coerce_year=2018)
    expected = modelled(weather.shift(freq="-30min"), site=(site["latitude"], site["longitude"]))
    pv, notes = read(path.read_bytes())
    assert_output(pv, expected)
    assert "solar noon" not in notes


@pytest.mark.parametrize("minute", [0, 30])
def test_an_epw_file_against_pvlibs_reader(read, tmp_path, minute):
    pv, _ = read(epw(minute=minute), "a.epw", azimuth=270)
    with (tmp_path / "a.epw").open(encoding="utf-8") as file:
        weather, _ = pvlib.iotools.read_epw(file, coerce_year=2018)
    assert_output(pv, modelled(weather.shift(freq="30min"), 270))


def test_an_epw_file_in_the_archive_that_it_is_published_in(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, text in {"a.stat": "", "a.txt": "licence", "a.epw": epw()}.items():
            archive.writestr(name, text)
    assert_output(read(None, "a.zip")[0], modelled(sky(DAYS)))


def test_a_pvgis_typical_year_keeps_its_time_offset(read, tmp_path):
    text = pvgis(YEAR, site=(40, 0), year=year_of)
    east, west = (read(text, azimuth=azimuth)[0] for azimuth in (90, 270))
    assert [east.sum(), west.sum()] == pytest.approx([1414, 1414], rel=0.03)
    assert east.sum() == pytest.approx(west.sum(), rel=0.002)
    weather = pvlib.iotools.read_pvgis_tmy(tmp_path / "weather.csv")[0]
    assert_output(east, modelled(weather.set_axis(YEAR.tz_localize("UTC")).shift(freq="30min"), 90, (40, 0)))


def test_an_older_pvgis_year_has_no_offset(read):
    assert_output(read(pvgis(offset=None), azimuth=90)[0], modelled(sky(DAYS, 0, 0), 90), 24 + ZONE)


def test_pvgis_as_json(read):
    weather = sky(DAYS, 0, 12).rename(columns={"ghi": "G(h)", "dni": "Gb(n)", "dhi": "Gd(h)"})
    hours = weather.rename(columns={"temp_air": "T2m", "wind_speed": "WS10m"})
    hours.insert(0, "time(UTC)", DAYS.strftime("%Y%m%d:%H00"))
    site = {"latitude": NORTH, "longitude": EAST, "irradiance_time_offset": 0.2}
    text = json.dumps({"inputs": {"location": site}, "outputs": {"tmy_hourly": hours.to_dict("records")}})
    assert_output(read(text, "a.json", azimuth=90)[0], modelled(sky(DAYS, 0, 12), 90), 24 + ZONE)


@pytest.mark.parametrize("rows_zone", [0, 1])
def test_the_sun_tells_whether_an_epw_file_of_pvgis_is_in_utc(read, rows_zone):
    weather = sky(DAYS, rows_zone, 12, (45, 8))
    text = epw(DAYS, weather, 0, "ECMWF/ERA", "Irradiance Time Offset (h):-0.8", (45, 8), zone=1)
    pv, notes = read(text, azimuth=90, tilt=45)
    assert_output(pv, modelled(weather, 90, (45, 8)), 1 - rows_zone)
    assert ("its times are UTC" in notes) == (rows_zone == 0)


def test_a_zone_that_is_an_hour_off_is_noted(read):
    month = pd.date_range("2019-04-01", periods=30 * 24, freq="h")
    assert re.search(r"centres (59|6\d) min after solar noon", read(epw(month, zone=ZONE - 1))[1])


@pytest.mark.parametrize(
    ("keys", "zone"),
    [({"clock": " in UTC"}, 0), ({"clock": ""}, ZONE), ({"unit": "MJ/hr", "scale": 0.0036}, ZONE)],
)
def test_the_clocks_and_units_of_nasa_power(read, keys, zone):
    pv, notes = read(power(**keys))
    assert_output(pv, modelled(sky(DAYS, zone)), (ZONE - zone) % 24)
    assert "going by the longitude" in notes


@pytest.mark.parametrize(("maker", "marker"), [(power, -999), (tmy3, -9900), (epw, 9999)])
def test_missing_light_is_a_gap_and_never_night(read, maker, marker):
    days = pd.date_range("2019-06-10", periods=12 * 24, freq="h")
    weather = sky(days)
    expected = modelled(weather)
    weather.loc[weather.index[48:72], ["ghi", "dni", "dhi"]] = marker
    with pytest.raises(InputError, match=r"no values for 24 h.*max_gap_hours"):
        read(maker(days, weather), negatives="zero")
    assert read(None, max_gap_hours=24)[0].to_numpy() == pytest.approx(expected, abs=0.02)


def test_what_is_missing_beside_ghi_is_made_up_for(read):
    weather = sky(DAYS)
    expected = modelled(weather)
    weather["wind_speed"] = 999
    weather.loc[weather.index[20:60], "temp_air"] = 99.9
    weather.loc[weather.index[:24], "ghi"] = 9999
    weather.loc[weather.index[-24:], "dni"] = 9999
    pv, notes = read(epw(weather=weather))
    assert pv.to_numpy() == pytest.approx(expected, abs=0.04)
    assert re.search("24 rows, GHI is the sum.*24 rows, the Erbs.*40 rows lack the temperature.*wind of 1 m/s", notes)


@pytest.mark.parametrize("profile", ["pv", "load"])
def test_a_marker_in_any_table_is_a_gap(read, profile):
    values = [0.5] * 10 + [-999] + [0.7] * 13
    series, notes = read("\n".join([profile, *map(str, values)]), profile=profile, negatives="zero")
    assert series.iloc[10] == pytest.approx(0.6)
    assert "-999 is taken to mark a missing value" in notes


def test_a_column_of_a_weather_file_can_still_be_named(read):
    assert read(power(), column="ALLSKY_SFC_SW_DWN", unit="W")[0].to_numpy() == pytest.approx(sky(DAYS).ghi / 1e3)
    assert_output(read(None, column="ALLSKY_SFC_SW_DWN")[0], modelled(sky(DAYS)))
    assert read(power().replace("WS10M", "load"), profile="load")[0].tolist() == [2] * len(DAYS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: "NASA/POWER Daily Data\nYEAR,MO,DY,ALLSKY_SFC_SW_DWN\n2019,1,1,5.5\n2019,1,2,5.4\n", "hourly data"),
        (lambda: power().partition("-END HEADER-\n")[2], "lack the site"),
        (lambda: power(scale=0.001), "in W/m²"),
        (lambda: epw(site=("", "")), "lack the site"),
        (lambda: epw(zone=5), "shines at night"),
        (lambda: '{"type": "Feature"}', "as CSV"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text())
