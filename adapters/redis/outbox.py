"""Timers and the outbox: one sorted set of errands for each partition."""

from ...domain.values import decode, encode
from ...projections.updates import OutboxMessage
from .namespace import RedisNamespace
from .steps import WATCH_MS

_HIDDEN_MS = 5000
_MOST = 256


class RedisOutbox:
    """A claimed errand is only hidden, so one whose worker dies comes due again."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def claim(self, partition: int) -> tuple[list[OutboxMessage], float | None]:
        keys = [self._namespace.keys[partition].agenda]
        due, pause = await self._namespace.timed_script(
            "claim", partition, keys, [_HIDDEN_MS, _MOST, int(self._namespace.skew * 1000)]
        )
        return [
            OutboxMessage(*decode(message)) for message in due
        ], None if pause < 0 else pause / 1000

    async def defer(self, partition: int, message: OutboxMessage) -> None:
        keys, now = self._namespace.keys[partition], self._namespace.now(partition).timestamp()
        due = int(now * 1000) + WATCH_MS
        await self._namespace.link.call(
            keys.prefix, "ZADD", keys.agenda, "XX", due, encode(message)
        )

    async def overdue(self, partition: int) -> float:
        keys = self._namespace.keys[partition]
        call = ("ZRANGE", keys.agenda, 0, 0, "WITHSCORES")
        first = await self._namespace.link.call(keys.prefix, *call)
        if not first:
            return 0
        return max(self._namespace.now(partition).timestamp() - float(first[1]) / 1000, 0)

    async def finish(self, partition: int, message: OutboxMessage) -> None:
        keys = self._namespace.keys[partition]
        await self._namespace.link.call(keys.prefix, "ZREM", keys.agenda, encode(message))
