"""Timestamps as messages spell them. Inside the product a time is Unix seconds, as a float."""

from datetime import UTC, datetime, timedelta, tzinfo
from numbers import Integral

LATEST = 7_258_118_400.0
"""The year 2200. Until then a float holds a Unix time to the microsecond."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def unix_seconds(number: float) -> float:
    """Read a Unix time in s, ms, us or ns. Its size tells the unit, for any date after 1973."""
    size = abs(number)
    if size < 1e11:
        return float(number)
    return number / (1000 if size < 1e14 else 1_000_000 if size < 1e17 else 1_000_000_000)


def parse_time(value: object, zone: tzinfo = UTC) -> float:
    """Read ISO 8601 text, a datetime or a Unix time; `zone` serves where the value names none.

    Raises ValueError with the cause.
    """
    moment = value
    try:
        if type(moment).__name__ == "datetime64":  # NumPy is too heavy to import for this.
            moment = str(moment)
        if isinstance(moment, str):
            text = moment.strip()
            is_number = text.replace(".", "", 1).isdecimal()
            moment = float(text) if is_number else datetime.fromisoformat(text.upper())
        if isinstance(moment, datetime):
            seconds = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
        elif isinstance(moment, int | float | Integral) and not isinstance(moment, bool):
            seconds = unix_seconds(moment if isinstance(moment, float) else int(moment))
        else:
            raise ValueError
    except (ValueError, OverflowError):
        raise ValueError(f"time {value!r:.60} is neither ISO 8601 nor a Unix time") from None
    if not 0 <= seconds < LATEST:
        raise ValueError(f"time {value!r:.60} is not between the years 1970 and 2200")
    return seconds


def format_time(seconds: float) -> str:
    """Write ISO 8601 in UTC, with only as many decimals as the time needs."""
    moment = _EPOCH + timedelta(microseconds=round(seconds * 1e6))
    text = moment.isoformat()[:-6]
    return (text.removesuffix("000") if moment.microsecond else text) + "Z"
