"""Limits that runs share. Each is in one partition, so one script decides on it, on Cluster too."""

import math

from ...application.ports import Stage
from ...domain.ids import derive
from ...domain.limits import Bounds
from ...domain.values import decode, encode
from ...projections.consequences import Errand
from .effects import OUTBOX_GRACE_MS
from .namespace import Namespace


class RedisLimits:
    """A claim is the errand that admits it, which stays on the agenda while it holds a place."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    def partition_of(self, limit: str) -> int:
        return self._namespace.partition_of(derive(limit))

    async def note(self, claim: Errand, stage: Stage | None, bounds: Bounds | None) -> list[Errand]:
        namespace, partition = self._namespace, self.partition_of(claim.limit)
        keys, timer = namespace.keys[partition], Errand("refill", "", limit=claim.limit)
        arguments: list[str | int] = [encode(claim), stage or "", encode(timer), keys.timer_news]
        arguments += (int(namespace.skew * 1000), OUTBOX_GRACE_MS)
        if bounds:
            arguments += (bounds.concurrency, bounds.starts, math.ceil(bounds.period * 1000))
        declared = [*keys.limit(claim.limit), keys.agenda]
        granted = await namespace.script("limit", partition, declared, arguments, replicated=True)
        return [Errand(*decode(one)) for one in granted]
