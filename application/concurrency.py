"""Small combinations of anyio's task groups and cancel scopes."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import TypeVar

import anyio
from anyio.abc import TaskGroup

_T = TypeVar("_T")
_Item = TypeVar("_Item")


@asynccontextmanager
async def task_group() -> AsyncIterator[TaskGroup]:
    """Open a task group that raises its first error as it is, so that callers can catch it."""
    try:
        async with anyio.create_task_group() as group:
            yield group
    except BaseExceptionGroup as errors:
        raise _first_leaf(errors) from None


async def map_concurrently(
    call: Callable[[_Item], Awaitable[_T]], items: Iterable[_Item]
) -> list[_T]:
    """Call a function on all items at once, and return the results in order.

    The first error cancels the other calls, and is raised.
    """
    items = list(items)
    if len(items) == 1:
        return [await call(items[0])]
    results: dict[int, _T] = {}

    async def call_one(index: int) -> None:
        results[index] = await call(items[index])

    async with task_group() as group:
        for index in range(len(items)):
            group.start_soon(call_one, index)
    return [results[index] for index in range(len(items))]


async def race(*calls: Callable[[], Awaitable[object]]) -> None:
    """Run the calls concurrently until one returns, and cancel the others."""
    async with task_group() as group:

        async def run(call: Callable[[], Awaitable[object]]) -> None:
            await call()
            group.cancel_scope.cancel()

        for call in calls:
            group.start_soon(run, call)


@asynccontextmanager
async def running_alongside(call: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Run a call until the block has ended, even while a cancelled block is cleaning up."""
    scope = anyio.CancelScope(shield=True)

    async def run() -> None:
        with scope:
            await call()

    async with task_group() as group:
        group.start_soon(run)
        try:
            yield
        finally:
            scope.cancel()


def _first_leaf(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
