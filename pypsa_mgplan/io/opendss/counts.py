"""The counts and indices that OpenDSS takes on trust. Out of range, they crash the process."""

import re
from contextlib import suppress

from pypsa_mgplan.errors import InputError

_HIGHEST = {
    "phases": 11,  # But for a line, which may have as many as its code.
    **dict.fromkeys(("nphases", "nconds", "windings", "winding", "terminal", "monitoredterm", "switchedterm"), 48),
    "npts": 100_000_000,
}
_LINE = re.compile(r"\bline\.", re.IGNORECASE)
_NO_NODE = re.compile(r"\.(-\d+|\d{10,})")


def require_in_range(name: str, value: str, line: str, place: str) -> None:
    name = name.lower().rpartition(".")[2]
    if name.startswith("bus") and (node := _NO_NODE.search(value)):
        raise InputError(f"{place}: '{node[1][:20]}' is no node of a bus. Number the nodes from 0.")
    if name not in _HIGHEST:
        return
    number = 1.0
    with suppress(ValueError):  # OpenDSS works out an expression, and reports any other text.
        number = float(value)
    highest = _HIGHEST["nphases" if name == "phases" and _LINE.search(line) else name]
    if not 1 <= number <= highest:
        raise InputError(f"{place}: {name} is {value[:20]}. Write a number from 1 to {highest:,}.")
