"""What every report of a plan on a given network says of it."""

from typing import Any

from pypsa_mgplan.report.figures.fleet import built, existing, fleet, styles
from pypsa_mgplan.report.tables import Tables


def network_values(result: Tables) -> dict[str, Any]:
    n, units = result.network, fleet(result.network)
    return {
        "summary": result.summary,
        "study": result.summary["study"],
        "name": "" if n.name == "Unnamed Network" else n.name,
        "styles": styles(units),
        "built": built(result.assets),
        "existing": existing(units),
    }
