"""Defines, lists and steers sources, and stores the work that they find."""

import copy
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from ...domain.errors import InputError, NotFoundError, RefusedError
from ...domain.events import Event, decode_event
from ...domain.named_aggregates import Roster
from ...domain.sources import source as events
from ...domain.sources.definition import (
    SOURCES,
    SourceDefinition,
    Work,
    run_id_of,
)
from ...domain.sources.source import ENABLED, Source
from ...domain.values import JsonObject, as_json
from ...domain.wording import quote, suggestion
from ...projections.record import JsonRecord
from ..retrying import COMMAND_RETRY_SECONDS, retry_for
from .building import OwnSources, build, check_source
from .intake import intake_of
from .strategies import Listener, SourceContext

if TYPE_CHECKING:
    from ..engine import Engine

_T = TypeVar("_T")
HIDDEN = "(hidden)"
"""What a definition holds in place of a literal secret."""


@dataclass(frozen=True, slots=True)
class SourceState(JsonRecord):
    """Where a source stands."""

    name: str
    type: str
    workflow: str
    enabled: bool
    next_time: datetime | None
    waiting: int
    last_run: str | None
    last_error: str | None
    definition: JsonObject


def subscriber_of(name: str) -> str:
    """Return the name under which a source may follow the feed."""
    return f"wakeline.source.{name}"


class Sources:
    """The commands and queries of sources, as one actor."""

    def __init__(self, engine: "Engine") -> None:
        self._engine = engine

    async def decide(self, intent: Callable[[Roster[Source]], _T], patient: bool = False) -> _T:
        """Return what an intent gives on the sources as they stand, once its events are stored."""
        return await self._engine.decide_on(SOURCES, Roster, intent, patient=patient)

    async def all(self) -> list[Source]:
        """Return a copy of every source that has ever been defined."""
        return await self._look(
            lambda roster: [copy.copy(one) for one in roster.members.values() if one.status]
        )

    async def get(self, name: str) -> Source:
        """Return a copy of a source, or raise `NotFoundError`."""
        return await self._look(lambda roster: copy.copy(_existing(roster, name)))

    def build(self, source: Source) -> Any:
        """Return the object that does a source's work."""
        engine, interval = self._engine, source.definition.poll_interval
        now = partial(engine.store.now, 0)
        context = SourceContext(
            source.id, interval, source.since, source.cursor, now, _engine=engine
        )
        return build(engine.source_kit.types(), source.definition, context)

    def state_of(self, source: Source) -> SourceState:
        """Return where a source stands."""
        definition, due = source.definition, None
        with suppress(InputError):  # Its runner shows why it cannot be made.
            if source.status == ENABLED:
                due = getattr(self.build(source), "next_time", lambda: None)()
        facts = (source.status == ENABLED, due, len(source.waiting), source.last_run, source.error)
        return SourceState(
            source.id,
            definition.trigger["type"],
            definition.workflow,
            *facts,
            definition.model_dump(),
        )

    async def history(self, name: str) -> list[Event]:
        """Return a source's events."""
        await self._engine.open()
        pages = self._engine.reader.pages(SOURCES)
        found = [
            decode_event(SOURCES, one) async for page in pages for one in page if one.task == name
        ]
        if not found:
            await self.get(name)
        return found

    async def publish(self, own: OwnSources | None = None) -> None:
        """Define the sources of a package or of this process's file, and delete its others."""
        if not (own := own or self._engine.source_kit.own()):
            return
        for name, definition in own.definitions.items():
            await self._check(name, definition)
        for name, definition in own.definitions.items():
            await self.define(name, definition, own.origin)
        for source in await self.all():
            if source.exists and source.origin == own.origin and source.id not in own.definitions:
                with suppress(NotFoundError):  # Another process was quicker.
                    await self.delete(source.id)

    async def define(
        self,
        name: str,
        definition: SourceDefinition,
        origin: str | None = None,
        is_new: bool | None = None,
    ) -> None:
        """Create or change a source. With `is_new`, it is refused unless that is so."""
        await self._check(name, definition)
        stored: JsonObject = as_json(
            definition.model_dump(exclude_defaults=True), self._engine.max_payload
        )
        secret = stored["trigger"].get("secret")
        is_literal = isinstance(secret, str) and secret != HIDDEN and not secret.startswith("${")
        if is_literal:
            stored["trigger"]["secret"] = HIDDEN

        def allowed(roster: Roster[Source]) -> Source:
            if is_new and roster[name].exists:
                raise RefusedError(
                    f'the source "{name}" exists. Change it, or choose another name.'
                )
            return _existing(roster, name) if is_new is False else roster[name]

        def intent(roster: Roster[Source]) -> bool:
            source = allowed(roster)
            old = source.definition if source.exists else None
            owner = origin or (source.origin if old else None)
            if not old or (old, source.origin) != (SourceDefinition(**stored), owner):
                roster.record(
                    source,
                    events.SourceChanged if old else events.SourceCreated,
                    definition=stored,
                    origin=owner,
                )
            # A file that has not changed its mind does not undo an operator's enable or disable.
            if not old or not origin or old.enabled != definition.enabled:
                _switch(definition.enabled, name, roster)
            is_same_type = not old or old.trigger["type"] == definition.trigger["type"]
            return source.status == ENABLED and is_same_type

        if is_literal:
            await self.decide(allowed)
            await retry_for(
                COMMAND_RETRY_SECONDS, partial(self._engine.store.catalog.keep_secret, name, secret)
            )
        if not await self.decide(intent):
            await self._stop_following(name)

    async def switch(self, name: str, enabled: bool) -> None:
        """Enable or disable a source."""
        await self.decide(partial(_switch, enabled, name))
        if not enabled:
            await self._stop_following(name)

    async def delete(self, name: str) -> None:
        """Delete a source. Work that it has stored is still started."""
        await self.decide(
            lambda roster: roster.record(_existing(roster, name), events.SourceDeleted)
        )
        await retry_for(
            COMMAND_RETRY_SECONDS, partial(self._engine.store.catalog.keep_secret, name, None)
        )
        await self._stop_following(name)

    async def fire(
        self, name: str, title: str | None, body: str | None, metadata: Mapping[str, str]
    ) -> str:
        """Give a source of any type one piece of work, and return the id of its run."""
        work = Work(
            f"manual:{uuid.uuid4()}", title or "Manual trigger", body or "", metadata=metadata
        )
        self._engine.admit(vars(work), "the work")
        if not await self.offer(await self.get(name), [work]):
            raise RefusedError(f'the source "{name}" is disabled. Enable it first.')
        return run_id_of(name, work.source_id)

    async def announce(self, happening: JsonObject) -> None:
        """Tell of something that has happened to every source whose type can `hear` of it."""
        for source in (one for one in await self.all() if one.status == ENABLED):
            with suppress(InputError):  # Its runner shows why it cannot be made.
                kind = self._engine.source_kit.types().get(source.definition.trigger["type"])
                listens = isinstance(kind, type) and issubclass(kind, Listener)
                if listens and (work := self.build(source).hear(happening)):
                    await self.offer(source, [work])

    async def offer(self, source: Source, batch: Sequence[Work], patient: bool = False) -> bool:
        """Store the work that is new, and tell whether the source was enabled to take it."""
        return await self.decide(await intake_of(self._engine, source, batch), patient)

    async def _look(self, view: Callable[[Roster[Source]], _T]) -> _T:
        return await self._engine.decide_on(SOURCES, Roster, view, writing=False)

    async def _check(self, name: str, definition: SourceDefinition) -> None:
        check_source(self._engine.source_kit.types(), name, definition)
        try:
            await self._engine.registered(definition.workflow)
        except NotFoundError as error:
            raise InputError(f"source {quote(name)}: {error}") from None

    async def _stop_following(self, name: str) -> None:
        for partition in range(self._engine.store.partitions):
            await retry_for(
                COMMAND_RETRY_SECONDS,
                partial(self._engine.store.feed.forget, partition, subscriber_of(name)),
            )


def _existing(roster: Roster[Source], name: str) -> Source:
    if name in roster.members and roster[name].exists:
        return roster[name]
    hint = suggestion(name, (one.id for one in roster.members.values() if one.exists))
    cure = hint or ' "serve" and "worker" load those of workflow.yaml.'
    raise NotFoundError(f"there is no source {quote(name)}.{cure}")


def _switch(enabled: bool, name: str, roster: Roster[Source]) -> None:
    source = _existing(roster, name)
    if enabled != (source.status == ENABLED):
        roster.record(source, events.SourceEnabled if enabled else events.SourceDisabled)
