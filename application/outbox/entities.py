"""Delivers what entities have asked for: their effects, and the commands of their timers."""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Protocol

from ...domain.entities.entity import Effect
from ...domain.entities.requests import Request
from ...domain.entities.state import EntityStart, FoldedEntity, effect_id, sent_request
from ...domain.errors import InputError, NotFoundError, Refuse, WaitTimeoutError
from ...domain.values import Json
from ...projections.updates import OutboxMessage
from ..commit.shared_streams import SharedStreams
from ..concurrency import map_concurrently
from ..logs import logger
from ..ports.outbox import Outbox
from ..session import StoreSession
from .starts import StartRelay

Send = Callable[[Request, str, float], Awaitable[Json]]
"""Gives a command here or through a worker, for which it waits so many seconds."""

_SECONDS_FOR_A_WORKER = 2.0
_EFFECTS_PER_ACKNOWLEDGEMENT = 100


class Publish(Protocol):
    """Stores a publication, unless one with its key has been stored `since` a time."""

    async def __call__(
        self, name: str, payload: object, actor: str, key: str, *, since: datetime
    ) -> bool:
        """Return whether it is new."""


class EntityRelay:
    """One entity's effects on one receiver happen in order. Its commits reset its messages."""

    def __init__(
        self,
        session: StoreSession,
        outbox: Outbox,
        shared: SharedStreams,
        starts: StartRelay,
        publish: Publish,
        send: Send,
    ) -> None:
        self._session = session
        self._outbox = outbox
        self._shared = shared
        self._starts = starts
        self._publish = publish
        self._send = send
        self._has_news: dict[str, bool] = {}
        """For each entity whose effects are being delivered: whether it has asked for more."""

    async def handle(self, message: OutboxMessage, actor: str) -> None:
        """Deliver a `timer` or an `effects` message."""
        await (self._fire if message.kind == "timer" else self._deliver_effects)(message, actor)

    async def _fire(self, message: OutboxMessage, actor: str) -> None:
        due_timer = partial(FoldedEntity.due_timer, name=message.task, position=message.attempt)
        request = await self._shared.read(message.subject, due_timer, actor)
        if request and not await self._try_to_send(request, actor):
            await self._outbox.defer(self._session.partition_of(message.subject), message)

    async def _deliver_effects(self, message: OutboxMessage, actor: str) -> None:
        stream = message.subject
        is_under_way = stream in self._has_news
        self._has_news[stream] = True
        if is_under_way:
            return
        left: list[Effect] = []
        try:
            while self._has_news[stream]:
                self._has_news[stream] = False
                owed = await self._shared.read(stream, FoldedEntity.owed_effects, actor)
                deliver = partial(self._deliver_in_order, stream, actor=actor)
                left = [one for one in await map_concurrently(deliver, _by_receiver(owed)) if one]
        finally:
            del self._has_news[stream]
        if left:
            partition = self._session.partition_of(stream)
            age = self._session.now(partition) - datetime.fromisoformat(left[0].time)
            await self._outbox.defer(partition, message, age.total_seconds())

    async def _deliver_in_order(
        self, stream: str, effects: list[Effect], actor: str
    ) -> Effect | None:
        """Return the first effect that must wait, because nobody has its receiver's code."""
        for start in range(0, len(effects), _EFFECTS_PER_ACKNOWLEDGEMENT):
            some = effects[start : start + _EFFECTS_PER_ACKNOWLEDGEMENT]
            deliver = self._start_runs if "start" in some[0].fields else self._send_or_publish
            delivered = await deliver(stream, some, actor)
            if delivered < len(some):
                return some[delivered]
        return None

    async def _start_runs(self, stream: str, effects: list[Effect], actor: str) -> int:
        starts = [EntityStart.of(stream, effect) for effect in effects]
        delivery = await self._starts.deliver(starts, actor)
        for start, refusal in delivery.acknowledged.items():
            if refusal:
                logger().warning("an entity started no run", workflow=start.workflow, cause=refusal)
        for error in delivery.unregistered.values():
            logger().warning("an entity's start must wait", entity=stream, cause=str(error))
        return len(delivery.acknowledged)

    async def _send_or_publish(self, stream: str, effects: list[Effect], actor: str) -> int:
        refusals: list[str | None] = []
        for effect in effects:
            try:
                if "publish" in effect.fields:
                    await self._publish_once(stream, effect, actor)
                elif not await self._try_to_send(sent_request(stream, effect), actor):
                    break
            except InputError as error:  # It is too large for this process, say.
                refusals.append(str(error))
            else:
                refusals.append(None)

        def acknowledge(state: FoldedEntity) -> None:
            for effect, refusal in zip(effects, refusals, strict=False):
                state.entity.acknowledge(effect, refusal)

        if refusals:
            await self._shared.change(stream, acknowledge, actor)
        return len(refusals)

    async def _publish_once(self, stream: str, effect: Effect, actor: str) -> None:
        name, payload = effect.fields["publish"], effect.fields["payload"]
        since = datetime.fromisoformat(effect.time)
        await self._publish(name, payload, actor, effect_id(stream, effect), since=since)

    async def _try_to_send(self, request: Request, actor: str) -> bool:
        """Return whether the receiver has recorded the command, or its refusal."""
        try:
            with suppress(Refuse):
                await self._send(request, actor, _SECONDS_FOR_A_WORKER)
        except (NotFoundError, WaitTimeoutError) as error:
            logger().warning("a sent command must wait", type=request.type, cause=str(error))
            return False
        return True


def _by_receiver(effects: list[Effect]) -> list[list[Effect]]:
    groups: defaultdict[tuple[Json, ...], list[Effect]] = defaultdict(list)
    for effect in effects:
        receiver = tuple(effect.fields.get(name) for name in ("start", "publish", "send", "key"))
        groups[receiver].append(effect)
    return list(groups.values())
