"""From irradiance and temperature to the output of a fixed PV array, by pvlib's PVWatts models."""

import numpy as np
import pandas as pd

from pypsa_mgplan.errors import InputError
from pypsa_mgplan.io.timeseries.downloads import Download
from pypsa_mgplan.io.timeseries.series import Source, as_times

# The defaults of PVWatts.
_LOSSES, _DC_OVER_AC, _INVERTER, _PER_KELVIN = 0.14, 1.2, 0.96, -0.0037
_PLANE = ["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]
_RANGES = {"temp_air": (-90, 70), "wind_speed": (-1, 120)}
_IRRADIANCE = (-50, 2_000)


def pv_output(
    weather: pd.DataFrame, utc: np.ndarray, download: Download, source: Source, key: str
) -> tuple[np.ndarray, str]:
    """AC output per kW of modules for each row, NaN where weather is missing; and what was assumed."""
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
    missing = weather.isna().any(axis=1).to_numpy()
    weather = weather.fillna(0).set_axis(as_times(utc).as_unit("ns").tz_localize("UTC"))
    if "poa_global" in weather or set(_PLANE) <= set(weather):
        if source.tilt is not None or source.azimuth is not None:
            raise InputError(f"{key}: the irradiance in {source.path} is on a plane already. Remove tilt and azimuth.")
        on_plane, array = weather.get("poa_global", weather.filter(_PLANE).sum(axis=1)), "the file's own plane"
        absorbed = on_plane
    else:
        on_plane, absorbed, array = _on_plane(weather, download, source)
    cell = pvlib.temperature.faiman(on_plane, weather.get("temp_air", 20.0), weather.get("wind_speed", 1.0))
    direct = pvlib.pvsystem.pvwatts_dc(absorbed.clip(lower=0), cell, 1.0, _PER_KELVIN) * (1 - _LOSSES)
    output = pvlib.inverter.pvwatts(direct, 1 / _DC_OVER_AC / _INVERTER, _INVERTER).fillna(0).to_numpy()
    assumed = f"{array}, with {_LOSSES:.0%} losses and a DC/AC ratio of {_DC_OVER_AC}"
    return np.where(missing, np.nan, output), assumed + ", in air of 20 °C" * ("temp_air" not in weather)


def _on_plane(weather: pd.DataFrame, download: Download, source: Source) -> tuple[pd.Series, pd.Series, str]:
    """The irradiance on the array, the part that its glass lets through, and how it stands."""
    import pvlib

    if download.latitude is None or download.longitude is None or "ghi" not in weather:
        raise InputError(f"{source.path}: PV output needs the site and its GHI. Download the file again with both.")
    tilt = min(round(abs(download.latitude)), 40) if source.tilt is None else source.tilt
    azimuth = (180 if download.latitude >= 0 else 0) if source.azimuth is None else source.azimuth
    sun = pvlib.solarposition.ephemeris(weather.index, download.latitude, download.longitude)
    parts = weather if {"dni", "dhi"} <= set(weather) else pvlib.irradiance.erbs(weather.ghi, sun.zenith, sun.index)
    if weather.ghi[sun.zenith > 100].sum() > 0.02 * weather.ghi.sum():
        raise InputError(f"{source.path}: the sun shines at night for its site and time zone. Download it again.")
    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, sun.apparent_zenith, sun.azimuth, parts["dni"], weather.ghi, parts["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(weather.index), albedo=0.2, model="haydavies",
    ).fillna(0)  # fmt: skip
    passing = pvlib.iam.physical(pvlib.irradiance.aoi(tilt, azimuth, sun.apparent_zenith, sun.azimuth))
    absorbed = plane.poa_direct * passing + plane.poa_diffuse
    return plane.poa_global, absorbed, f"a tilt of {tilt:g}° and an azimuth of {azimuth:g}°"
