"""Keeps the sets in which asyncio holds tasks from making a replay differ.

A set's order follows its members' addresses, which are new in each execution. `asyncio.wait`
returns such sets, and `as_completed` begins its coroutines from one. Branches that begin with the
same call, such as `ctx.uuid()`, could then get each other's outcomes.
"""

import asyncio
from collections.abc import Collection
from types import FrameType
from typing import Any

_FRAMES_WITHIN_ASYNCIO = 4
# The function that holds the caller's awaitables, and its name for them, before and since 3.13.
_HOLDERS = {"as_completed": "fs", "_AsCompletedIterator.__init__": "aws"}


class NumberedTask(asyncio.Task[Any]):
    """A task whose place in a set depends only on how many were created before it."""

    def __init__(self, number: int, coroutine: Any, **options: Any) -> None:
        self._number = number
        super().__init__(coroutine, **options)

    def __hash__(self) -> int:
        return self._number


def given_to_as_completed(frame: FrameType | None) -> list[Any]:
    """If a frame is within `as_completed`, return its coroutines in the order of its argument."""
    for _ in range(_FRAMES_WITHIN_ASYNCIO):
        if frame is None or frame.f_globals.get("__name__") != "asyncio.tasks":
            break
        if name := _HOLDERS.get(frame.f_code.co_qualname):
            given = frame.f_locals.get(name)
            awaitables = given if isinstance(given, Collection) else ()
            return [one for one in dict.fromkeys(awaitables) if asyncio.iscoroutine(one)]
        frame = frame.f_back
    return []
