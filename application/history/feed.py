"""Reads the feed wherever it is: up to the horizon in the database, and after it in Redis."""

from contextlib import suppress
from datetime import datetime
from functools import partial

from ...domain.errors import StoreError
from ...domain.times import MAX_CLOCK_SKEW
from ..ports.feed import START_CURSOR, Feed, FeedEntry, Subscriber, cursor_at, cursor_order
from .binding import HistoryBinding
from .pages import pages_of_feed


class WholeFeed:
    """A reader who is behind the horizon, and has no database, gets `MissingHistoryError`."""

    def __init__(self, feed: Feed, binding: HistoryBinding) -> None:
        self._feed = feed
        self._binding = binding
        self.advance = feed.advance

    async def subscribe(self, partition: int, name: str, since: datetime | None = None) -> str:
        """Return a subscriber's cursor. A new one begins at the start, or in time for `since`."""
        has_database = await self._binding.is_readable()
        horizon = await self._feed.horizon(partition)
        start = START_CURSOR
        if since and horizon != START_CURSOR:
            start = cursor_at(since - MAX_CLOCK_SKEW) if has_database else horizon
        if not has_database and horizon != START_CURSOR:
            # A cursor that could never move on would keep every later run in Redis.
            cursors = {one.name: one.cursor for one in await self._feed.subscribers(partition)}
            if cursor_order(cursors.get(name, start)) < cursor_order(horizon):
                await self._binding.for_reading()
        return await self._feed.subscribe(partition, Subscriber(name, start, has_database))

    async def before(self, partition: int, count: int) -> str:
        """Return the cursor before the last `count` entries, or before all if `count` is 0."""
        if not count:
            return START_CURSOR
        newest = await self._feed.newest(partition, count + 1)
        if len(newest) > count:
            return newest[count].cursor
        horizon = await self._feed.horizon(partition)
        if horizon != START_CURSOR:
            with suppress(StoreError):  # What Redis has is recent enough.
                if database := await self._binding.for_reading():
                    missing = count - len(newest)
                    return await database.reader.feed_before(partition, horizon, missing)
        return horizon

    async def after(self, partition: int, cursor: str, wait: bool) -> list[FeedEntry]:
        """Return a page of entries after a cursor. With `wait`, block a few seconds for one."""
        while True:
            horizon = await self._feed.horizon(partition)
            if cursor_order(cursor) >= cursor_order(horizon):
                entries = await self._feed.after(partition, cursor, wait)
                # The horizon may have passed the cursor meanwhile.
                if await self._feed.horizon(partition) == horizon:
                    return entries
                continue
            database = await self._binding.for_reading()
            if database and (older := await database.reader.feed_after(partition, cursor, horizon)):
                return older
            cursor = horizon

    async def end(self, partition: int) -> str:
        """Return the cursor of the last entry."""
        newest = await self._feed.newest(partition, 1)
        return newest[0].cursor if newest else await self._feed.horizon(partition)

    async def unread(self, partition: int) -> dict[str, tuple[str, int]]:
        """Map each stream with unread events to the slowest subscriber and its next position."""
        subscribers = await self._feed.subscribers(partition)
        if not subscribers:
            return {}
        name, cursor, _ = subscribers[0]
        end = await self.end(partition)
        unread: dict[str, tuple[str, int]] = {}
        async for entries in pages_of_feed(partial(self.after, partition, wait=False), cursor, end):
            for entry in entries:
                for stream, first, _ in entry.ranges():
                    unread.setdefault(stream, (name, first))
        return unread
