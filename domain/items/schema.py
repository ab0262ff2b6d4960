"""The fields of items and runs: their types, their valid values, and their stored form."""

import calendar
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any

from ..times import format_time
from ..values import JsonObject
from ..wording import quote

Row = Mapping[str, Any]
"""The fields of an item or a run. Lists are tuples. Dates are `datetime`s, or None when empty."""

ITEMS = "items"
"""The id of the one stream that holds the events of all items."""

ITEM_ID = re.compile(r"ITEM-[A-Z0-9]{6}")
DEFAULT_STATUSES = ("backlog", "ready", "in_progress", "review", "done", "cancelled")
ITEM_TYPES = ("story", "bug", "spike", "epic")
FIELD_RANGES = {"priority": range(1, 6), "points": range(11)}
REQUIRED_FIELDS = ("title", "status", "type", "priority")

IMMUTABLE_FIELDS = ("id", "createdBy", "createdAt", "updatedAt")
"""The fields that a statement cannot set."""

MAX_VALUE_LENGTH = 1024 * 1024
"""The limit on the characters in a text, and on the elements in a list."""

_MAX_TITLE_BYTES = 200
_ITEM_TYPE_ALIASES = {"feature": "story", "task": "story"}
_LIST_FIELDS = ("tags", "dependsOn")
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|[_-]")

# A recurrence is stored as a cron expression: every day, one weekday, or one day of the month.
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_DAILY_OR_WEEKLY = rf"0 0 \* \* (?:\*|{'|'.join(_WEEKDAYS)})"
_MONTHLY = r"0 0 (?:[1-9]|[12]\d|3[01]) \* \*"
_RECURRENCE = re.compile(f"{_DAILY_OR_WEEKLY}|{_MONTHLY}")
_NAMED_RECURRENCES = {"daily": "0 0 * * *", "weekly": "0 0 * * MON", "monthly": "0 0 1 * *"}


class Type(StrEnum):
    """The types of ruki. Each value is what messages call the type."""

    STRING = "text"
    STATUS = "a status"
    RUN_STATUS = "a run's status"
    ITEM_TYPE = "a type"
    ID = "an id"
    INT = "a number"
    DATE = "a date"
    TIMESTAMP = "a timestamp"
    DURATION = "a duration"
    RECURRENCE = "a recurrence"
    STRING_LIST = "a list of text"
    ID_LIST = "a list of ids"
    EMPTY = "empty"
    JSON = "a value of a run's input"


ENUM_TYPES = frozenset({Type.STATUS, Type.RUN_STATUS, Type.ITEM_TYPE})
TEXT_TYPES = ENUM_TYPES | {Type.STRING, Type.ID}
LIST_TYPES = frozenset({Type.STRING_LIST, Type.ID_LIST})

ITEM_FIELDS = {
    "id": Type.ID,
    "title": Type.STRING,
    "description": Type.STRING,
    "status": Type.STATUS,
    "type": Type.ITEM_TYPE,
    "priority": Type.INT,
    "points": Type.INT,
    "tags": Type.STRING_LIST,
    "dependsOn": Type.ID_LIST,
    "due": Type.DATE,
    "recurrence": Type.RECURRENCE,
    "assignee": Type.STRING,
    "createdBy": Type.STRING,
    "createdAt": Type.TIMESTAMP,
    "updatedAt": Type.TIMESTAMP,
}
RUN_FIELDS = {
    "id": Type.STRING,
    "workflow": Type.STRING,
    "status": Type.RUN_STATUS,
    "key": Type.STRING,
    "input": Type.JSON,
}


def empty_value(field_type: Type) -> Any:
    """Return the value that a field of this type has when it is `empty`."""
    if field_type is Type.INT:
        return 0
    if field_type is Type.DATE:
        return None
    if field_type in LIST_TYPES:
        return ()
    return ""


def new_row(item: str, status: str, actor: str, now: datetime) -> dict[str, Any]:
    """Return the fields of a new item with the id `item`, before any assignments."""
    row = {name: empty_value(field_type) for name, field_type in ITEM_FIELDS.items()}
    row.update(
        id=item,
        status=status,
        type="story",
        priority=3,
        createdBy=actor,
        createdAt=now,
        updatedAt=now,
    )
    return row


def default_sort_key(row: Row) -> tuple[int, str, str]:
    """Return the key that orders items when they are listed or changed."""
    return row["priority"], row["title"], row["id"]


def status_name(text: str) -> str:
    """Return a status in snake_case: `In Progress` and `inProgress` give `in_progress`."""
    words = _WORD_BREAK.sub(" ", text).lower().split()
    return "_".join(words)


def item_type_name(text: str) -> str:
    """Return the stored spelling of an item type. The result may not be a valid type."""
    name = re.sub(r"[\s_-]", "", text.lower())
    return _ITEM_TYPE_ALIASES.get(name, name)


def normalize_recurrence(text: str) -> str | None:
    """Return the stored form of a recurrence, `""` for blank text, or None if it is not valid."""
    text = text.strip()
    if not text:
        return ""
    cron = _NAMED_RECURRENCES.get(text.lower(), text.upper())
    return cron if _RECURRENCE.fullmatch(cron) else None


def midnight(moment: datetime) -> datetime:
    """Return the start of the day of a UTC time. This is how dates are represented."""
    return datetime(moment.year, moment.month, moment.day, tzinfo=UTC)


def next_date(recurrence: str, today: datetime) -> datetime | None:
    """Return the first day after `today` on which a recurrence falls, or None if it is empty."""
    if not recurrence:
        return None
    date = today + timedelta(days=1)
    while not _falls_on(recurrence, date):
        date += timedelta(days=1)
    return date


def _falls_on(recurrence: str, date: datetime) -> bool:
    _minute, _hour, day, _month, weekday = recurrence.split()
    if weekday != "*":
        return weekday == _WEEKDAYS[date.weekday()]
    if day != "*":
        # In a month that is too short, the recurrence falls on the last day.
        _, days_in_month = calendar.monthrange(date.year, date.month)
        return date.day == min(int(day), days_in_month)
    return True


def validation_errors(row: Row, statuses: Sequence[str]) -> Iterator[str]:
    """Yield a message for each invalid field of an item. These messages are stored in events."""
    title = row["title"].strip()
    if not title:
        yield "title is required"
    elif len(title.encode()) > _MAX_TITLE_BYTES:
        yield f"title is longer than {_MAX_TITLE_BYTES} bytes"
    if row["status"] not in statuses:
        yield f"status {quote(row['status'])} is not one of {', '.join(statuses)}"
    for reference in row["dependsOn"]:
        if not ITEM_ID.fullmatch(reference):
            yield f"dependsOn holds {quote(reference)}, which is not an id such as ITEM-A1B2C3"
    for name, value in row.items():
        if isinstance(value, str | tuple) and len(value) > MAX_VALUE_LENGTH:
            yield f"{name} is longer than {MAX_VALUE_LENGTH:,} characters or elements"
    if row["due"] and row["due"] != midnight(row["due"]):
        yield "due must be a date, at midnight UTC"


def to_json(row: Row) -> JsonObject:
    """Return fields as they appear in events and in `--json` output."""
    fields = dict(row)
    for name, value in row.items():
        if isinstance(value, tuple):
            fields[name] = list(value)
        elif isinstance(value, datetime):
            timestamp = format_time(value)
            date, _, _ = timestamp.partition("T")
            fields[name] = date if name == "due" else timestamp
    return fields


def from_json(plain: JsonObject) -> dict[str, Any]:
    """Return the fields of an item from an event. Events do not hold an item's timestamps."""
    row = dict(plain)
    for name in _LIST_FIELDS:
        if name in row:
            row[name] = tuple(row[name])
    if row.get("due"):
        row["due"] = datetime.fromisoformat(row["due"]).replace(tzinfo=UTC)
    return row
