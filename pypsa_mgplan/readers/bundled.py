"""The test feeders that ship with the package."""

from pathlib import Path

import pypsa

from pypsa_mgplan.network.attributes import fill_attributes
from pypsa_mgplan.readers.pypsa_files import read_csv_folder

FOLDER = Path(__file__).parent / "feeders"
BUNDLED = ("ieee13", "ieee33", "ieee34", "ieee37", "ieee123")
_TAPS = {
    **dict.fromkeys(("ieee13", "ieee34", "ieee37"), "the published taps for peak load"),
    "ieee123": "taps that suit all loads, not the published ones",
}


def read_bundled(name: str) -> pypsa.Network:
    n = read_csv_folder(FOLDER / name)
    n.name = name
    n.meta["import"]["format"] = "bundled"
    if name in _TAPS:
        n.meta["import"]["notes"].append(f"{name} is a balanced equivalent, with regulators fixed at {_TAPS[name]}.")
    fill_attributes(n)
    return n
