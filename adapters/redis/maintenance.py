"""Operations on a whole namespace. They find keys with SCAN, because the index may be wrong."""

from collections.abc import AsyncIterator, Sequence

from ...application.ports.feed import START_CURSOR
from ...application.ports.maintenance import Removal, Tombstone, parse_tombstone
from ...domain.batching import batched
from ...domain.ids import is_stream_id
from ...projections.run_state import RunSummary
from .errors import ReplyError
from .keys import Keys
from .namespace import RedisNamespace
from .scans import scan_keys, scan_members
from .steps import Step, StepBuilder

# How many runs one script call removes. The server does nothing else during the call.
_MAX_RUNS_PER_SCRIPT = 200


class RedisMaintenance:
    """Scans and deletes. A partition is one Cluster slot, so one primary has all of its keys."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    async def streams(self, partition: int, prefix: str = "") -> AsyncIterator[list[str]]:
        keys = self._namespace.keys[partition]
        stream_prefix = keys.run("")
        async for names in scan_keys(self._router, keys, f"{stream_prefix}{prefix}*"):
            stream_ids = [name.removeprefix(stream_prefix) for name in names]
            yield list(filter(is_stream_id, stream_ids))

    async def drop_derived(self, partition: int) -> None:
        keys = self._namespace.keys[partition]
        await self._empty_feed(keys)
        for key in keys.derived_keys():
            await self._router.execute(keys.prefix, "UNLINK", key)
        for pattern in keys.derived_patterns():
            async for names in scan_keys(self._router, keys, pattern):
                await self._router.execute(keys.prefix, "UNLINK", *names)

    async def remove(self, removals: Sequence[Removal]) -> None:
        removals_by_partition: list[list[Removal]] = [[] for _ in self._namespace.keys]
        for removal in removals:
            partition = self._namespace.partition_of(removal.summary.id)
            removals_by_partition[partition].append(removal)

        for partition, partition_removals in enumerate(removals_by_partition):
            for some in batched(partition_removals, _MAX_RUNS_PER_SCRIPT):
                await self._remove_batch(partition, some)

    async def set_aside(self, run: str, summary: RunSummary | None) -> str:
        partition = self._namespace.partition_of(run)
        keys = self._namespace.keys[partition]
        # The history cannot say where the run is queued or held, so all places are looked at.
        entries = await scan_members(self._router, keys, "HSCAN", keys.queue_entries, f"{run}*")
        queues = [entry.partition("@")[2] for entry in entries]
        workers = await self._router.execute(keys.prefix, "ZRANGE", keys.leases, 0, -1)
        builder = StepBuilder(keys, self._namespace.now_ms(partition))
        steps = builder.set_run_aside(run, summary, queues, workers)
        await self._namespace.apply(partition, builder.script_keys, steps)
        return keys.set_aside(run)

    async def trim_before(self, stream: str, position: int) -> None:
        keys = self._namespace.keys_of(stream)
        await self._router.execute(keys.prefix, "XTRIM", keys.run(stream), "MINID", position)

    async def tombstone(self, run: str) -> Tombstone | None:
        keys = self._namespace.keys_of(run)
        stored = await self._router.execute(keys.prefix, "HGET", keys.tombstones, run)
        return parse_tombstone(stored) if stored else None

    async def _empty_feed(self, keys: Keys) -> None:
        if not await self._router.execute(keys.prefix, "HEXISTS", keys.history, "horizon"):
            # The rebuilt feed will have other entry ids, so each subscriber must read it all again.
            for name in await self._router.execute(keys.prefix, "HKEYS", keys.cursors):
                await self._router.execute(keys.prefix, "HSET", keys.cursors, name, START_CURSOR)
            await self._router.execute(keys.prefix, "UNLINK", keys.feed)
            return
        # A cursor that was rewound would go through the whole history database. An emptied stream
        # remembers its last id, so the new entries come after every cursor as it stands.
        try:
            while await self._router.execute(keys.prefix, "XTRIM", keys.feed, "MAXLEN", "~", 0):
                pass
        except ReplyError as error:
            if error.code != "WRONGTYPE":
                raise
            await self._router.execute(keys.prefix, "UNLINK", keys.feed)

    async def _remove_batch(self, partition: int, removals: Sequence[Removal]) -> None:
        builder = StepBuilder(self._namespace.keys[partition], self._namespace.now_ms(partition))
        steps: list[Step] = []
        for removal in removals:
            steps += builder.remove_run(removal)
        await self._namespace.apply(partition, builder.script_keys, steps)
