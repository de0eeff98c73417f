"""A summary in a few lines."""

from typing import Any

PASSING = ("optimal", "feasible", "evaluated")


def headlines(summary: dict[str, Any]) -> list[str]:
    bound = "" if summary["gap"] is None else f", at most {100 * summary['gap']:.2f} % of which another plan could save"
    built = ", ".join(f"{name} {kw:,.0f} kW" for name, kw in summary["capacity_kw"].items() if kw)
    failed = [f"FAILED {name}: {check['finding']}" for name, check in summary["checks"].items() if not check["passed"]]
    repairs = summary["planning"]["repairs"][-1:] if failed and summary["planning"] else []
    return [
        f"{summary['status']}: {summary['annual_cost']:,.0f} a year{bound}",
        f"Capacity: {built or 'none'}",
        *(failed or [f"All {len(summary['checks'])} checks pass."]),
        *(f"Last repair: {repair}." for repair in repairs),
        *(f"Note: {note}" for note in summary["notes"]),
    ]
