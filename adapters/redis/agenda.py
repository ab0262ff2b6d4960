"""Timers and the outbox: one sorted set of errands for each partition."""

from ...domain.values import decode, encode
from ...projections.consequences import Errand
from .effects import WATCH_MS
from .namespace import Namespace

_HIDDEN_MS = 5000
_MOST = 256


class RedisAgenda:
    """A claimed errand is only hidden, so one whose worker dies comes due again."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def claim(self, partition: int) -> tuple[list[Errand], float | None]:
        keys = [self._namespace.keys[partition].agenda]
        due, pause = await self._namespace.timed_script(
            "claim", partition, keys, [_HIDDEN_MS, _MOST, int(self._namespace.skew * 1000)]
        )
        return [Errand(*decode(errand)) for errand in due], None if pause < 0 else pause / 1000

    async def defer(self, partition: int, errand: Errand) -> None:
        keys, now = self._namespace.keys[partition], self._namespace.now(partition).timestamp()
        due = int(now * 1000) + WATCH_MS
        await self._namespace.link.call(keys.prefix, "ZADD", keys.agenda, "XX", due, encode(errand))

    async def finish(self, partition: int, errand: Errand) -> None:
        keys = self._namespace.keys[partition]
        await self._namespace.link.call(keys.prefix, "ZREM", keys.agenda, encode(errand))
