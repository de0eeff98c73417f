"""A summary in a few lines, and what was understood of a study's data."""

from typing import Any

PASSING = ("optimal", "feasible", "evaluated")


def headlines(summary: dict[str, Any]) -> list[str]:
    built = ", ".join(f"{name} {kw:,.0f} kW" for name, kw in summary["capacity_kw"].items() if kw)
    failed = [f"FAILED {name}: {check['finding']}" for name, check in summary["checks"].items() if not check["passed"]]
    warnings = summary.get("warnings", [])
    planning = summary.get("robust") or summary["planning"]
    repairs = planning["repairs"][-1:] if failed and planning else []
    return [
        f"{summary['status']}: {_cost(summary)}",
        *_as_checked(summary),
        f"Capacity: {built or 'none'}",
        *_business_case(summary.get("finance")),
        *_sets(summary),
        *_without_foresight(summary),
        *([_layout(summary["greenfield"])] if summary.get("greenfield") else []),
        *([_front(summary["pareto"])] if summary.get("pareto") else []),
        *(failed or [_passes(len(summary["checks"]))]),
        *(f"Last repair: {repair.removesuffix('.')}." for repair in repairs),
        *(f"Warning: {warning}" for warning in warnings),
        *(f"Note: {note}" for note in summary["notes"] if note not in warnings),
    ]


def _business_case(finance: dict[str, Any] | None) -> list[str]:
    if not finance:
        return []
    irr, payback, loan, parts = finance["irr"], finance["payback_years"], finance["loan"], []
    if finance["net_present_value"] is not None:
        parts = [
            f"net present value {finance['net_present_value']:z,.0f}",
            "no IRR" if irr is None else f"IRR {100 * irr:.1f} %",
            "no payback" if payback is None else f"payback {payback:.1f} years",
        ]
    if finance["levelised_cost_per_kwh"] is not None:
        parts.append(f"{finance['levelised_cost_per_kwh']:,.3f} per kWh")
    if loan and loan["min_debt_service_cover"] is not None:
        parts.append(f"lowest debt service cover {loan['min_debt_service_cover']:.2f}")
    return [f"Over {finance['years']} years, after tax: {', '.join(parts)}"] if parts else []


def _sets(summary: dict[str, Any]) -> list[str]:
    hours, starts, fuel = (summary.get(name) or {} for name in ("running_hours", "starts", "fuel"))
    running = [
        f"{name} runs {hours[name]:,.0f} h with {starts.get(name, 0):,.0f} starts"
        + (f", and burns {fuel[name]:,.0f} of fuel" if name in fuel else "")
        for name in hours
        if hours[name]
    ]
    return [f"A year: {'; '.join(running)}"] if running else []


def _without_foresight(summary: dict[str, Any]) -> list[str]:
    if not (rule := summary.get("load_following")):
        return []
    beside = {"cost": (rule["annual_cost"], summary["annual_cost"])}
    if rule["fuel"]:
        beside["fuel"] = sum(rule["fuel"].values()), sum(summary["fuel"].values())
    elif generated := rule["energy_kwh"]:
        beside["generator kWh"] = sum(generated.values()), sum(summary["energy_kwh"].get(name, 0) for name in generated)
    beside["dark hours"] = rule["dark_hours"], summary["dark_hours"]
    figures = ", ".join(f"{name} {ruled:,.0f} against {planned:,.0f}" for name, (ruled, planned) in beside.items())
    return [f"Under load following, with no forecast: {figures}. To plan for it, set controller: load_following."]


def _passes(checks: int) -> str:
    return "Its one check passes." if checks == 1 else f"All {checks} checks pass."


def present_cost_name(summary: dict[str, Any]) -> str:
    return "life-cycle cost" if summary.get("finance") else "net present cost"


def _cost(summary: dict[str, Any]) -> str:
    robust, present, gap = summary.get("robust"), summary.get("net_present_cost"), summary["gap"]
    if robust is None and present is None:
        saving = "" if gap is None else f", at most {100 * gap:.2f} % of which another plan could save"
        if gap is not None and summary["annual_cost"] < 0:
            saving = f" (a profit), to which another plan could add at most {100 * gap:.2f} %"
        return f"{summary['annual_cost']:,.0f} a year{saving}"

    cost, case = present, ""
    if robust:
        proven = robust["upper_bound"] is not None
        cost = robust["upper_bound" if proven else "worst_found"]
        case = " in the worst case" if proven else " in the worst case found, which is no bound"
    text = f"{cost:,.0f} a year" if present is None else f"{present_cost_name(summary)} {cost:,.0f}"
    text += " (a profit)" * (cost is not None and cost < 0) + case
    if summary["lower_bound"] is not None:
        text += f"; lower bound {summary['lower_bound']:,.0f}" + ("" if gap is None else f", gap {100 * gap:.2f} %")
    return text


def _as_checked(summary: dict[str, Any]) -> list[str]:
    """The bounds of a robust plan leave losses out, so what they add comes straight after."""
    if not (robust := summary.get("robust")) or "ac_power_flow" not in summary["checks"]:
        return []
    checked, unit = robust["worst_found_as_checked"], "" if summary["horizon"] else " a year"
    return [
        f"With AC losses: {checked:,.0f}{unit} in the worst case found, "
        f"{checked - robust['worst_found']:+z,.0f} against the linear model"
    ]


def _front(pareto: dict[str, Any]) -> str:
    return (
        f"Front: point {pareto['point']:,} of {pareto['points']:,} found, with {pareto['residual_kw']:,.0f} kW of "
        f"residual power and {pareto['losses_kw']:,.2f} kW of losses"
    )


def _layout(greenfield: dict[str, Any]) -> str:
    microgrids, connections = len(greenfield["microgrids"]), greenfield["connections"]
    return (
        f"Layout: {microgrids:,} microgrid{'s' * (microgrids != 1)}, "
        f"{connections:,} connection{'s' * (connections != 1)}, {greenfield['stand_alone']['count']:,} stand-alone, "
        f"{greenfield['line_m'] / 1e3:,.2f} km of line, {greenfield['cost_per_connection']:,.0f} a year per connection"
    )


def described(understood: dict[str, Any]) -> dict[str, str]:
    """What the study was understood to say, as lines by label."""
    lines = {}
    if "steps" in understood:
        steps = f"{understood['steps']:,} steps of {understood['step_minutes']:g} minutes"
        lines["Period"] = f"{understood['start']} to {understood['end']}, {steps}"
        if factors := understood["capacity_factors"]:
            lines["Capacity factors"] = ", ".join(f"{name} {100 * share:.1f} %" for name, share in factors.items())
    if "demand_kwh" in understood:
        load_factor = understood["demand_kwh"] / (understood["peak_load_kw"] or 1.0) / 8760
        lines["Peak load"] = f"{understood['peak_load_kw']:,.1f} kW, at {understood['peak_time']}"
        lines["Annual energy"] = f"{understood['demand_kwh']:,.0f} kWh, a load factor of {100 * load_factor:.1f} %"
        branches = understood["branches"]
        joined = f", joined by {branches:,} closed branch{'es' * (branches > 1)}" if branches else ""
        lines["Buses"] = f"{understood['buses']:,}{joined}"
        critical = f"{understood['critical_load_kw']:,.1f} kW, on {understood['critical_buses']:,} of the buses"
        lines["Critical load"] = critical if understood["critical_buses"] else "none"
    if "loads" in understood:
        (east, north), (longitude, latitude) = understood["extent_m"], understood["centre"]
        lines["Loads"] = (
            f"{understood['loads']:,}, whose peaks add up to {understood['sum_of_peaks_kw']:,.2f} kW; "
            f"the largest is {understood['largest_load_kw']:,.2f} kW"
        )
        lines["Area"] = f"{east:,.0f} m by {north:,.0f} m, around longitude {longitude:.4f}, latitude {latitude:.4f}"
        sites = f"{understood['sites']:,} site{'s' * (understood['sites'] != 1)}"
        lines["Sites and roads"] = f"{sites}, {understood['road_m'] / 1e3:,.1f} km of road"
    return lines
