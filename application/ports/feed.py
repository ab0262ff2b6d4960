"""The feed: each partition's commits in order, and each subscriber's cursor in them."""

import re
from datetime import datetime
from typing import NamedTuple, Protocol

from .event_store import EventRange

START_CURSOR = "0-0"
"""The cursor that comes before every entry."""

_POINTER = re.compile(r"(\S+):(\d+)-(\d+)")


def cursor_order(cursor: str) -> tuple[int, int]:
    """Return a cursor's time in milliseconds and its sequence number, by which cursors sort."""
    milliseconds, _, sequence = cursor.partition("-")
    return int(milliseconds), int(sequence)


def cursor_at(time: datetime) -> str:
    """Return the cursor that comes before the entries that are made after a time."""
    return f"{max(int(time.timestamp() * 1000), 0)}-0"


def pointer_to(stream: str, first: int, last: int) -> str:
    """Return the text by which the feed points to some events."""
    return f"{stream}:{first}-{last}"


class FeedEntry(NamedTuple):
    """Points to the events of one group commit."""

    cursor: str
    pointers: str
    """What `pointer_to` gives for each stream, with spaces between."""
    data_size: int | None = None
    """How many bytes of data the events hold, if the entry says."""

    def ranges(self) -> list[EventRange]:
        """Return the events that the entry points to."""
        pointers = _POINTER.findall(self.pointers)
        return [(stream, int(first), int(last)) for stream, first, last in pointers]


class Subscriber(NamedTuple):
    """A subscriber's place in one partition."""

    name: str
    cursor: str
    has_database: bool
    """Whether it can read the history database, so that Redis need keep nothing for it."""


class Feed(Protocol):
    """Reads the feed in Redis, and keeps subscribers' cursors."""

    async def subscribe(self, partition: int, new: Subscriber) -> str:
        """Return a subscriber's cursor. If it has none yet, that of `new` is stored."""

    async def subscribers(self, partition: int) -> list[Subscriber]:
        """Return all subscribers, the slowest first."""

    async def newest(self, partition: int, count: int) -> list[FeedEntry]:
        """Return up to `count` entries, the newest first."""

    async def after(self, partition: int, cursor: str, wait: bool) -> list[FeedEntry]:
        """Return a page of entries after a cursor. With `wait`, block a few seconds for one."""

    async def since(self, partition: int, cursor: str, count: int) -> list[FeedEntry]:
        """Return up to `count` entries, beginning with a cursor's own."""

    async def horizon(self, partition: int) -> str:
        """Return the last entry that has moved to the history database, or `START_CURSOR`."""

    async def append(self, partition: int, entries: list[FeedEntry]) -> None:
        """Add entries for events that are stored. One with no cursor gets the next."""

    async def advance(self, partition: int, name: str, cursor: str) -> None:
        """Store a subscriber's cursor, unless the subscriber has been deleted."""

    async def delete_cursor(self, partition: int, name: str) -> bool:
        """Delete a subscriber's cursor, and return whether it existed."""

    async def trim(self, partition: int, until: datetime) -> None:
        """Delete the entries, up to about `until`, whose events have all been deleted."""
