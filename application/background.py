"""Tasks that outlive the call that started them, but not their owner."""

import asyncio
import contextvars
from collections.abc import Coroutine
from typing import Any, TypeVar

import anyio

from .logs import logger

_T = TypeVar("_T")
_CLEAN_UP_SECONDS = 1


def start_task(work: Coroutine[Any, Any, _T]) -> "asyncio.Task[_T]":
    """Start a task that does not inherit the caller's context variables."""
    return asyncio.get_running_loop().create_task(work, context=contextvars.Context())


class BackgroundTasks:
    """A set of plain asyncio tasks. One's failure is logged, and ends no other.

    Prefer an anyio task group. This is for the three cases where one cannot serve:

    - The hot path. A task in a group costs about 18 µs, against 3 µs for a plain one.
    - A client's own work. A client need not be used in a `with` block, so nothing could hold a
      group open.
    - Users' code. A group would wait for ever for a body that ignores its cancellation.
    """

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, _T]) -> "asyncio.Task[_T]":
        """Start a task in this set."""
        task = start_task(work)
        self.adopt(task)
        return task

    def adopt(self, task: "asyncio.Task[Any]") -> None:
        """Take over a task that its caller will no longer wait for."""
        self._tasks.add(task)
        task.add_done_callback(self._on_done)

    async def drain(self, seconds: float | None = None) -> None:
        """Wait until no task is left, for at most `seconds`."""
        with anyio.move_on_after(seconds):
            while self._tasks:
                await asyncio.wait(self._tasks)

    def cancel(self) -> None:
        """Cancel all tasks."""
        for task in self._tasks:
            task.cancel()

    async def stop(self) -> None:
        """Cancel all tasks, and give them a moment to clean up."""
        self.cancel()
        with anyio.CancelScope(shield=True):
            await self.drain(_CLEAN_UP_SECONDS)

    def _on_done(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            logger().error("background work failed", exc_info=error)
