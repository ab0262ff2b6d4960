"""The pieces that several views use: statuses, times, errors and sections."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from ....domain.failures import Error
from ....domain.statuses import TaskStatus
from ....domain.times import format_duration, format_time
from ..output import Cell, Line, Styled, table

MAX_ROWS = 60
"""How many rows a table shows before it says how to see the rest."""

STATUS_MARKS = {
    "pending": Styled("·", "dim"),
    "ready": Styled("○", "yellow"),
    "enqueued": Styled("○", "yellow"),
    "running": Styled("●", "cyan"),
    "paused": Styled("‖", "yellow"),
    "completed": Styled("✓", "green"),
    "failed": Styled("✗", "red"),
    "skipped": Styled("-", "dim"),
    "cancelled": Styled("-", "magenta"),
}

_TIME_LENGTH_TO_SECONDS = len("2030-01-01T00:00:00")


def status_label(status: str) -> Styled:
    """Return a status with its mark and colour."""
    mark = STATUS_MARKS[status]
    return Styled(f"{mark.text} {status}", mark.style)


def format_counts(counts: Counter[TaskStatus]) -> str:
    """Return text such as `3 completed, 1 failed`."""
    statuses = [status for status in reversed(TaskStatus) if counts[status]]
    return ", ".join(f"{counts[status]:,} {status}" for status in statuses)


def format_elapsed(start: datetime | None, end: datetime | None) -> str:
    """Return the duration from `start` to `end`, or "" if either is missing."""
    if start is None or end is None:
        return ""
    return format_duration((end - start).total_seconds())


def format_short_time(time: datetime) -> str:
    """Return a time without its fraction of a second."""
    return f"{format_time(time)[:_TIME_LENGTH_TO_SECONDS]}Z"


def format_error(error: Error, width: int = 100) -> str:
    """Return an error on one line of at most `width` characters."""
    text = " ".join(str(error).split())
    if len(text) <= width:
        return text
    return f"{text[: width - 1]}…"


def field_table(fields: Iterable[tuple[str, Cell]]) -> list[Line]:
    """Return a table with a name and a value in each row."""
    return table([(Styled(name, "dim"), value) for name, value in fields])


def section(title: str, rows: Sequence[Sequence[Cell]]) -> Iterator[Line]:
    """Yield an indented table under a title, or nothing if there are no rows."""
    if not rows:
        return
    yield ""
    yield Styled(title, "bold")
    yield from table([("", *row) for row in rows[:MAX_ROWS]])
    if len(rows) > MAX_ROWS:
        yield Styled(f"  {len(rows) - MAX_ROWS:,} more. --json lists them.", "dim")
