"""What was understood of a study's data, in words, for the terminal and the report."""

from typing import Any


def described(found: dict[str, Any]) -> dict[str, str]:
    """By label. `found` is the summary's `understood`."""
    lines = {}
    if "steps" in found:
        lines["Period"] = (
            f"{found['start']} to {found['end']}, {found['steps']:,} steps of {found['step_minutes']:g} minutes"
        )
        if factors := found["capacity_factors"]:
            lines["Capacity factors"] = ", ".join(f"{name} {100 * share:.1f} %" for name, share in factors.items())
    if "demand_kwh" in found:
        load_factor = found["demand_kwh"] / found["peak_load_kw"] / 8760
        lines["Peak load"] = f"{found['peak_load_kw']:,.1f} kW, at {found['peak_time']}"
        lines["Annual energy"] = f"{found['demand_kwh']:,.0f} kWh, a load factor of {100 * load_factor:.1f} %"
        branches = found["branches"]
        joined = f", joined by {branches:,} closed branch{'es' * (branches > 1)}" if branches else ""
        lines["Buses"] = f"{found['buses']:,}{joined}"
        critical = f"{found['critical_load_kw']:,.1f} kW, on {found['critical_buses']:,} of the buses"
        lines["Critical load"] = critical if found["critical_buses"] else "none"
    if "loads" in found:
        (east, north), (longitude, latitude) = found["extent_m"], found["centre"]
        lines["Loads"] = (
            f"{found['loads']:,}, whose peaks add up to {found['sum_of_peaks_kw']:,.2f} kW; "
            f"the largest is {found['largest_load_kw']:,.2f} kW"
        )
        lines["Area"] = f"{east:,.0f} m by {north:,.0f} m, around longitude {longitude:.4f}, latitude {latitude:.4f}"
        sites = f"{found['sites']:,} site{'s' * (found['sites'] != 1)}"
        lines["Sites and roads"] = f"{sites}, {found['road_m'] / 1e3:,.1f} km of road"
    return lines
