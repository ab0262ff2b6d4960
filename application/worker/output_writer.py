"""Stores one attempt's output as it comes. Losing it must never cost the attempt anything."""

import asyncio

from ...domain.errors import StoreError, StoreUnavailableError
from ...projections.output import AttemptKey
from ...projections.output_buffer import Entry, OutputBuffer
from ..background import start_task
from ..logs import logger
from ..ports.output import Outputs
from ..retrying import COMMAND_RETRY_SECONDS, RetryDelay


class OutputWriter:
    """Has one write on its way at a time. What a write fails to store goes with the next."""

    def __init__(self, outputs: Outputs, run: str, key: AttemptKey) -> None:
        self._outputs = outputs
        self._run = run
        self._buffer = OutputBuffer(key)
        self._storing: asyncio.Task[None] | None = None
        self._has_warned = False

    def add(self, entries: list[Entry]) -> None:
        """Store a batch, without waiting."""
        self._buffer.add(entries)
        if self._storing is None or self._storing.done():
            self._storing = start_task(self._store_all())

    async def finish(self) -> None:
        """Wait a moment for the rest, so that whoever sees the attempt's end has all it said."""
        if self._storing and not self._storing.done():
            try:
                await asyncio.wait([self._storing], timeout=COMMAND_RETRY_SECONDS)
            finally:
                self._storing.cancel()

    async def _store_all(self) -> None:
        delay = RetryDelay()
        while (changes := self._buffer.changes()).fields:
            try:
                await self._outputs.store(self._run, *changes)
            except StoreUnavailableError:
                await delay.wait()
            except StoreError as error:
                if not self._has_warned:
                    self._has_warned = True
                    logger().warning(
                        "a task's output was not kept", run=self._run, cause=str(error)
                    )
                return
            else:
                self._buffer.note_stored(changes)
