"""Durations and moments, as people type them and as events hold them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import product

from .errors import InputError
from .wording import quote

DurationLike = float | str | timedelta

_LONGEST = 100 * 365 * 86400
_UNITS = {
    spelling: seconds
    for seconds, spellings in {
        0.001: "ms msec msecs millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "w wk week weeks",
    }.items()
    for spelling in spellings.split()
}
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)(?:\s*,?\s*(?:and\s+)?)")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_ISO = re.compile(rf"p((?:{_NUMBER}[wd])*)(?:t((?:{_NUMBER}[hms])+))?")

_DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def parse_duration(value: object) -> float:
    """Return the seconds in a number, a `timedelta`, or text such as `200ms` or `1h30m`."""
    seconds: float | None = None
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    elif isinstance(value, str) and len(value) < 100:
        if re.fullmatch(rf"\s*{_NUMBER}\s*M\s*", value):
            raise InputError(f"{quote(value)} may be minutes or months. Write min, or days with d")
        seconds = _seconds_in(value.strip().lower())
    if seconds is None or not 0 <= seconds <= _LONGEST:
        raise InputError(
            f"{quote(value)} is not a duration between zero and 100 years. "
            "Write a number of seconds, or text such as 200ms, 10s, 5 min, 1h30m or 2d"
        )
    return float(seconds)


def _seconds_in(text: str) -> float | None:
    if re.fullmatch(rf"{_NUMBER}(?:e[-+]?\d+)?", text):
        return float(text)
    if clock := _CLOCK.fullmatch(text):
        return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
    if iso := _ISO.fullmatch(text):
        text = iso[1] + (iso[2] or "")
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in _UNITS for _, unit in parts):
        return None
    return round(sum(float(number) * _UNITS[unit] for number, unit in parts), 9)


def format_duration(seconds: float) -> str:
    """Write a duration in at most two units: `3ms`, `1.5s`, `2h 5m`."""
    if seconds < 0.9995:
        return f"{seconds * 1000:.{2 if seconds < 0.01 else 3}g}ms"
    if seconds < 59.95:
        return f"{seconds:.3g}s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "m"), (rest, "s")]
    first = next(index for index, (amount, _) in enumerate(parts) if amount)
    return " ".join(f"{amount}{unit}" for amount, unit in parts[first : first + 2] if amount)


@lru_cache(maxsize=16)  # All events of one group commit have the same time.
def format_time(moment: datetime) -> str:
    """Write a moment in RFC 3339, in UTC, at a fixed width so that text sorts as time does."""
    return f"{moment.astimezone(UTC).isoformat(timespec='microseconds')[:-6]}Z"


def parse_time(value: object) -> datetime:
    """Return the moment in a `datetime`, or in text such as `2030-01-02T15:04:05Z`.

    One that names no zone is in UTC, as every time that wakeline prints is.
    """
    try:
        moment = value if isinstance(value, datetime) else _moment_in(str(value))
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{quote(value)} is not a time. Write one such as 2030-01-02T15:04:05Z, "
            "2030-01-02 15:04+01:00 or 2030-01-02."
        ) from None


def _moment_in(text: str) -> datetime:
    """Read ISO 8601, or a spelling in which no two numbers could be swapped."""
    text = re.sub(r" (?:UTC|GMT)$", "", " ".join(text[:100].upper().split()))
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text = re.sub(r"^[A-Z]{3,9}DAY |^(?:MON|TUE|WED|THU|FRI|SAT|SUN) ", "", text.replace(",", ""))
    for day, clock, zone in product(_DAYS, _CLOCKS, ("", " %z", "%z")):
        with suppress(ValueError):
            return datetime.strptime(text, day + clock + zone)
    raise ValueError(text)


def parse_moment(value: object) -> int | datetime:
    """Return the position or the time that an `--at` names."""
    if isinstance(value, str) and value.strip().removeprefix("-").isdecimal():
        return int(value.strip()[:30])
    return value if type(value) is int else parse_time(value)
