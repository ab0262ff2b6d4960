"""How the engine waits out a store that is away."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ..domain.errors import StoreError, StoreUnavailableError
from .logs import logger

_T = TypeVar("_T")

BRIEFLY = 3.0
"""The seconds for which a one-off command tries: enough for a reconnect, and still prompt."""

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_COMPLAINT_INTERVAL = 10.0
_LONGEST_BACKOFF = 30


def backoff(failures: int) -> float:
    """Return the seconds to add to a wait, after so many failures of something outside."""
    return min(2 * failures, _LONGEST_BACKOFF)


class Backoff:
    """Pauses that double, with jitter so that workers do not all come back at once."""

    _complained = -_COMPLAINT_INTERVAL  # Shared: one outage fails every loop of a worker.

    def __init__(self, longest: float = _LONGEST_PAUSE) -> None:
        self._pause = _FIRST_PAUSE
        self._longest = min(longest, _LONGEST_PAUSE)

    async def pause(self, complaint: StoreError | None = None) -> None:
        """Wait before the next try, and log the complaint if there has been none for a while."""
        if complaint and time.monotonic() - Backoff._complained >= _COMPLAINT_INTERVAL:
            Backoff._complained = time.monotonic()
            logger().warning("waiting for the store", cause=str(complaint))
        await asyncio.sleep(self._pause * random.uniform(0.5, 1))
        self._pause = min(self._pause * 2, self._longest)


async def briefly(call: Callable[[], Awaitable[_T]]) -> _T:
    """Repeat a call for a few seconds while the store is unavailable."""
    deadline, pauses = time.monotonic() + BRIEFLY, Backoff()
    while True:
        try:
            return await call()
        except StoreUnavailableError:
            if time.monotonic() >= deadline:
                raise
        await pauses.pause()


async def patiently(call: Callable[[], Awaitable[_T]]) -> _T:
    """Repeat a call for as long as the store fails it. Somebody may mend even a bad set-up."""
    pauses = Backoff()
    while True:
        try:
            return await call()
        except StoreError as error:
            await pauses.pause(error)
