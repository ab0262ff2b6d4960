"""The indexes of publications and of waits: sorted sets whose members are ordered as text."""

from collections.abc import Sequence

from ...application.ports.publications import Waiter
from ...projections.updates import IndexEntry, OutboxMessage, ProjectionUpdates
from .index_rows import member_by_digest, parse_member
from .keys import Keys
from .namespace import RedisNamespace
from .steps import StepBuilder

# The parts of a member are separated by spaces, and this is the character after the space.
_PAST_PREFIX = "!"


class RedisStreamIndex:
    """Each entry is two members of its stream's set: one to find it by, and one to expire it by."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def find(self, stream: str, after: IndexEntry, limit: int) -> list[IndexEntry]:
        keys = self._namespace.keys_of(stream)
        lower_bound = member_by_digest(after)
        members = await _between(
            self._namespace, keys, keys.index(stream), lower_bound, after.digest, limit
        )
        return list(map(parse_member, members))

    async def add(self, stream: str, entries: Sequence[IndexEntry]) -> None:
        partition = self._namespace.partition_of(stream)
        builder = StepBuilder(self._namespace.keys[partition], self._namespace.now_ms(partition))
        steps = builder.add_to_index(stream, entries)
        await self._namespace.apply(partition, builder.script_keys, steps)


class RedisWaiters:
    """A wait is one member of its event's set."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def add(self, stream: str, waiter: Waiter, reminder: OutboxMessage) -> None:
        partition = self._namespace.partition_of(stream)
        keys = self._namespace.keys[partition]
        builder = StepBuilder(keys, self._namespace.now_ms(partition))
        steps = builder.update_shared_stream(stream, ProjectionUpdates(outbox=[reminder]))
        waiters = builder.script_keys.add(keys.waiters(stream), "zset")
        steps.append(("ZADD", waiters, "0", _member_of(waiter)))
        await self._namespace.apply(partition, builder.script_keys, steps, wait_for_replicas=True)

    async def remove(self, stream: str, waiter: Waiter) -> None:
        keys = self._namespace.keys_of(stream)
        command = ("ZREM", keys.waiters(stream), _member_of(waiter))
        await self._namespace.router.execute(keys.prefix, *command)

    async def of_later_runs(self, stream: str, digest: str, run: str, limit: int) -> list[Waiter]:
        return await self._find(stream, f"{digest} {run}{_PAST_PREFIX}", digest, limit)

    async def of_same_run(self, stream: str, after: Waiter, limit: int) -> list[Waiter]:
        return await self._find(stream, _member_of(after), f"{after.digest} {after.run}", limit)

    async def _find(self, stream: str, after: str, prefix: str, limit: int) -> list[Waiter]:
        keys = self._namespace.keys_of(stream)
        members = await _between(self._namespace, keys, keys.waiters(stream), after, prefix, limit)
        waiters = []
        for member in members:
            digest, run, started_position, task = member.split(" ", 3)
            waiters.append(Waiter(digest, run, int(started_position), task))
        return waiters


def _member_of(waiter: Waiter) -> str:
    return f"{waiter.digest} {waiter.run} {waiter.started_position:015} {waiter.task}"


async def _between(
    namespace: RedisNamespace, keys: Keys, key: str, after: str, prefix: str, limit: int
) -> list[str]:
    """Return the members that follow one, as far as they begin with a prefix and a space."""
    bounds = (f"({after}", f"({prefix}{_PAST_PREFIX}", "BYLEX", "LIMIT", 0, limit)
    members: list[str] = await namespace.router.execute(keys.prefix, "ZRANGE", key, *bounds)
    return members
