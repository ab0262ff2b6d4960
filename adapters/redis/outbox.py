"""The outbox: for each partition, a sorted set of timers and messages, scored by due time."""

from collections.abc import Iterable

from ...application.logs import logger
from ...domain.values import decode, encode
from ...domain.wording import quote
from ...projections.updates import OutboxMessage
from .namespace import RedisNamespace
from .scans import scan_members
from .steps import WATCH_INTERVAL_MS

# How long a claimed message is hidden from other workers.
_VISIBILITY_TIMEOUT_MS = 5000
_MAX_MESSAGES_PER_CLAIM = 256
_MAX_WATCH_INTERVAL_MS = 3_600_000


class RedisOutbox:
    """Claiming a message only postpones it, so it comes due again if its worker dies."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router

    @property
    def disruptions(self) -> int:
        return self._router.disruptions

    async def claim(self, partition: int) -> tuple[list[OutboxMessage], float | None]:
        due, next_due_in_ms = await self._namespace.run_script_and_sync_clock(
            "claim_outbox",
            partition,
            keys=[self._namespace.keys[partition].outbox],
            arguments=[_VISIBILITY_TIMEOUT_MS, _MAX_MESSAGES_PER_CLAIM, self._namespace.skew_ms],
        )
        messages = await self._parse_messages(partition, due)
        if next_due_in_ms < 0:
            return messages, None
        return messages, next_due_in_ms / 1000

    async def messages_for(self, partition: int, run: str) -> list[OutboxMessage]:
        keys = self._namespace.keys[partition]
        texts = await scan_members(self._router, keys, "ZSCAN", keys.outbox, f'*"{run}"*')
        return await self._parse_messages(partition, texts)

    async def defer(self, partition: int, message: OutboxMessage, age: float = 0) -> None:
        keys = self._namespace.keys[partition]
        interval_ms = min(max(int(age * 1000), WATCH_INTERVAL_MS), _MAX_WATCH_INTERVAL_MS)
        due_ms = self._namespace.now_ms(partition) + interval_ms
        await self._router.execute(keys.prefix, "ZADD", keys.outbox, "XX", due_ms, encode(message))

    async def add_for_later(self, partition: int, message: OutboxMessage) -> None:
        keys = self._namespace.keys[partition]
        due_ms = self._namespace.now_ms(partition) + _VISIBILITY_TIMEOUT_MS
        await self._router.execute(keys.prefix, "ZADD", keys.outbox, due_ms, encode(message))

    async def finish(self, partition: int, message: OutboxMessage) -> None:
        keys = self._namespace.keys[partition]
        await self._router.execute(keys.prefix, "ZREM", keys.outbox, encode(message))

    async def overdue(self, partition: int) -> float:
        keys = self._namespace.keys[partition]
        first = await self._router.execute(keys.prefix, "ZRANGE", keys.outbox, 0, 0, "WITHSCORES")
        if not first:
            return 0
        _, due_ms = first
        now = self._namespace.now(partition).timestamp()
        return max(now - float(due_ms) / 1000, 0)

    async def _parse_messages(self, partition: int, texts: Iterable[str]) -> list[OutboxMessage]:
        """Return the messages among some members of the outbox, and delete all else."""
        keys = self._namespace.keys[partition]
        messages = []
        for text in texts:
            try:
                messages.append(OutboxMessage(*decode(text)))
            except (TypeError, ValueError):
                logger().error("dropped a damaged message", key=keys.outbox, text=quote(text))
                await self._router.execute(keys.prefix, "ZREM", keys.outbox, text)
        return messages
