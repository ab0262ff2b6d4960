"""Takes a call from wherever a durable function makes it to its execution, and back."""

import asyncio
import sys
import time
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ...application.durable.calls import Call, Place, Unloaded
from ...application.durable.execution import Execution
from ...domain.runs.journal import OutcomeEntry
from ..threads import wait_for_loop

_T = TypeVar("_T")

# Code that swallows `Unloaded` and tries again must not take a whole core.
_PAUSE_AFTER_UNLOADING_SECONDS = 0.001


class Request(NamedTuple):
    """A call, with what makes a value or an exception of its outcome."""

    execution: Execution
    call: Call
    read: Callable[[OutcomeEntry], Any]

    def send(self, is_sync_step: bool = False) -> Coroutine[Any, Any, Any]:
        """Return a coroutine that makes the call."""
        coroutine = self._send()
        if running_loop() is self.execution.loop:
            self.execution.unawaited.add(self.call, coroutine, is_sync_step)
        return coroutine

    async def _send(self) -> Any:
        execution = self.execution
        if asyncio.get_running_loop() is not execution.loop:
            sent = asyncio.run_coroutine_threadsafe(self._outcome(True), execution.loop.outer)
            return self.read(await asyncio.wrap_future(sent))
        if execution.ending:
            await asyncio.sleep(0)  # It lets a cancellation in.
        return self.read(await self._outcome(is_from_thread=False))

    def send_blocking(self) -> Any:
        """Make the call from a thread."""
        if self.execution.ending:
            time.sleep(_PAUSE_AFTER_UNLOADING_SECONDS)
            raise Unloaded
        return self.read(wait_for_loop(self.execution.loop.outer, partial(self._outcome, True)))

    async def _outcome(self, is_from_thread: bool) -> OutcomeEntry:
        try:
            return await self.execution.request(self.call, is_from_thread)
        except asyncio.CancelledError:
            self.execution.cancel(self.call)
            raise


def in_workers_thread(execution: Execution, function: Callable[[], _T]) -> _T:
    """Call a method of an execution, from any thread."""
    if is_in_workers_thread(execution):
        return function()

    async def call() -> _T:
        return function()

    return wait_for_loop(execution.loop.outer, call)


def is_in_workers_thread(execution: Execution) -> bool:
    """Return whether the caller must not block."""
    return running_loop() in (execution.loop, execution.loop.outer)


def running_loop() -> asyncio.AbstractEventLoop | None:
    """Return the event loop that runs in this thread, if one does."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def calling_place() -> Place:
    """Return the line that called into wakeline."""
    frame = sys._getframe(1)  # noqa: SLF001  # `inspect` is much slower.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("wakeline."):
        frame = frame.f_back
    return Place(frame.f_code.co_filename, frame.f_lineno)
