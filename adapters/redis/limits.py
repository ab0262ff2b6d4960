"""The limits that runs share. All keys of a limit are in one partition, so one script decides."""

import math

from ...application.ports.limits import ClaimStatus
from ...domain.definitions.limits import LimitBounds
from ...domain.ids import derive_id
from ...domain.values import decode, encode
from ...projections.updates import OutboxMessage
from .namespace import RedisNamespace
from .steps import OUTBOX_GRACE_MS


class RedisLimits:
    """Updates limits with `lua/update_limit.lua`.

    A claim is stored as the `admit` message that would let its task start. That message is in the
    outbox for as long as the claim holds a place.
    """

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    def partition_of(self, limit: str) -> int:
        return self._namespace.partition_of(derive_id(limit))

    async def update(
        self, claim: OutboxMessage, status: ClaimStatus | None, bounds: LimitBounds | None
    ) -> list[OutboxMessage]:
        partition = self.partition_of(claim.limit)
        keys = self._namespace.keys[partition]
        refill_timer = OutboxMessage("refill", run="", limit=claim.limit)
        arguments: list[str | int] = [
            encode(claim),
            status or "",
            encode(refill_timer),
            keys.timer_channel,
            self._namespace.skew_ms,
            OUTBOX_GRACE_MS,
        ]
        if bounds:
            period_ms = math.ceil(bounds.period * 1000)
            arguments += [bounds.concurrency, bounds.starts, period_ms]

        granted = await self._namespace.run_script(
            "update_limit",
            partition,
            keys=[*keys.limit(claim.limit), keys.outbox],
            arguments=arguments,
            wait_for_replicas=True,
        )
        return [OutboxMessage(*decode(message)) for message in granted]
