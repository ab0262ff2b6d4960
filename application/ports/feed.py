"""The feed: each partition's commits in order, and each subscriber's cursor in them."""

from datetime import datetime
from typing import NamedTuple, Protocol

from .event_store import EventRange


class FeedEntry(NamedTuple):
    """Points to the events of one group commit."""

    cursor: str
    ranges: list[EventRange]


class Feed(Protocol):
    """Reads the feed, and keeps subscribers' cursors."""

    async def cursor(self, partition: int, name: str) -> str:
        """Return a subscriber's cursor. A new subscriber is created, at the start of the feed."""

    async def before(self, partition: int, last: int) -> str:
        """Return the cursor before the `last` entries, or before all entries if `last` is 0."""

    async def after(self, partition: int, cursor: str, wait: bool) -> list[FeedEntry]:
        """Return a page of entries after a cursor. With `wait`, block a few seconds for one."""

    async def advance(self, partition: int, name: str, cursor: str) -> None:
        """Store a subscriber's cursor, unless the subscriber has been deleted."""

    async def delete_cursor(self, partition: int, name: str) -> bool:
        """Delete a subscriber's cursor, and return whether it existed."""

    async def unread(self, partition: int) -> dict[str, tuple[str, int]]:
        """Map each stream with unread events to the slowest subscriber and its next position."""

    async def trim(self, partition: int, until: datetime) -> None:
        """Delete the entries, up to about `until`, whose events have all been archived."""
