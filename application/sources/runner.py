"""Keeps every enabled source going, and sees its work started. It knows no type of source.

Every process does all of this at once, with no leader: work that is found twice is stored once,
and a run that is started twice is one run.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ...domain.errors import StoreError, WakelineError
from ...domain.named_aggregates import Roster
from ...domain.sources import source as events
from ...domain.sources.definition import SOURCES, Work
from ...domain.sources.source import ENABLED, Source
from ...domain.values import escape_surrogates
from ..background import BackgroundTasks
from ..engine import Engine
from ..logs import logger
from ..reading import RECHECK
from ..retrying import EXTERNAL_BACKOFF, retry_forever
from .starting import start_waiting
from .strategies import PollingStrategy

_AT_ONCE = 100
_FULL_PAUSE = 0.2


class Runner:
    """Keeps one task for each source's strategy, and one for each source that has work waiting."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._sources = engine, engine.sources
        self._background = BackgroundTasks()
        self._strategies: dict[tuple[str, int], asyncio.Task[None]] = {}
        self._starters: dict[str, asyncio.Task[None]] = {}

    async def keep(self) -> None:
        """Follow the sources until cancelled. That, or a disable, ends any wait at once."""
        try:
            with self._engine.store.notifications.on_commit(SOURCES) as bell:
                while True:
                    self._align(await retry_forever(self._sources.all))
                    await bell.wait(RECHECK)
        finally:
            self._background.cancel()

    async def catch_up(self) -> None:
        """Start what is waiting, for a worker that is about to call itself idle."""
        for source in await retry_forever(self._sources.all):
            with suppress(WakelineError):
                await start_waiting(self._engine, source)

    def _align(self, sources: Sequence[Source]) -> None:
        wanted = {(one.id, one.epoch): one for one in sources if one.status == ENABLED}
        for key in self._strategies.keys() - wanted.keys():
            self._strategies.pop(key).cancel()
        for key in wanted.keys() - self._strategies.keys():
            self._strategies[key] = self._background.start(self._seek(wanted[key]))
        for source in sources:
            starter = self._starters.get(source.id)
            if len(source.waiting) and (starter is None or starter.done()):
                self._starters[source.id] = self._background.start(self._start_all(source.id))

    async def _seek(self, source: Source) -> None:
        """Ask a source's strategy for work, for ever."""
        if source.definition.trigger["type"] not in self._engine.source_kit.types():
            return  # It is left to the processes that have its package.
        strategy, failures, had_error = None, 0, source.error is not None
        while True:
            try:
                strategy = strategy or self._strategy(source)
                if not hasattr(strategy, "next_work"):
                    return
                await self._store(source, await strategy.next_work())
            except Exception as error:  # It is anybody's code, and must delay no other source.
                failures, had_error = failures + 1, True
                await self._note(source.id, f"{type(error).__name__}: {error}")
                if not getattr(strategy, "backs_off", False):
                    await asyncio.sleep(EXTERNAL_BACKOFF.delay(failures))
                continue
            if had_error:
                await self._note(source.id, None)
            failures, had_error = 0, False
            await asyncio.sleep(0)

    def _strategy(self, source: Source) -> Any:
        made = self._sources.build(source)
        is_polled = hasattr(made, "fetch") and not hasattr(made, "next_work")
        return PollingStrategy(made, source.definition.poll_interval) if is_polled else made

    async def _store(self, source: Source, batch: Sequence[Work]) -> None:
        for start in range(0, len(batch), _AT_ONCE):
            await retry_forever(
                partial(self._sources.offer, source, batch[start : start + _AT_ONCE], True)
            )

    async def _start_all(self, name: str) -> None:
        failures = 0
        while True:
            source = next(one for one in await retry_forever(self._sources.all) if one.id == name)
            try:
                pause = 0 if await start_waiting(self._engine, source) else _FULL_PAUSE
                if failures:
                    failures = 0
                    await self._note(name, None)
                if not len(source.waiting):
                    return
            except StoreError:
                pause = _FULL_PAUSE
            except WakelineError as error:
                await self._note(name, str(error))
                pause = EXTERNAL_BACKOFF.delay(failures := failures + 1)
            await asyncio.sleep(pause)

    async def _note(self, name: str, error: str | None) -> None:
        error = error and escape_surrogates(error[:1000])

        def intent(roster: Roster[Source]) -> bool:
            is_news = (source := roster[name]).error != error
            if is_news:
                roster.record(
                    source, events.SourceFailed if error else events.SourceRecovered, error=error
                )
            return is_news

        if await retry_forever(partial(self._sources.decide, intent)) and error:
            logger().warning("a source failed", source=name, error=error)
