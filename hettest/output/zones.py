"""Time zones as text that a saved file can hold. The times themselves are stored in UTC."""

import datetime
import re
from typing import Any

import pandas as pd

from hettest.exceptions import doubt


def zone_name(zone: datetime.tzinfo) -> str:
    """A name that `find_zone` understands."""
    offset = zone.utcoffset(None)
    if offset is None or str(zone) == "UTC":  # It changes with the date, so it has a name.
        return str(zone)
    return f"tzoffset(None, {offset.total_seconds():g})"


def find_zone(name: str) -> Any:
    """The zone of a name, or of the text that dateutil and pytz print for theirs."""
    if found := re.fullmatch(r"tzoffset\(.*, (-?[\d.]+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=float(found[1])))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/\\]*[/\\]+)?(.*)'\)", name):
        name = found[1]
    try:
        return pd.Timestamp(0, tz="UTC" if name == "tzutc()" else name).tz
    except (LookupError, ValueError, OSError):
        doubt(
            f"The saved time zone {name!r} is unknown here, so the times are shown in UTC.",
            "time-zone",
        )
        return "UTC"
