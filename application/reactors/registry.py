"""Defines, feeds, steers and shows reactors."""

import asyncio
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from ...domain.errors import ArchivedError, InputError, NotFoundError, RefusedError
from ...domain.events import StoredEvent, is_after
from ...domain.ids import REACTOR_PREFIX
from ...domain.reactors import reactor as events
from ...domain.reactors.definition import ReactorDefinition
from ...domain.reactors.reactor import ACTIVE, PAUSED, REMOVED
from ...domain.times import parse_moment
from ...domain.values import Json, decode
from ...domain.wording import quote, suggestion
from ...projections.reactor_state import FoldedReactor, ReactorState
from ...projections.updates import ReactorRow
from ..ports.store import Store
from ..retrying import COMMAND_RETRY_SECONDS, retry_for

if TYPE_CHECKING:
    from ..engine import Engine

_T = TypeVar("_T")
_FRESH_FOR = 1.0


class Directory:
    """Which reactors have an accumulator. It is read again each second, and for an unknown name."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._listings: dict[str, ReactorRow] = {}
        self._read_at = 0.0
        self._reading: asyncio.Future[None] | None = None

    async def reactors_with(self, accumulator: str) -> list[str]:
        """Return the reactors' names, or raise `NotFoundError`."""
        if time.monotonic() - self._read_at > _FRESH_FOR or not self._having(accumulator):
            if not self._reading or self._reading.done():
                self._reading = asyncio.ensure_future(self._read())
            await asyncio.shield(self._reading)  # Callers share it, and so keep their order.
        if found := self._having(accumulator):
            return found
        known = (name for row in self._listings.values() for name in row.accumulators)
        hint = suggestion(str(accumulator), known) or " A worker defines those of its files."
        raise NotFoundError(f"no reactor has an accumulator {quote(accumulator)}.{hint}")

    async def _read(self) -> None:
        self._listings = await retry_for(COMMAND_RETRY_SECONDS, self._store.index.reactors)
        self._read_at = time.monotonic()

    def _having(self, accumulator: str) -> list[str]:
        return [name for name, row in self._listings.items() if accumulator in row.accumulators]


class Reactors:
    """The commands and queries of reactors, as one actor."""

    def __init__(self, engine: "Engine") -> None:
        self._engine = engine

    async def decide(
        self, name: str, intent: Callable[[FoldedReactor], _T], patient: bool = False
    ) -> _T:
        """Return what an intent gives on a reactor as it stands, once its events are stored."""

        def with_snapshot(fold: FoldedReactor) -> _T:
            value = intent(fold)
            if fold.events:
                fold.snapshot_if_due()
            return value

        stream = REACTOR_PREFIX + name
        return await self._engine.decide_on(stream, FoldedReactor, with_snapshot, patient=patient)

    async def define(self, name: str, definition: ReactorDefinition) -> None:
        """Create or change a reactor."""

        def intent(fold: FoldedReactor) -> None:
            if fold.reactor.definition != definition or fold.reactor.status == REMOVED:
                stored = definition.model_dump(exclude_defaults=True)
                fold.record(fold.reactor, events.ReactorDefined, definition=stored)

        await self.decide(name, intent)

    async def emit(self, accumulator: str, value: object) -> None:
        """Store a value in every reactor that has an accumulator of that name."""
        engine = self._engine
        arrive = partial(_arrive, accumulator, engine.admit(value, "the value"))
        await engine.open(writing=True)
        names = await engine.directory.reactors_with(accumulator)
        taken = [await self.decide(name, arrive) for name in names]
        if not any(taken):
            raise NotFoundError(f"no reactor has an accumulator {quote(accumulator)} any more.")

    async def steer(self, name: str, verb: str) -> ReactorState:
        """Pause, resume, fire or remove a reactor."""
        await self._listing(name)
        return await self.decide(name, partial(_steer, verb))

    async def all(self) -> list[ReactorState]:
        """Return where each reactor stands, but for the removed ones."""
        await self._engine.open()
        listings = await retry_for(COMMAND_RETRY_SECONDS, self._engine.store.index.reactors)
        names = sorted(name for name, row in listings.items() if row.accumulators)
        return [await self.state(name) for name in names]

    async def state(self, name: str, at: int | str | datetime | None = None) -> ReactorState:
        """Return where a reactor stands, or stood, folding from the nearest snapshot."""
        moment, fold = (
            None if at is None else parse_moment(at),
            FoldedReactor(REACTOR_PREFIX + name),
        )

        start = (await self._listing(name)).snapshot
        while start and is_after(snapshot := await self._event(fold.id, start), moment):
            start = decode(snapshot.data)["earlier"]
        await self._event(fold.id, start or 1)
        async for page in self._engine.reader.pages(fold.id, max(start - 1, 0)):
            fold.apply(event for event in page if not is_after(event, moment))
            if is_after(page[-1], moment):
                break
        if not fold.position or (isinstance(moment, int) and moment != fold.position):
            raise InputError(f'reactor "{name}" has no position or time {at}.')
        return fold.state()

    async def _event(self, stream: str, position: int) -> StoredEvent:
        read = partial(self._engine.store.events.read_ranges, [(stream, position, position)])
        [found] = await retry_for(COMMAND_RETRY_SECONDS, read)
        if not found:
            raise ArchivedError(
                'that part is archived. "import" its file into another namespace to see it.'
            )
        return found[0]

    async def _listing(self, name: str) -> ReactorRow:
        await self._engine.open()
        listings = await retry_for(COMMAND_RETRY_SECONDS, self._engine.store.index.reactors)
        if name not in listings:
            hint = suggestion(name, listings) or " A worker defines those of its files."
            raise NotFoundError(f"there is no reactor {quote(name)}.{hint}")
        return listings[name]


def _arrive(accumulator: str, value: Json, fold: FoldedReactor) -> bool:
    reactor = fold.reactor
    if reactor.status in (None, REMOVED) or accumulator not in reactor.definition.accumulators:
        return False
    fold.record(reactor, events.ReactorArrived, accumulator=accumulator, value=value)
    return True


_STEERING = {
    "pause": (events.ReactorPaused, PAUSED),
    "resume": (events.ReactorResumed, ACTIVE),
    "remove": (events.ReactorRemoved, REMOVED),
    "fire": (events.ReactorRequested, None),
}


def _steer(verb: str, fold: FoldedReactor) -> ReactorState:
    (kind, satisfied), reactor = _STEERING[verb], fold.reactor
    if reactor.status in kind.allowed_from:
        fold.record(reactor, kind)
    elif reactor.status != satisfied:
        raise RefusedError(f'reactor "{reactor.id}" cannot {verb}: it is {reactor.status}.')
    return fold.state()
