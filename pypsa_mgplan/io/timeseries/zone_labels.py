"""Time zones as they are written beside a time or above its column: EST, CET/CEST, UTC+2 or Europe/Berlin."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from pypsa_mgplan.io.timeseries import zones
from pypsa_mgplan.io.timeseries.series import HOUR
from pypsa_mgplan.io.zone_names import zone_named

# In hours from UTC, with the summer time's name after that of the standard time.
_STANDARD_TIMES = {
    "utc": 0, "gmt bst": 0, "wet west": 0, "cet cest": 1, "mez mesz": 1, "wat": 1, "eet eest": 2, "cat": 2, "sast": 2,
    "eat": 3, "msk": 3, "pkt": 5, "npt": 5.75, "ict": 7, "wib": 7, "awst": 8, "hkt": 8, "pht": 8, "sgt": 8, "wita": 8,
    "jst": 9, "kst": 9, "acst acdt": 9.5, "aest aedt": 10, "nzst nzdt": 12, "art": -3, "brt": -3, "nst ndt": -3.5,
    "ast adt": -4, "est edt": -5, "cst cdt": -6, "mst mdt": -7, "pst pdt": -8, "akst akdt": -9, "hst hdt": -10,
}  # fmt: skip
_OFFSETS = {
    name: (round(hours * HOUR), is_summer * HOUR)
    for names, hours in _STANDARD_TIMES.items()
    for is_summer, name in enumerate(names.split())
}
# Arabia, Bangladesh, China, India and the Philippines write these too. Its other half in the same file settles each.
_AMBIGUOUS = {"ast", "bst", "cst", "ist", "pst"}
# Whatever the clocks show, in winter and in summer.
_PREVAILING = {
    name: zone
    for zone, names in {
        "America/New_York": "et ept est/edt", "America/Chicago": "ct cpt cst/cdt", "America/Denver": "mt mpt mst/mdt",
        "America/Los_Angeles": "pt ppt pst/pdt", "Europe/London": "gmt/bst", "Europe/Lisbon": "wet/west",
        "Europe/Berlin": "cet/cest mez/mesz", "Europe/Helsinki": "eet/eest", "Australia/Sydney": "aet aest/aedt",
    }.items()
    for name in names.split()
}  # fmt: skip
_REGIONS = "africa|america|asia|atlantic|australia|europe|indian|pacific|us"
_NAMES = "|".join(sorted({*_OFFSETS, *_AMBIGUOUS, *_PREVAILING}, key=lambda name: (-len(name), name)))
LABEL = rf"(?:(?:{_REGIONS})/[a-z_/]+|(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?|{_NAMES})"
# A zone of the same name lies at least so far from the one that the table means.
_ANOTHER_CONTINENT = 5 * HOUR


def label_in(header: str) -> str | None:
    """The zone that ends a column's name, as in `Time (EST)` or `timestamp_cet`."""
    label = re.search(rf"[ _(\[]({LABEL})[)\]]?$", header)
    return label[1] if label else None


def resolved(labels: np.ndarray, wall: np.ndarray, step: int, stated: Sequence[tzinfo]) -> np.ndarray | tzinfo | None:
    """The offset of each time from UTC, or the zone whose clocks they follow, or None if the labels do not tell.

    The zones that the study has `stated` decide between the meanings of a label.
    """
    rows, names = pd.factorize(labels)
    if any(re.fullmatch(r"[-+]?\d{3}", name) for name in names):
        return None  # -300 may be minutes, or 3:00.
    if len(names) == 1 and names[0] not in _OFFSETS:
        try:
            return zone_named(_PREVAILING.get(names[0], names[0]))
        except ValueError:
            pass
    meanings = [_meaning(name, len(names) == 1, stated, int(wall[0])) for name in names]
    if len(known := [meaning for meaning in meanings if meaning is not None]) < len(names):
        return None
    if len(names) == 1 and zones.rules_shown(wall, step):
        # Many write EST or CET all year beside times that change for daylight saving.
        return timezone(timedelta(seconds=known[0][0]))
    return np.array([sum(meaning) for meaning in known])[rows]


def _meaning(name: str, alone: bool, stated: Sequence[tzinfo], near: int) -> tuple[int, int] | None:
    """The standard time against UTC, and how far the label is ahead of that."""
    year = pd.Timestamp(near, unit="s").year
    for zone in stated:
        for moment in (datetime(year, month, 15, tzinfo=zone) for month in (1, 7)):
            if (moment.tzname() or "").lower() == name:
                standard = zones.standard_offset(zone, near)
                return standard, zones.offset_at(zone, int(moment.timestamp())) - standard
    if re.search(r"\d", name):
        try:
            return zones.standard_offset(zone_named(name), near), 0
        except ValueError:
            return None
    usual = _OFFSETS.get(name)
    if usual is None or name not in _AMBIGUOUS or not alone:
        return usual
    nearby = any(abs(zones.standard_offset(zone, near) - usual[0]) < _ANOTHER_CONTINENT for zone in stated)
    return usual if nearby else None
