"""Asks every enabled source for work, and starts the runs for it. It knows no type of source."""

import asyncio
import inspect
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import anyio
from anyio.lowlevel import checkpoint

from ...domain.batching import batched
from ...domain.errors import StoreError, WakelineError
from ...domain.sources.definition import SOURCES, Work
from ...domain.sources.source import Source
from ..background import BackgroundTasks
from ..commands.source_work import WORK_PER_COMMIT, SourceWorkCommands
from ..concurrency import task_group
from ..logs import logger
from ..ports.notifications import RECHECK_SECONDS, Notifications
from ..queries.sources import SourceQueries
from ..retrying import EXTERNAL_BACKOFF, RetryDelay, retry_forever
from ..sources.factory import SourceFactory
from ..sources.fetching import InThread, ThreadedSource
from ..sources.strategies import PartialBatch, PollingStrategy

# How often to look whether a run has ended, while `max_active` leaves no room.
_ROOM_POLL_SECONDS = 0.2


class SourceRunner:
    """Has one task for each enabled source, and one for each source that has work waiting."""

    def __init__(
        self,
        actor: str,
        notifications: Notifications,
        factory: SourceFactory,
        work: SourceWorkCommands,
        sources: SourceQueries,
        in_thread: InThread,
    ) -> None:
        self._actor = actor
        self._notifications = notifications
        self._factory = factory
        self._work = work
        self._sources = sources
        self._in_thread = in_thread
        self._user_code = BackgroundTasks()
        self._strategies: dict[tuple[str, int], asyncio.Task[None]] = {}
        """The task that asks each source for work, by the source's name and epoch."""
        self._starting: set[str] = set()
        """The sources whose waiting work a task is starting."""

    async def run(self) -> None:
        """Run until cancelled. That, or a disable, ends a strategy's wait at once."""
        try:
            async with task_group() as starters:
                with self._notifications.on_commit(SOURCES) as changes:
                    while True:
                        sources = await retry_forever(self._sources.aggregates)
                        self._update_strategies(sources)
                        for source in sources:
                            if source.waiting and source.id not in self._starting:
                                self._starting.add(source.id)
                                starters.start_soon(self._start_all_waiting, source.id)
                        await changes.wait(RECHECK_SECONDS)
        finally:
            self._user_code.cancel()
            self._strategies.clear()
            self._starting.clear()

    async def catch_up(self) -> None:
        """Start what is waiting, for a worker that is about to call itself idle."""
        for source in await retry_forever(self._sources.aggregates):
            with suppress(WakelineError):
                await self._work.start_waiting(source, self._actor)

    def _update_strategies(self, sources: Sequence[Source]) -> None:
        enabled = {(source.id, source.epoch): source for source in sources if source.is_enabled}
        for key in self._strategies.keys() - enabled.keys():
            self._strategies.pop(key).cancel()
        for key in enabled.keys() - self._strategies.keys():
            self._strategies[key] = self._user_code.start(self._ask_for_work(enabled[key]))

    async def _ask_for_work(self, source: Source) -> None:
        if self._factory.type_of(source) is None:
            return  # It is left to the processes that have its type installed.
        strategy = None
        delay = RetryDelay(EXTERNAL_BACKOFF)
        has_error = source.error is not None
        while True:
            try:
                strategy = strategy or self._strategy_of(source)
                if not hasattr(strategy, "next_work"):
                    return  # Its work is pushed to it, as a webhook's is.
                batch = await strategy.next_work()
                await self._store(source, batch)
                if isinstance(batch, PartialBatch):
                    raise batch.error
            except Exception as error:  # A type may be a user's own, and raise anything.
                has_error = True
                await self._set_error(source.id, f"{type(error).__name__}: {error}")
                if not getattr(strategy, "backs_off", False):
                    await delay.wait()
                continue
            if has_error:
                await self._set_error(source.id, None)
                has_error = False
            delay.reset()
            await checkpoint()  # A strategy that never waits must not starve the event loop.

    def _strategy_of(self, source: Source) -> Any:
        instance = self._factory.build(source)
        if hasattr(instance, "next_work") or not hasattr(instance, "fetch"):
            return instance
        if not inspect.iscoroutinefunction(instance.fetch):
            instance = ThreadedSource(instance.fetch, self._in_thread)
        definition = source.definition
        return PollingStrategy(instance, definition.poll_interval, timeout=definition.fetch_timeout)

    async def _store(self, source: Source, batch: Sequence[Work]) -> None:
        for part in batched(batch, WORK_PER_COMMIT):
            await retry_forever(partial(self._work.offer, source, part, self._actor, forever=True))

    async def _start_all_waiting(self, name: str) -> None:
        delay = RetryDelay(EXTERNAL_BACKOFF)
        while True:
            sources = await retry_forever(self._sources.aggregates)
            source = next((source for source in sources if source.id == name), None)
            try:
                has_started = source and await self._work.start_waiting(source, self._actor)
            except StoreError:
                await anyio.sleep(_ROOM_POLL_SECONDS)
                continue
            except WakelineError as error:
                await self._set_error(name, str(error))
                await delay.wait()
                continue
            except Exception as error:  # One source must not stop the worker.
                logger().error("cannot start a source's work", source=name, exc_info=error)
                await delay.wait()
                continue
            if delay.failures:
                delay.reset()
                await self._set_error(name, None)
            if not (source and source.waiting):
                self._starting.remove(name)
                return
            if not has_started:
                await anyio.sleep(_ROOM_POLL_SECONDS)

    async def _set_error(self, name: str, error: str | None) -> None:
        is_new = await retry_forever(self._work.set_error, name, error, self._actor)
        if is_new and error:
            logger().warning("a source failed", source=name, error=error)
