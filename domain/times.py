"""Parsing and formatting of durations and times."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import product

from .errors import InputError
from .wording import quote

DurationLike = float | str | timedelta

MAX_DURATION_SECONDS = 100 * 365 * 86400
MAX_CLOCK_SKEW = timedelta(minutes=1)
"""Clocks differ a little, so a smaller step back is waited out. A larger one is a correction."""
_MAX_TEXT_LENGTH = 100  # Longer text is never a duration or a time, and is slow to match.
_MAX_POSITION_DIGITS = 30  # Far beyond any stream. `int` refuses thousands of digits.

_UNIT_SECONDS: dict[str, float] = {
    **dict.fromkeys(("ms", "msec", "msecs", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "wk", "week", "weeks"), 604800),
}
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
_BARE_NUMBER = re.compile(rf"{_NUMBER}(?:e[-+]?\d+)?")
_MINUTES_OR_MONTHS = re.compile(rf"\s*{_NUMBER}\s*M\s*")
_NUMBER_WITH_UNIT = re.compile(rf"({_NUMBER})\s*([a-z]+)(?:\s*,?\s*(?:and\s+)?)")
_CLOCK_DURATION = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_ISO_DURATION = re.compile(rf"p((?:{_NUMBER}[wd])*)(?:t((?:{_NUMBER}[hms])+))?")

# Only formats in which the day cannot be mistaken for the month.
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_ZONE_FORMATS = ("", " %z", "%z")
_TRAILING_UTC = re.compile(r" (?:UTC|GMT)$")
_LEADING_WEEKDAY = re.compile(r"^[A-Z]{3,9}DAY |^(?:MON|TUE|WED|THU|FRI|SAT|SUN) ")


def parse_duration(value: object) -> float:
    """Return the seconds in a number, a `timedelta`, or text such as `200ms` or `1h30m`."""
    seconds: float | None = None
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    elif isinstance(value, str) and len(value) < _MAX_TEXT_LENGTH:
        if _MINUTES_OR_MONTHS.fullmatch(value):
            raise InputError(f"{quote(value)} may be minutes or months. Write min, or days with d")
        seconds = _parse_duration_text(value.strip().lower())
    if seconds is None or not 0 <= seconds <= MAX_DURATION_SECONDS:
        raise InputError(
            f"{quote(value)} is not a duration between zero and 100 years. "
            "Write a number of seconds, or text such as 200ms, 10s, 5 min, 1h30m or 2d"
        )
    return float(seconds)


def _parse_duration_text(text: str) -> float | None:
    """Return the seconds in `90`, `0:01:30`, `pt1m30s` or `1m 30s`, or None for other text."""
    if _BARE_NUMBER.fullmatch(text):
        return float(text)
    if clock := _CLOCK_DURATION.fullmatch(text):
        hours, minutes, seconds = clock.groups()
        return int(hours) * 3600 + int(minutes) * 60 + float(seconds)
    if iso := _ISO_DURATION.fullmatch(text):
        # Without its "p" and "t", an ISO 8601 duration is just numbers with units.
        text = "".join(iso.groups(default=""))

    parts = _NUMBER_WITH_UNIT.findall(text)
    leftover = _NUMBER_WITH_UNIT.sub("", text)
    if not parts or leftover:
        return None
    if any(unit not in _UNIT_SECONDS for _, unit in parts):
        return None
    total = sum(float(number) * _UNIT_SECONDS[unit] for number, unit in parts)
    return round(total, 9)


def format_duration(seconds: float) -> str:
    """Format a duration in at most two units: `3ms`, `1.5s`, `2h 5m`."""
    # Each threshold is where rounding to three digits would reach the next unit.
    if seconds < 0.9995:
        digits = 2 if seconds < 0.01 else 3
        return f"{seconds * 1000:.{digits}g}ms"
    if seconds < 59.95:
        return f"{seconds:.3g}s"
    minutes, whole_seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "m"), (whole_seconds, "s")]
    while parts[0][0] == 0:
        del parts[0]
    return " ".join(f"{amount}{unit}" for amount, unit in parts[:2] if amount)


@lru_cache(maxsize=16)  # All events of one group commit have the same time.
def format_time(moment: datetime) -> str:
    """Format a time as RFC 3339 in UTC. The width is fixed, so the text sorts in time order."""
    text = moment.astimezone(UTC).isoformat(timespec="microseconds")
    return text.removesuffix("+00:00") + "Z"


def as_utc(moment: datetime) -> datetime:
    """Return a time in UTC. A time without a zone is taken to be in UTC already."""
    if moment.tzinfo:
        return moment.astimezone(UTC)
    return moment.replace(tzinfo=UTC)


def parse_time(value: object) -> datetime:
    """Return the time in a `datetime`, or in text such as `2030-01-02T15:04:05Z`.

    A time without a zone is in UTC, like every time that wakeline prints.
    """
    try:
        moment = value if isinstance(value, datetime) else _parse_time_text(str(value))
        return as_utc(moment)
    except (ValueError, OverflowError):
        raise InputError(
            f"{quote(value)} is not a time. Write one such as 2030-01-02T15:04:05Z, "
            "2030-01-02 15:04+01:00 or 2030-01-02."
        ) from None


def parse_time_or_age(value: object, now: datetime) -> datetime:
    """Return a time, or the time that a duration such as `2h` lies before `now`."""
    if value == "now":
        return now
    # A duration must end in a unit, since a bare number may be meant as a year.
    if isinstance(value, timedelta) or (isinstance(value, str) and value.strip()[-1:].isalpha()):
        with suppress(InputError):  # A time may also end in a letter: Z.
            return now - timedelta(seconds=parse_duration(value))
    try:
        return parse_time(value)
    except InputError as error:
        raise InputError(f"{error} For a time before now, write 2h or 7d.") from None


def _parse_time_text(text: str) -> datetime:
    """Parse ISO 8601 or another unambiguous format, or raise `ValueError`."""
    words = text[:_MAX_TEXT_LENGTH].upper().split()
    text = _TRAILING_UTC.sub("", " ".join(words))
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text = _LEADING_WEEKDAY.sub("", text.replace(",", ""))
    for date, clock, zone in product(_DATE_FORMATS, _CLOCK_FORMATS, _ZONE_FORMATS):
        with suppress(ValueError):
            return datetime.strptime(text, date + clock + zone)
    raise ValueError(text)


def parse_moment(value: object) -> int | datetime:
    """Return the position or the time that an `--at` option names."""
    if type(value) is int:
        return value
    if isinstance(value, str):
        text = value.strip()
        if text.removeprefix("-").isdecimal():
            return int(text[:_MAX_POSITION_DIGITS])
    return parse_time(value)
