"""Any readable network to a PyPSA file."""

from pathlib import Path

from pypsa_mgplan.outputs.files import staged
from pypsa_mgplan.readers.networks import read_network


def convert(source: str, target: Path) -> list[str]:
    """Write the network, and return the lines that tell the user what it holds."""
    n = read_network(source)
    with staged(target.parent) as scratch:
        n.export_to_netcdf(scratch / target.name)
    return [f"Wrote {target}: {len(n.buses)} buses."]
