"""Finds keys by scanning, for work that must not trust an index."""

from collections.abc import AsyncIterator, Sequence

from ...application.ports.maintenance import Removal, Tombstone
from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...domain.ids import is_stream_id
from ...domain.values import decode
from .namespace import RedisNamespace
from .steps import StepBuilder

_AT_ONCE = 200


class RedisMaintenance:
    """A partition is one slot, so one primary holds all of its keys."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def streams(self, partition: int) -> AsyncIterator[list[str]]:
        family = self._namespace.keys[partition].run("")
        async for keys in self.scan(partition, f"{family}*"):
            yield list(filter(is_stream_id, (key.removeprefix(family) for key in keys)))

    async def drop_derived(self, partition: int) -> None:
        link, keys = self._namespace.link, self._namespace.keys[partition]
        # The new feed is another sequence, so each subscriber begins it from the start.
        for name in await link.call(keys.prefix, "HKEYS", keys.cursors):
            await link.call(keys.prefix, "HSET", keys.cursors, name, "0-0")
        for pattern in keys.derived():
            if not pattern.endswith("*"):
                await link.call(keys.prefix, "UNLINK", pattern)
                continue
            async for found in self.scan(partition, pattern):
                await link.call(keys.prefix, "UNLINK", *found)

    async def remove(self, removals: Sequence[Removal]) -> None:
        namespace = self._namespace
        for partition, keys in enumerate(namespace.keys):
            here = [one for one in removals if namespace.partition_of(one.summary.id) == partition]
            for start in range(0, len(here), _AT_ONCE):
                effects = StepBuilder(keys, namespace.now(partition))
                steps = [
                    s for one in here[start : start + _AT_ONCE] for s in effects.of_removal(*one)
                ]
                await namespace.apply(partition, effects.declare, steps)

    async def cut(self, stream: str, position: int) -> None:
        keys = self._namespace.keys_of(stream)
        await self._namespace.link.call(keys.prefix, "XTRIM", keys.run(stream), "MINID", position)

    async def tombstone(self, run: str) -> Tombstone | None:
        keys = self._namespace.keys_of(run)
        stored = await self._namespace.link.call(keys.prefix, "HGET", keys.archived, run)
        return Tombstone(*decode(stored)) if stored else None

    async def scan(self, partition: int, pattern: str) -> AsyncIterator[list[str]]:
        """Yield the keys that match a pattern, some at a time."""
        link, keys, cursor = self._namespace.link, self._namespace.keys[partition], "0"

        async def step() -> list[str]:
            nonlocal cursor
            # SCAN is never redirected, but a missing key is, if its slot is moving or has moved.
            scan = ("SCAN", cursor, "MATCH", pattern, "COUNT", 500)
            cursor = "0"  # After a failure, a cursor may mean nothing to the server.
            (cursor, found), _ = await link.pipeline(keys.prefix, [scan, ("EXISTS", keys.absent)])
            return list(found)

        while True:
            if found := await retry_for(COMMAND_RETRY_SECONDS, step):
                yield found
            if cursor == "0":
                return
