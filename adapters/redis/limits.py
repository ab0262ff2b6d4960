"""The limits that runs share. All keys of a limit are in one partition, so one script decides."""

import math
from collections.abc import Iterable
from functools import partial

from ...application.concurrency import map_concurrently
from ...application.ports.limits import CLAIMS_TO_SHOW, ClaimStatus, LimitUse
from ...domain.definitions.limits import LimitBounds, LimitOverride, declared_name, parse_rate
from ...domain.ids import derive_id
from ...domain.values import decode, encode
from ...projections.updates import OutboxMessage
from .connection import Command, pairs_to_dict
from .keys import Keys
from .namespace import RedisNamespace
from .scans import scan_keys
from .steps import OUTBOX_GRACE_MS, ScriptKeys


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
        partition = self.partition_of(claim.subject)
        keys = self._namespace.keys[partition]
        refill_timer = OutboxMessage("refill", run="", subject=claim.subject)
        arguments: list[str | int] = [
            encode(claim),
            status or "",
            encode(refill_timer),
            keys.timer_channel,
            self._namespace.skew_ms,
            OUTBOX_GRACE_MS,
            declared_name(claim.subject),
        ]
        if bounds:
            arguments += [bounds.concurrency, bounds.starts, _milliseconds(bounds.period)]

        granted = await self._namespace.run_script(
            "update_limit",
            partition,
            keys=[*keys.limit(claim.subject), keys.outbox, keys.limit_overrides],
            arguments=arguments,
            wait_for_replicas=True,
        )
        return _claims(granted)

    async def in_use(self) -> list[LimitUse]:
        uses = []
        for keys in self._namespace.keys:
            pattern, *_ = keys.limit("*")
            prefix, suffix = pattern.split("*")
            names: set[str] = set()
            async for found in scan_keys(self._namespace.router, keys, pattern):
                names.update(key.removeprefix(prefix).removesuffix(suffix) for key in found)
            uses += await map_concurrently(partial(self._use_of, keys), sorted(names))
        return uses

    async def overrides(self) -> dict[str, LimitOverride]:
        keys = self._namespace.keys[0]
        pairs = await self._namespace.router.execute(keys.prefix, "HGETALL", keys.limit_overrides)
        stored = {name: decode(text) for name, text in pairs_to_dict(pairs).items()}
        return {
            name: LimitOverride(one.get("most"), one.get("rate")) for name, one in stored.items()
        }

    async def set_override(self, name: str, override: LimitOverride | None) -> None:
        for partition, keys in enumerate(self._namespace.keys):
            script_keys = ScriptKeys()
            key = script_keys.add(keys.limit_overrides, "hash")
            step = ("HSET", key, name, _encoded(override)) if override else ("HDEL", key, name)
            await self._namespace.apply(partition, script_keys, [step], wait_for_replicas=True)

    async def _use_of(self, keys: Keys, limit: str) -> LimitUse:
        bounds, waiting, holding, *_ = keys.limit(limit)
        commands: list[Command] = [
            ("HMGET", bounds, "most", "starts", "period"),
            ("SCARD", holding),
            ("ZCARD", waiting),
            ("SRANDMEMBER", holding, CLAIMS_TO_SHOW),
            ("ZRANGE", waiting, 0, CLAIMS_TO_SHOW - 1),
        ]
        stored, held, queued, holders, waiters = await self._namespace.router.pipeline(
            keys.prefix, commands
        )
        concurrency, starts, period_ms = (int(number or 0) for number in stored)
        declared = LimitBounds(concurrency, starts, period_ms / 1000)
        return LimitUse(limit, declared, held, queued, sorted(_claims(holders)), _claims(waiters))


def _claims(texts: Iterable[str]) -> list[OutboxMessage]:
    return [OutboxMessage(*decode(text)) for text in texts]


def _encoded(override: LimitOverride) -> str:
    """Return an override with the fields of the script's `bounds`, and its rate as written."""
    fields: dict[str, int | str] = {}
    if override.concurrency:
        fields["most"] = override.concurrency
    if override.rate:
        starts, period = parse_rate(override.rate)
        fields |= {"rate": override.rate, "starts": starts, "period": _milliseconds(period)}
    return encode(fields)


def _milliseconds(seconds: float) -> int:
    return math.ceil(seconds * 1000)
