"""Gives an entity a command: decides on it, stores it, and makes sure that a repeat does not."""

from datetime import datetime
from functools import partial
from typing import NamedTuple

from ...domain.entities.entity import Answered, StoredEntity
from ...domain.entities.requests import Request
from ...domain.entities.state import FoldedEntity
from ...domain.errors import InputError, Refuse, RefusedError
from ...domain.events import StoredEvent
from ...domain.published.matching import LOOK_BACK, key_digest
from ...domain.values import Json, decode_data, json_equal
from ...domain.wording import quote
from ..code.entities import EntityCode
from ..commit.shared_streams import SharedStreams
from ..history.keyed_events import KeyedEvents
from ..session import StoreSession

INVALID_INPUT = "invalid_input"
"""The code with which a sent command is refused if its name or its arguments do not fit."""


class _Verdict(NamedTuple):
    reply: Json = None
    refusal: Refuse | None = None
    repeats: int = 0
    """The position of the earlier answer, if there is one."""


class EntityDecisions:
    """Knows the classes that this process has been given, or has seen commands sent to."""

    def __init__(
        self, session: StoreSession, shared: SharedStreams, events: KeyedEvents, max_payload: int
    ) -> None:
        self._session = session
        self._shared = shared
        self._events = events
        self._max_payload = max_payload
        self._types: dict[str, EntityCode] = {}

    def learn(self, *types: EntityCode) -> None:
        """Take on some classes."""
        for code in types:
            self._types[code.name] = code

    def code_for(self, request: Request) -> EntityCode | None:
        """Return the class that has a request's command, if this process knows one."""
        code = self._types.get(request.type)
        return code if code and request.command in code.command_names else None

    async def perform(
        self, code: EntityCode, request: Request, actor: str, forever: bool = False
    ) -> Json:
        """Return a command's reply once it is stored, or raise `Refuse` or `InputError`."""
        self.learn(code)
        stream = request.stream
        verdict = None
        while verdict is None:
            indexed_until = 0
            if request.id:
                await self._session.open(writing=True)
                indexed_until = await self._events.latest_snapshot(stream)
                find = partial(self._find_answer, request)
                if indexed_until and (earlier := await self._shared.find_confirmed(stream, find)):
                    return _repeat(code, request, earlier)
            decision = partial(self._decide, code, request, indexed_until)
            verdict = await self._shared.change(stream, decision, actor, forever=forever)
        if verdict.repeats:
            return _repeat(code, request, await self._events.event_at(stream, verdict.repeats))
        if verdict.refusal:
            raise verdict.refusal
        return verdict.reply

    def _decide(
        self, code: EntityCode, request: Request, indexed_until: int, state: FoldedEntity
    ) -> _Verdict | None:
        """Return None if the request may be among those that neither memory nor the look had."""
        entity = state.entity
        sender = request.sender
        if request.id:
            answered = entity.answer_to(request.id)
            if answered and _counts(answered, request, state.now):
                return _Verdict(repeats=answered.position)
            if not answered and entity.earlier_requests_since > indexed_until:
                return None
        if (
            sender
            and "timer" in sender
            and not state.due_timer(sender["timer"], sender["position"])
        ):
            return _Verdict()
        try:
            decided = code.decide(request, state, self._max_payload)
        except (Refuse, InputError) as error:
            if sender is None:
                raise
            refusal = error if isinstance(error, Refuse) else Refuse(INVALID_INPUT, str(error))
            state.refuse(request, refusal)
            return _Verdict(refusal=refusal)
        self.learn(*decided.receivers)
        state.accept(request, decided.outcome)
        return _Verdict(decided.outcome.reply)

    async def _find_answer(self, request: Request) -> StoredEvent | None:
        stream = request.stream
        now = self._session.now(self._session.partition_of(stream))
        since = datetime.fromisoformat(request.since) if request.since else None
        event = await self._events.latest_with(stream, key_digest(request.id or ""), since)
        if event is None:
            return None
        data = decode_data(event.data)
        refused_to = data["sender"] if event.type == StoredEntity.Refused.TOPIC else None
        answered = Answered(event.position, datetime.fromisoformat(event.time), refused_to)
        return event if _counts(answered, request, now) else None


def _counts(answered: Answered, request: Request, now: datetime) -> bool:
    """A refusal is final only for its sender, so that a run's retry may ask again."""
    if answered.refused_to is not None:
        return answered.refused_to == request.sender
    return request.since is not None or now - answered.time < LOOK_BACK


def _repeat(code: EntityCode, request: Request, first: StoredEvent | None) -> Json:
    """Give the answer that a request has had before."""
    if first is None:
        raise RefusedError(f"the key {quote(request.id)} was used, and its reply has been erased.")
    data = decode_data(first.data)
    if first.type == StoredEntity.Refused.TOPIC:
        raise Refuse(data["code"], data["message"])
    arguments = data.get("arguments", {})
    is_same = data["command"] == request.command and (
        json_equal(arguments, request.arguments) or code.has_arguments(request, arguments)
    )
    if not (is_same or request.sender):
        raise Refuse(
            "key_taken",
            f"the key {quote(request.id)} was used for another command or other arguments, at "
            f"position {first.position}. Give each request a key of its own.",
        )
    return data.get("reply")
