"""The fields of an item and of a run, their types, and what makes a value fit to be stored."""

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
"""An item's or a run's fields. Dates and timestamps are `datetime`s, or None when empty."""

ITEMS = "items"
"""The id of the one stream that holds the events of all items."""
ITEM_ID = re.compile(r"ITEM-[A-Z0-9]{6}")
DEFAULT_STATUSES = ("backlog", "ready", "in_progress", "review", "done", "cancelled")
TYPES = {"story": "story", "feature": "story", "task": "story"}
TYPES |= {"bug": "bug", "spike": "spike", "epic": "epic"}
RANGES = {"priority": range(1, 6), "points": range(11)}
IMMUTABLE = ("id", "createdBy", "createdAt", "updatedAt")
REQUIRED = ("title", "status", "type", "priority")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_RECURRENCE = re.compile(
    rf"0 0 (?:\* \* (?:\*|{'|'.join(_WEEKDAYS)})|(?:[1-9]|[12]\d|3[01]) \* \*)"
)
_RECURRENCES = {"daily": "0 0 * * *", "weekly": "0 0 * * MON", "monthly": "0 0 1 * *"}
_LONGEST_TITLE = 200
LARGEST_VALUE = 1 << 20


class Type(StrEnum):
    """The types of the language, by the words that messages use."""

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
    STRINGS = "a list of text"
    REFS = "a list of ids"
    EMPTY = "empty"
    JSON = "a value of a run's input"


ITEM_FIELDS = {
    "id": Type.ID,
    "title": Type.STRING,
    "description": Type.STRING,
    "status": Type.STATUS,
    "type": Type.ITEM_TYPE,
    "priority": Type.INT,
    "points": Type.INT,
    "tags": Type.STRINGS,
    "dependsOn": Type.REFS,
    "due": Type.DATE,
    "recurrence": Type.RECURRENCE,
    "assignee": Type.STRING,
    "createdBy": Type.STRING,
    "createdAt": Type.TIMESTAMP,
    "updatedAt": Type.TIMESTAMP,
}
RUN_FIELDS = {"id": Type.STRING, "workflow": Type.STRING, "status": Type.RUN_STATUS}
RUN_FIELDS |= {"key": Type.STRING, "input": Type.JSON}
BLANKS: dict[Type, Any] = {Type.INT: 0, Type.STRINGS: (), Type.REFS: (), Type.DATE: None}


def new_row(item: str, status: str, actor: str, now: datetime) -> dict[str, Any]:
    """Return an item with the defaults."""
    row = {name: BLANKS.get(kind, "") for name, kind in ITEM_FIELDS.items()}
    row |= {"id": item, "status": status, "type": "story", "priority": 3}
    return row | {"createdBy": actor, "createdAt": now, "updatedAt": now}


def natural_order(row: Row) -> tuple[int, str, str]:
    """Return the key by which items are listed and changed."""
    return row["priority"], row["title"], row["id"]


def status_name(text: str) -> str:
    """Return a status in snake_case, however it was spelt."""
    return "_".join(re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]", " ", text).lower().split())


def type_name(text: str) -> str:
    """Return a type as it is stored, if the text names one."""
    return TYPES.get(re.sub(r"[\s_-]", "", text.lower()), text)


def recurrence_of(text: str) -> str | None:
    """Return the stored form that a text stands for."""
    stored = _RECURRENCES.get(text.strip().lower(), text.strip().upper())
    return stored if not stored or _RECURRENCE.fullmatch(stored) else None


def midnight(moment: datetime) -> datetime:
    """Return the date of a moment, in UTC."""
    return datetime(moment.year, moment.month, moment.day, tzinfo=UTC)


def next_date(recurrence: str, today: datetime) -> datetime | None:
    """Return the first day after today on which a recurrence falls."""
    if not recurrence:
        return None
    _, _, day, _, weekday = recurrence.split()
    date = today + timedelta(days=1)
    while weekday not in ("*", _WEEKDAYS[date.weekday()]) or (
        day != "*" and date.day != min(int(day), calendar.monthrange(date.year, date.month)[1])
    ):
        date += timedelta(days=1)
    return date


def objections(row: Row, statuses: Sequence[str]) -> Iterator[str]:
    """Yield what is wrong with an item's fields."""
    if not row["title"].strip():
        yield "title is required"
    elif len(row["title"].strip().encode()) > _LONGEST_TITLE:
        yield f"title is longer than {_LONGEST_TITLE} bytes"
    if row["status"] not in statuses:
        yield f"status {quote(row['status'])} is not one of {', '.join(statuses)}"
    for reference in row["dependsOn"]:
        if not ITEM_ID.fullmatch(reference):
            yield f"dependsOn holds {quote(reference)}, which is not an id such as ITEM-A1B2C3"
    for name, value in row.items():
        if isinstance(value, str | tuple) and len(value) > LARGEST_VALUE:
            yield f"{name} is longer than {LARGEST_VALUE:,} characters or elements"
    if row["due"] and row["due"] != midnight(row["due"]):
        yield "due must be a date, at midnight UTC"


def to_json(row: Row) -> JsonObject:
    """Return fields as events and `--json` hold them."""
    plain = dict(row)
    for name, value in row.items():
        if isinstance(value, datetime):
            plain[name] = format_time(value)[: 10 if name == "due" else None]
        elif isinstance(value, tuple):
            plain[name] = list(value)
    return plain


def from_json(plain: JsonObject) -> dict[str, Any]:
    """Return the fields that `to_json` wrote."""
    row = dict(plain)
    for name in plain.keys() & {"tags", "dependsOn"}:
        row[name] = tuple(plain[name])
    if plain.get("due"):
        row["due"] = datetime.fromisoformat(plain["due"]).replace(tzinfo=UTC)
    return row
