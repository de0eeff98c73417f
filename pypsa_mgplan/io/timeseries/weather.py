"""From irradiance and temperature to the output of a fixed PV array, by pvlib's PVWatts models."""

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import Caveat, InputError
from pypsa_mgplan.io.timeseries.downloads import Download
from pypsa_mgplan.io.timeseries.series import DAY, HOUR, MINUTE, Source, as_times

# The defaults of PVWatts.
_LOSSES, _DC_OVER_AC, _INVERTER, _PER_KELVIN, _ALBEDO = 0.14, 1.2, 0.96, -0.0037, 0.2
# Those of the test for a module's nominal operating temperature, where a file has neither.
_USUAL_AIR = {"temp_air": (20.0, "air of 20 °C"), "wind_speed": (1.0, "a wind of 1 m/s")}
_STEEPEST_TILT = 40  # Further from the equator, most of the year's light comes in summer.
_PLANE = ["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]
# Beyond anything measured on Earth, but for a pyranometer's offset at night.
_RANGES = {"temp_air": (-90, 70), "wind_speed": (-1, 120)}
_IRRADIANCE = (-50, 2_000)
_NIGHT_ZENITH, _MOST_LIGHT_AT_NIGHT = 100, 0.02  # Twilight and long steps put a little light past sunset.
_HIGH_SUN_ZENITH, _DIMMEST_PEAK = 60, 10  # In W/m². No cloud leaves less of a high sun, so that is another unit.
# Clouds that gather each afternoon move the light's centre by less than this.
_MOST_LAG, _FEWEST_DAYS_FOR_LAG = 45 * MINUTE, 28


def pv_output(
    weather: pd.DataFrame, utc: np.ndarray, download: Download, source: Source, key: str, notes: list[str]
) -> tuple[np.ndarray, str]:
    """AC output per kW of modules for each row, NaN where irradiance is missing; and what was assumed."""
    try:
        import pvlib
    except ImportError:
        raise InputError(
            f"{source.path} holds weather, which needs pvlib to become PV output: pip install 'pypsa-mgplan[pvlib]'."
        ) from None
    for name in weather:
        low, high = _RANGES.get(name, _IRRADIANCE)
        if len(wrong := weather[name][(weather[name] < low) | (weather[name] > high)]):
            raise InputError(
                f"{source.path}, line {wrong.index[0]}, column '{download.weather[name]}': {wrong.iloc[0]:g} is not "
                f"between {low:,} and {high:,}. Correct it, or empty the cell."
            )
    weather = weather.set_axis(as_times(utc).as_unit("ns").tz_localize("UTC"))
    if "poa_global" in weather or set(_PLANE) <= set(weather):
        if source.tilt is not None or source.azimuth is not None:
            raise InputError(f"{key}: the irradiance in {source.path} is on a plane already. Remove tilt and azimuth.")
        absorbed = on_plane = weather.get("poa_global", weather.filter(_PLANE).sum(axis=1, skipna=False))
        array = "the file's own plane"
    else:
        on_plane, absorbed, array = _on_plane(weather, download, source, notes)
    air = [_air(weather, name, source, notes) for name in _USUAL_AIR]
    cell = pvlib.temperature.faiman(on_plane, *air)
    direct = pvlib.pvsystem.pvwatts_dc(absorbed.clip(lower=0), cell, 1.0, _PER_KELVIN) * (1 - _LOSSES)
    output = pvlib.inverter.pvwatts(direct, 1 / _DC_OVER_AC / _INVERTER, _INVERTER).fillna(0).to_numpy()
    assumed = f"{array}, with {_LOSSES:.0%} losses and a DC/AC ratio of {_DC_OVER_AC}"
    if usual := [words for name, (_, words) in _USUAL_AIR.items() if name not in weather or weather[name].isna().all()]:
        assumed += f", in {' and '.join(usual)}"
    return np.where(on_plane.isna(), np.nan, output), assumed


def _air(weather: pd.DataFrame, name: str, source: Source, notes: list[str]) -> np.ndarray | float:
    """Temperature or wind. They move the output by a few per cent, so a gap in them is no gap in it."""
    if name not in weather or weather[name].isna().all():
        return _USUAL_AIR[name][0]
    if count := weather[name].isna().sum():
        quantity = "temperature" if name == "temp_air" else "wind speed"
        notes.append(f"{source.path.name}: {count:,} rows lack the {quantity}, which is filled by straight lines.")
    return weather[name].interpolate(limit_direction="both").to_numpy()


def _on_plane(
    weather: pd.DataFrame, download: Download, source: Source, notes: list[str]
) -> tuple[pd.Series, pd.Series, str]:
    """The irradiance on the array, the part that its glass lets through, and how it stands."""
    import pvlib

    if download.latitude is None or download.longitude is None or "ghi" not in weather:
        raise InputError(f"{source.path}: PV output needs the site and its GHI. Download the file again with both.")
    tilt = min(round(abs(download.latitude)), _STEEPEST_TILT) if source.tilt is None else source.tilt
    azimuth = (180 if download.latitude >= 0 else 0) if source.azimuth is None else source.azimuth
    sun = pvlib.solarposition.ephemeris(weather.index, download.latitude, download.longitude)
    ghi, dni, dhi = _components(weather, sun.zenith, source, notes)
    _require_daylight(ghi, sun.zenith, download.longitude, source, notes)
    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, sun.apparent_zenith, sun.azimuth, dni, ghi, dhi,
        dni_extra=pvlib.irradiance.get_extra_radiation(weather.index), albedo=_ALBEDO, model="haydavies",
    ).fillna(0)  # fmt: skip
    passing = pvlib.iam.physical(pvlib.irradiance.aoi(tilt, azimuth, sun.apparent_zenith, sun.azimuth))
    absorbed = plane.poa_direct * passing + plane.poa_diffuse
    return plane.poa_global.mask(ghi.isna().to_numpy()), absorbed, f"a tilt of {tilt:g}° and an azimuth of {azimuth:g}°"


def _components(
    weather: pd.DataFrame, zenith: pd.Series, source: Source, notes: list[str]
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Global, direct and diffuse irradiance, each from the others where it is missing."""
    import pvlib

    ghi, dni, dhi = (weather.get(name, zenith * np.nan) for name in ("ghi", "dni", "dhi"))
    lacks_sum = (ghi.isna() & dni.notna() & dhi.notna()).to_numpy()
    lacks_parts = (ghi.notna() & (dni.isna() | dhi.isna())).to_numpy()
    if lacks_sum.any():
        ghi = ghi.mask(lacks_sum, (dni * np.cos(np.radians(zenith)).clip(lower=0) + dhi).to_numpy())
        notes.append(f"{source.path.name}: in {lacks_sum.sum():,} rows, GHI is the sum of direct and diffuse light.")
    if lacks_parts.any():
        split = pvlib.irradiance.erbs(ghi, zenith, zenith.index)
        dni, dhi = dni.mask(lacks_parts, split["dni"].to_numpy()), dhi.mask(lacks_parts, split["dhi"].to_numpy())
        notes.append(f"{source.path.name}: in {lacks_parts.sum():,} rows, the Erbs model splits GHI into its parts.")
    return ghi, dni, dhi


def _require_daylight(ghi: pd.Series, zenith: pd.Series, longitude: float, source: Source, notes: list[str]) -> None:
    if ghi[zenith > _NIGHT_ZENITH].sum() > _MOST_LIGHT_AT_NIGHT * ghi.sum():
        raise InputError(f"{source.path}: the sun shines at night for its site and time zone. Download it again.")
    if (peak := ghi[zenith < _HIGH_SUN_ZENITH].max()) < _DIMMEST_PEAK:
        raise InputError(f"{source.path}: its GHI is at most {peak:g} under a high sun. Give the irradiance in W/m².")
    utc = ghi.index.as_unit("s").asi8
    lag = lag_behind_sun(ghi.to_numpy(), utc, longitude)
    if abs(lag) > _MOST_LAG and np.ptp(utc) >= _FEWEST_DAYS_FOR_LAG * DAY and zenith.min() < _HIGH_SUN_ZENITH:
        shift = f"{abs(lag) / MINUTE:.0f} min {'after' if lag > 0 else 'before'} solar noon"
        notes.append(Caveat(f"{source.path.name}: its light centres {shift}. Check its stated site and time zone."))


def lag_behind_sun(ghi: np.ndarray, utc: np.ndarray, longitude: float) -> float:
    """The seconds from mean solar noon to the centre of the light."""
    hour_angle = 2 * np.pi * (utc % DAY - 12 * HOUR) / DAY + np.radians(longitude)
    return float(np.angle(np.nansum(ghi * np.exp(1j * hour_angle))) * DAY / (2 * np.pi))
