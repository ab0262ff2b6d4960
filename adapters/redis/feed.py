"""The feed: a stream with one entry for each group commit, which points to the commit's events."""

from collections.abc import Sequence
from datetime import datetime

from ...application.ports.event_store import EventRange
from ...application.ports.feed import START_CURSOR, FeedEntry, Subscriber, cursor_order
from .connection import pairs_to_dict
from .event_reader import EventReader
from .namespace import RedisNamespace
from .steps import ScriptKeys, Step

_PAGE_SIZE = 100
_BLOCK_SECONDS = 2


class RedisFeed:
    """Reads the feed. A cursor is the id of the last entry that a subscriber has handled.

    Cursors are written through a script, so that subscribers can catch up even on a full server.
    """

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def subscribe(self, partition: int, new: Subscriber) -> str:
        keys = self._namespace.keys[partition]
        script_keys = ScriptKeys()
        readers = script_keys.add(keys.database_readers, "hash")
        steps: list[Step] = [
            ("HSETNX", script_keys.add(keys.cursors, "hash"), new.name, new.cursor),
            ("HSET", readers, new.name, "1") if new.has_database else ("HDEL", readers, new.name),
        ]
        await self._namespace.apply(partition, script_keys, steps)
        cursor: str | None = await self._router.execute(keys.prefix, "HGET", keys.cursors, new.name)
        return cursor or new.cursor

    async def subscribers(self, partition: int) -> list[Subscriber]:
        keys = self._namespace.keys[partition]
        cursors, readers = await self._router.pipeline(
            keys.prefix, [("HGETALL", keys.cursors), ("HKEYS", keys.database_readers)]
        )
        subscribers = [
            Subscriber(name, cursor, name in readers)
            for name, cursor in pairs_to_dict(cursors).items()
        ]
        return sorted(subscribers, key=lambda subscriber: cursor_order(subscriber.cursor))

    async def newest(self, partition: int, count: int) -> list[FeedEntry]:
        return await self._read(partition, "XREVRANGE", "+", "-", count)

    async def after(self, partition: int, cursor: str, wait: bool) -> list[FeedEntry]:
        if not wait:
            return await self._read(partition, "XRANGE", f"({cursor}", "+", _PAGE_SIZE)
        keys = self._namespace.keys[partition]
        options = ("BLOCK", _BLOCK_SECONDS * 1000, "COUNT", _PAGE_SIZE)
        command = ("XREAD", *options, "STREAMS", keys.feed, cursor)
        reply = await self._router.execute_blocking(keys.prefix, command, _BLOCK_SECONDS)
        if not reply:
            return []
        [(_, entries)] = reply
        return [_parse_entry(entry_id, fields) for entry_id, fields in entries]

    async def since(self, partition: int, cursor: str, count: int) -> list[FeedEntry]:
        return await self._read(partition, "XRANGE", cursor, "+", count)

    async def horizon(self, partition: int) -> str:
        keys = self._namespace.keys[partition]
        horizon = await self._router.execute(keys.prefix, "HGET", keys.history, "horizon")
        return horizon or START_CURSOR

    async def append(self, partition: int, entries: list[FeedEntry]) -> None:
        script_keys = ScriptKeys()
        feed = script_keys.add(self._namespace.keys[partition].feed, "stream")
        steps: list[Step] = [
            ("xadd_if_newer", feed, entry.cursor or "*", entry.pointers) for entry in entries
        ]
        await self._namespace.apply(partition, script_keys, steps)

    async def advance(self, partition: int, name: str, cursor: str) -> None:
        script_keys = ScriptKeys()
        cursors = script_keys.add(self._namespace.keys[partition].cursors, "hash")
        steps = [("hset_if_exists", cursors, name, cursor)]
        await self._namespace.apply(partition, script_keys, steps)

    async def delete_cursor(self, partition: int, name: str) -> bool:
        keys = self._namespace.keys[partition]
        existed, _ = await self._router.pipeline(
            keys.prefix, [("HDEL", keys.cursors, name), ("HDEL", keys.database_readers, name)]
        )
        return bool(existed)

    async def trim(self, partition: int, until: datetime) -> None:
        keys = self._namespace.keys[partition]
        cursor = START_CURSOR
        while page := await self.after(partition, cursor, wait=False):
            obsolete = await self._entries_without_events(page)
            if obsolete:
                await self._router.execute(keys.prefix, "XDEL", keys.feed, *obsolete)
            cursor = page[-1].cursor
            last_entry_ms, _ = cursor_order(cursor)
            if len(page) < _PAGE_SIZE or last_entry_ms > until.timestamp() * 1000:
                return

    async def _read(
        self, partition: int, command: str, start: str, end: str, count: int
    ) -> list[FeedEntry]:
        keys = self._namespace.keys[partition]
        entries = await self._router.execute(
            keys.prefix, command, keys.feed, start, end, "COUNT", count
        )
        return [_parse_entry(entry_id, fields) for entry_id, fields in entries]

    async def _entries_without_events(self, page: list[FeedEntry]) -> list[str]:
        """Return the ids of the entries that point to no event that is still stored."""
        ranges: list[EventRange] = []
        entry_ids: list[str] = []  # The entry that each range belongs to.
        for entry in page:
            for run, _, last in entry.ranges():
                # Events leave a stream oldest first, so it is enough to look for the last.
                ranges.append((run, last, last))
                entry_ids.append(entry.cursor)
        replies = await EventReader(self._namespace).ranges(ranges)
        in_use = {entry_id for entry_id, events in zip(entry_ids, replies, strict=True) if events}
        return [entry.cursor for entry in page if entry.cursor not in in_use]


def _parse_entry(entry_id: str, fields: Sequence[str]) -> FeedEntry:
    """Parse an entry. Its first field holds the pointers, and any second one the size."""
    has_size = len(fields) > 2 and fields[3].isdecimal()
    return FeedEntry(entry_id, fields[1], int(fields[3]) if has_size else None)
