"""Operations on a whole namespace. They find keys with SCAN, because the index may be wrong."""

from collections.abc import AsyncIterator, Sequence

from ...application.ports.maintenance import Removal, Tombstone
from ...application.retrying import COMMAND_RETRY_SECONDS, retry_for
from ...domain.ids import is_stream_id
from ...domain.values import decode
from .connection import Command
from .feed import START_CURSOR
from .keys import Keys
from .namespace import RedisNamespace
from .steps import Step, StepBuilder

# How many runs one script call removes. The server does nothing else during the call.
_MAX_RUNS_PER_SCRIPT = 200
_SCAN_COUNT = 500
# A SCAN begins with this cursor, and returns it when it is complete.
_SCAN_START = "0"


class RedisMaintenance:
    """Scans and deletes. A partition is one Cluster slot, so one primary has all of its keys."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def streams(self, partition: int) -> AsyncIterator[list[str]]:
        keys = self._namespace.keys[partition]
        stream_prefix = keys.run("")
        async for names in self._scan(keys, f"{stream_prefix}*"):
            stream_ids = [name.removeprefix(stream_prefix) for name in names]
            yield list(filter(is_stream_id, stream_ids))

    async def drop_derived(self, partition: int) -> None:
        keys = self._namespace.keys[partition]
        # The rebuilt feed will have other entry ids, so each subscriber must read it all again.
        for subscriber in await self._router.execute(keys.prefix, "HKEYS", keys.cursors):
            await self._router.execute(keys.prefix, "HSET", keys.cursors, subscriber, START_CURSOR)
        for key in keys.derived_keys():
            await self._router.execute(keys.prefix, "UNLINK", key)
        for pattern in keys.derived_patterns():
            async for names in self._scan(keys, pattern):
                await self._router.execute(keys.prefix, "UNLINK", *names)

    async def remove(self, removals: Sequence[Removal]) -> None:
        removals_by_partition: list[list[Removal]] = [[] for _ in self._namespace.keys]
        for removal in removals:
            partition = self._namespace.partition_of(removal.summary.id)
            removals_by_partition[partition].append(removal)

        for partition, partition_removals in enumerate(removals_by_partition):
            for start in range(0, len(partition_removals), _MAX_RUNS_PER_SCRIPT):
                await self._remove_batch(
                    partition, partition_removals[start : start + _MAX_RUNS_PER_SCRIPT]
                )

    async def trim_before(self, stream: str, position: int) -> None:
        keys = self._namespace.keys_of(stream)
        await self._router.execute(keys.prefix, "XTRIM", keys.run(stream), "MINID", position)

    async def tombstone(self, run: str) -> Tombstone | None:
        keys = self._namespace.keys_of(run)
        stored = await self._router.execute(keys.prefix, "HGET", keys.tombstones, run)
        return Tombstone(*decode(stored)) if stored else None

    async def _remove_batch(self, partition: int, removals: Sequence[Removal]) -> None:
        builder = StepBuilder(self._namespace.keys[partition], self._namespace.now_ms(partition))
        steps: list[Step] = []
        for removal in removals:
            steps += builder.remove_run(removal.summary, removal.tombstone)
        await self._namespace.apply(partition, builder.script_keys, steps)

    async def _scan(self, keys: Keys, pattern: str) -> AsyncIterator[list[str]]:
        """Yield a partition's keys that match a pattern, in batches. A key may come twice."""
        cursor = _SCAN_START

        async def next_batch() -> list[str]:
            nonlocal cursor
            # A Cluster node never redirects SCAN, so it would silently skip the keys of a slot
            # that is moving or has moved. It does redirect a read of a missing key in that slot.
            commands: list[Command] = [
                ("SCAN", cursor, "MATCH", pattern, "COUNT", _SCAN_COUNT),
                ("EXISTS", keys.never_written),
            ]
            # If this fails, the retry may reach a server to which the cursor means nothing.
            cursor = _SCAN_START
            scan_reply, _ = await self._router.pipeline(keys.prefix, commands)
            cursor, names = scan_reply
            return list(names)

        while True:
            names = await retry_for(COMMAND_RETRY_SECONDS, next_batch)
            if names:
                yield names
            if cursor == _SCAN_START:
                return
