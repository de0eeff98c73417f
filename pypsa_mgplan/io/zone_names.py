"""Time zones by name. This loads no pandas, so that reading a config stays quick."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from pypsa_mgplan.errors import suggestion


@cache
def zone_named(name: str) -> tzinfo:
    """The zone of a name such as Europe/Berlin or UTC-7. Raises ValueError for any other."""
    if fixed := re.fullmatch(r"(?:utc|gmt)? ?(?:([-+−]?)(\d\d?)(?::?([0-5]\d))?)?", name.strip().lower()):
        sign, hours, rest = fixed.groups()
        if name.strip() and int(hours or 0) <= 14:
            offset = timedelta(hours=int(hours or 0), minutes=int(rest or 0))
            return timezone(-offset if sign in ("-", "−") else offset)
    known = {key.lower(): key for key in sorted(available_timezones())}
    if (key := known.get(name.strip().lower().replace(" ", "_"))) is None:
        nearest = suggestion(name, known.values())
        hint = f". {nearest}" if nearest.startswith("Did") else ""
        raise ValueError(f"should be a time zone such as Europe/Berlin or UTC-7{hint}")
    return ZoneInfo(key)
