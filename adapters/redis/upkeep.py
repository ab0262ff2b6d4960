"""Finds keys by scanning, for work that must not trust an index."""

from collections.abc import AsyncIterator

from ...domain.ids import RUN_ID
from .namespace import Namespace


class RedisUpkeep:
    """A partition is one slot, so one primary holds all of its keys."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def streams(self, partition: int) -> AsyncIterator[list[str]]:
        family = self._namespace.keys[partition].run("")
        async for keys in self.scan(partition, f"{family}*"):
            yield list(filter(RUN_ID.fullmatch, (key.removeprefix(family) for key in keys)))

    async def drop_derived(self, partition: int) -> None:
        link, keys = self._namespace.link, self._namespace.keys[partition]
        for pattern in keys.derived():
            if not pattern.endswith("*"):
                await link.call(keys.prefix, "UNLINK", pattern)
                continue
            async for found in self.scan(partition, pattern):
                await link.call(keys.prefix, "UNLINK", *found)

    async def scan(self, partition: int, pattern: str) -> AsyncIterator[list[str]]:
        """Yield the keys that match a pattern, some at a time."""
        link, route, cursor = self._namespace.link, self._namespace.keys[partition].prefix, "0"
        while True:
            cursor, keys = await link.call(route, "SCAN", cursor, "MATCH", pattern, "COUNT", 500)
            if keys:
                yield keys
            if cursor == "0":
                return
