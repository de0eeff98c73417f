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
        *([_layout(summary["greenfield"])] if summary.get("greenfield") else []),
        *(failed or [f"All {len(summary['checks'])} checks pass."]),
        *(f"Last repair: {repair.removesuffix('.')}." for repair in repairs),
        *(f"Note: {note}" for note in summary["notes"]),
    ]


def _layout(greenfield: dict[str, Any]) -> str:
    microgrids, connections = len(greenfield["microgrids"]), greenfield["connections"]
    return (
        f"Layout: {microgrids:,} microgrid{'s' * (microgrids != 1)}, "
        f"{connections:,} connection{'s' * (connections != 1)}, {greenfield['stand_alone']['count']:,} stand-alone, "
        f"{greenfield['line_m'] / 1e3:,.2f} km of line, {greenfield['cost_per_connection']:,.0f} a year per connection"
    )
