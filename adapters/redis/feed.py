"""The feed: one entry for each group commit, which points to the events that it stored."""

import re
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from typing import Any

from ...application.ports.feed import FeedEntry
from .connection import pairs
from .namespace import RedisNamespace
from .steps import DeclaredKeys

_START = "0-0"
_POINTER = re.compile(r"(\S+):(\d+)-(\d+)")
_PAGE, _BLOCK = 100, 2


class RedisFeed:
    """A cursor is the id of the last entry that a subscriber has handled."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._link = namespace.link

    async def cursor(self, partition: int, name: str) -> str:
        keys = self._namespace.keys[partition]
        await self._write(partition, "HSETNX", name, _START)
        return str(await self._link.call(keys.prefix, "HGET", keys.cursors, name) or _START)

    async def before(self, partition: int, last: int) -> str:
        keys = self._namespace.keys[partition]
        found = await self._link.call(
            keys.prefix, "XREVRANGE", keys.feed, "+", "-", "COUNT", last + 1
        )
        return str(found[last][0]) if 0 < last < len(found) else _START

    async def after(self, partition: int, cursor: str, wait: bool) -> list[FeedEntry]:
        keys = self._namespace.keys[partition]
        read = ("COUNT", _PAGE, "STREAMS", keys.feed, cursor)
        if wait:
            reply = await self._link.block(
                keys.prefix, ("XREAD", "BLOCK", _BLOCK * 1000, *read), _BLOCK
            )
        else:
            reply = await self._link.call(keys.prefix, "XREAD", *read)
        return list(map(_entry, reply[0][1])) if reply else []

    async def advance(self, partition: int, name: str, cursor: str) -> None:
        await self._write(partition, "update", name, cursor)

    async def forget(self, partition: int, name: str) -> bool:
        keys = self._namespace.keys[partition]
        return bool(await self._link.call(keys.prefix, "HDEL", keys.cursors, name))

    async def unread(self, partition: int) -> dict[str, tuple[str, int]]:
        keys = self._namespace.keys[partition]
        cursors = pairs(await self._link.call(keys.prefix, "HGETALL", keys.cursors))
        if not cursors:
            return {}
        slowest = min(cursors, key=lambda name: _order(cursors[name]))
        found: dict[str, tuple[str, int]] = {}
        async for page in self._pages(partition, cursors[slowest]):
            for run, first, _ in (stretch for entry in page for stretch in entry.ranges):
                found.setdefault(run, (slowest, first))
        return found

    async def trim(self, partition: int, until: datetime) -> None:
        keys = self._namespace.keys[partition]
        async for page in self._pages(partition, _START):
            ends = [
                (one.cursor, keys.run(run), last) for one in page for run, _, last in one.ranges
            ]
            calls = [("XRANGE", stream, last, last) for _, stream, last in ends]
            stored = await self._link.pipeline(keys.prefix, calls)
            kept = {cursor for (cursor, *_), event in zip(ends, stored, strict=True) if event}
            if void := [one.cursor for one in page if one.cursor not in kept]:
                await self._link.call(keys.prefix, "XDEL", keys.feed, *void)
            if _order(page[-1].cursor)[0] > until.timestamp() * 1000:
                return

    async def _write(self, partition: int, command: str, name: str, cursor: str) -> None:
        declare = DeclaredKeys()
        cursors = declare(self._namespace.keys[partition].cursors, "hash")
        await self._namespace.apply(partition, declare, [(command, cursors, name, cursor)])

    async def _pages(self, partition: int, cursor: str) -> AsyncIterator[list[FeedEntry]]:
        """Yield the entries after a cursor, until a page is not full."""
        while page := await self.after(partition, cursor, wait=False):
            yield page
            if len(page) < _PAGE:
                return
            cursor = page[-1].cursor


def _entry(reply: Sequence[Any]) -> FeedEntry:
    pointers = _POINTER.findall(reply[1][1])
    return FeedEntry(reply[0], [(run, int(first), int(last)) for run, first, last in pointers])


def _order(cursor: str) -> list[int]:
    return list(map(int, cursor.split("-")))
