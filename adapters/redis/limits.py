"""Limits that runs share. Each is in one partition, so one script decides on it, on Cluster too."""

import math

from ...application.ports.limits import ClaimStatus
from ...domain.definitions.limits import Bounds
from ...domain.ids import derive_id
from ...domain.values import decode, encode
from ...projections.updates import OutboxMessage
from .namespace import RedisNamespace
from .steps import OUTBOX_GRACE_MS


class RedisLimits:
    """A claim is the errand that admits it, which stays on the agenda while it holds a place."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    def partition_of(self, limit: str) -> int:
        return self._namespace.partition_of(derive_id(limit))

    async def update(
        self, claim: OutboxMessage, status: ClaimStatus | None, bounds: Bounds | None
    ) -> list[OutboxMessage]:
        namespace, partition = self._namespace, self.partition_of(claim.limit)
        keys, timer = namespace.keys[partition], OutboxMessage("refill", "", limit=claim.limit)
        arguments: list[str | int] = [encode(claim), status or "", encode(timer), keys.timer_news]
        arguments += (int(namespace.skew * 1000), OUTBOX_GRACE_MS)
        if bounds:
            arguments += (bounds.concurrency, bounds.starts, math.ceil(bounds.period * 1000))
        declared = [*keys.limit(claim.limit), keys.agenda]
        granted = await namespace.script("limit", partition, declared, arguments, replicated=True)
        return [OutboxMessage(*decode(one)) for one in granted]
