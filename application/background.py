"""Tasks that outlive the call that began them, but not their owner."""

import asyncio
import contextvars
from collections.abc import Coroutine
from typing import Any, TypeVar

from .logs import logger

_T = TypeVar("_T")


class BackgroundTasks:
    """A set of tasks. Unlike in a task group, one's failure is logged and ends no other."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, work: Coroutine[Any, Any, _T]) -> "asyncio.Task[_T]":
        """Begin a task, free of the context variables of whoever happened to cause it."""
        task = asyncio.get_running_loop().create_task(work, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task: "asyncio.Task[Any]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            logger().error("background work failed", exc_info=error)

    async def drain(self, seconds: float | None = None) -> None:
        """Wait until no task is left, or for so many seconds."""
        loop = asyncio.get_running_loop()
        deadline = None if seconds is None else loop.time() + seconds
        while self._tasks and (deadline is None or loop.time() < deadline):
            left = None if deadline is None else deadline - loop.time()
            await asyncio.wait(self._tasks, timeout=left)

    def cancel(self) -> None:
        """Cancel all tasks."""
        for task in self._tasks:
            task.cancel()

    async def stop(self) -> None:
        """Cancel all tasks, and give them a moment to clean up."""
        self.cancel()
        await self.drain(1)
