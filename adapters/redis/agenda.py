"""Timers and the outbox: one sorted set of errands for each partition."""

from ...domain.values import decode, encode
from ...projections.consequences import Errand
from .namespace import Namespace

_HIDDEN_MS = 5000
_MOST = 256


class RedisAgenda:
    """A claimed errand is only hidden, so one whose worker dies comes due again."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def claim(self, partition: int) -> tuple[list[Errand], float | None]:
        keys = [self._namespace.keys[partition].agenda]
        time, due, pause = await self._namespace.script(
            "claim", partition, keys, [_HIDDEN_MS, _MOST]
        )
        self._namespace.set_clock(partition, time)
        return [Errand(*decode(errand)) for errand in due], None if pause < 0 else pause / 1000

    async def finish(self, partition: int, errand: Errand) -> None:
        keys = self._namespace.keys[partition]
        await self._namespace.link.call(keys.prefix, "ZREM", keys.agenda, encode(errand))
