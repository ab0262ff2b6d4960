"""Keeps a worker's reactors going: their firings, the runs that those start, and their intake."""

import asyncio
import copy
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

import anyio

from ...domain.errors import InputError, NotFoundError, WakelineError
from ...domain.reactors import reactor as events
from ...domain.reactors.reactor import PAUSED, REMOVED, Reactor
from ...domain.values import Json, JsonObject
from ...projections.reactor_state import FoldedReactor
from ..background import BackgroundTasks
from ..code.bodies import AttemptError
from ..code.registry import CodeRegistry, ReactorCode
from ..engine import Engine
from ..logs import logger
from ..retrying import EXTERNAL_BACKOFF, retry_forever
from .firing import Firing

_STARTS_AT_ONCE = 100
_SPREAD_OF_POLLS = 0.1
_LIBRARY_CHECK, _REGISTRATION_CHECK = 0.2, 1.0
_Arrival = tuple[list[int], Json]


class ReactorRunner:
    """Has one set of tasks for each reactor in a library."""

    def __init__(self, engine: Engine, library: CodeRegistry) -> None:
        self._engine, self._library = engine, library
        self._firings: dict[str, Firing] = {}
        self._intakes: dict[str, tuple[ReactorCode, BackgroundTasks]] = {}
        self._unregistered: set[str] = set()
        self._work = BackgroundTasks()

    async def keep(self) -> None:
        """Follow the library until cancelled. Firings under way go on until `close`."""
        known = None
        try:
            while True:
                if known is not (known := self._library.reactors):
                    self._align()
                await asyncio.sleep(_LIBRARY_CHECK)
        finally:
            for name in list(self._intakes):
                self._drop(name)

    async def finished(self) -> None:
        """Wait until no firing is under way."""
        while any(firing.is_busy for firing in self._firings.values()):
            await asyncio.sleep(0.01)

    async def close(self) -> None:
        """Drop whatever is left. Another worker takes it over."""
        await self._work.stop()

    async def is_quiet(self, name: str) -> bool:
        """Tell whether a reactor has nothing to do that this worker could do."""
        reactor = await self._look(name)
        fires = reactor.status not in (None, PAUSED) and self._library.bound_to(name)
        owes = any(start["workflow"] not in self._unregistered for start in reactor.owed.values())
        return not (owes or reactor.flush_times() or (fires and reactor.backlog))

    def _align(self) -> None:
        wanted = self._library.reactors
        for name in [
            name for name, (code, _) in self._intakes.items() if wanted.get(name) is not code
        ]:
            self._drop(name)
        for name in wanted.keys() - self._intakes.keys():
            code, tasks, earlier = wanted[name], BackgroundTasks(), self._firings.get(name)
            self._intakes[name] = code, tasks
            self._firings[name] = firing = Firing(self._engine, self._library, name)
            self._work.start(self._fire(name, firing, earlier))
            tasks.start(_despite_errors(name, partial(self._start_owed, name, firing)))
            for accumulator, one in code.definition.accumulators.items():
                if intake := {"polling": self._poll, "stream": self._read}.get(one.kind):
                    tasks.start(_despite_errors(name, partial(intake, name, accumulator, code)))

    def _drop(self, name: str) -> None:
        self._intakes.pop(name)[1].cancel()
        self._firings[name].is_stopping = True

    async def _fire(self, name: str, firing: Firing, earlier: Firing | None) -> None:
        while earlier and earlier.is_busy:  # They have one worker's name, so no claim parts them.
            await asyncio.sleep(0.01)
        try:
            await firing.keep()
        except WakelineError as error:
            logger().error("cannot fire a reactor", reactor=name, cause=str(error))
        finally:
            firing.is_busy = False

    async def _look(self, name: str) -> Reactor:
        return await self._engine.reactors.decide(name, lambda fold: copy.copy(fold.reactor), True)

    async def _start_owed(self, name: str, firing: Firing) -> None:
        while not (firing.seen and firing.seen.owed):
            await firing.changed.wait()
            firing.changed.clear()
        refusals = await self._start_some(name, firing.seen.owed)
        if not refusals:
            with anyio.move_on_after(_REGISTRATION_CHECK):
                await firing.changed.wait()
            firing.changed.clear()

        def intent(fold: FoldedReactor) -> Reactor:
            for run in (run for run in refusals if run in fold.reactor.owed):
                fold.record(fold.reactor, events.ReactorStarted, run=run, refusal=refusals[run])
            return copy.copy(fold.reactor)

        firing.seen = await self._engine.reactors.decide(name, intent, patient=True)

    async def _start_some(self, name: str, owed: Mapping[str, JsonObject]) -> dict[str, str | None]:
        """Start runs, and return any refusal of each. One whose workflow is missing stays owed."""
        refusals, missing = dict[str, str | None](), set[str]()
        for run, start in owed.items():
            if len(refusals) == _STARTS_AT_ONCE:
                break
            if (workflow := start["workflow"]) in missing:
                continue
            try:
                asked = (workflow, start["input"], start["key"], {"reactor": name})
                refusals[run] = await self._engine.start_owed(run, *asked)
                self._unregistered.discard(workflow)
            except NotFoundError as error:
                missing.add(workflow)
                if workflow not in self._unregistered:
                    self._unregistered.add(workflow)
                    logger().warning("a reactor's start waits", reactor=name, cause=str(error))
        return refusals

    async def _poll(self, name: str, accumulator: str, code: ReactorCode) -> None:
        """Call the function once for the next interval, unless another worker has."""
        interval, now = code.definition.accumulators[accumulator].interval, self._engine.store.now
        assert interval
        due = (now(0).timestamp() // interval + 1) * interval
        spread = min(interval, 10) * _SPREAD_OF_POLLS * random.random()
        await asyncio.sleep(due - now(0).timestamp() + spread)
        cursor = [round(due * 1000)]
        if (await self._look(name)).cursors.get(accumulator, []) < cursor:
            value = await code.pollers[accumulator](self._engine.max_payload)
            await self._take(name, accumulator, [] if value is None else [(cursor, value)])

    async def _read(self, name: str, accumulator: str, code: ReactorCode) -> None:
        """Take a stream's entries. Its place is stored with each, so none is taken twice."""
        key = code.definition.accumulators[accumulator].key or ""
        stream = self._engine.store.external_stream(code.urls.get(accumulator), key)
        try:
            cursor = (await self._look(name)).cursors.get(accumulator, [0, 0])
            while True:
                if entries := await retry_forever(partial(stream.after, cursor)):
                    await self._take(name, accumulator, entries)
                    cursor = entries[-1][0]
        finally:
            with anyio.CancelScope(shield=True):
                await stream.close()

    async def _take(self, name: str, accumulator: str, arrivals: Sequence[_Arrival]) -> None:
        def intent(fold: FoldedReactor) -> None:
            reactor = fold.reactor
            if (
                reactor.status in (None, REMOVED)
                or accumulator not in reactor.definition.accumulators
            ):
                return
            for cursor, value in arrivals:
                if cursor <= reactor.cursors.get(accumulator, []):
                    continue
                place = {"accumulator": accumulator, "cursor": cursor}
                try:
                    admitted = self._engine.admit(value, "the entry")
                except InputError as error:
                    fold.record(reactor, events.ReactorSkipped, **place, reason=str(error))
                else:
                    fold.record(reactor, events.ReactorArrived, **place, value=admitted)

        await self._engine.reactors.decide(name, intent, patient=True)


async def _despite_errors(reactor: str, step: Callable[[], Awaitable[None]]) -> None:
    failures = 0
    while True:
        try:
            await step()
            failures = 0
        except (AttemptError, WakelineError) as error:
            cause = error.error if isinstance(error, AttemptError) else error
            logger().warning("a reactor met an error", reactor=reactor, error=str(cause))
            await asyncio.sleep(EXTERNAL_BACKOFF.delay(failures := failures + 1))
