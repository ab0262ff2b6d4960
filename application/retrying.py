"""Retries calls that fail, with a backoff between the tries."""

import math
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, TypeVarTuple

import anyio

from ..domain.backoff import Backoff
from ..domain.errors import HistoryError, MissingHistoryError, StoreError, StoreUnavailableError
from .logs import logger

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")

COMMAND_RETRY_SECONDS = 3.0
"""How long a user's command is retried: enough for a reconnect, and still prompt."""

STORE_BACKOFF = Backoff("exponential", first=0.01, longest=1.0, jitter=1.0)
"""For the store. The jitter keeps workers from all coming back at once."""

EXTERNAL_BACKOFF = Backoff("linear", first=2.0, longest=30.0)
"""For users' code and outside services."""

_WARNING_INTERVAL = 10.0


class RetryDelay:
    """Counts failures in a row, and sleeps for as long as a backoff says."""

    # Shared by all instances, because one outage fails every loop of a worker.
    _warned_at = -math.inf

    def __init__(self, backoff: Backoff = STORE_BACKOFF) -> None:
        self._backoff = backoff
        self.failures = 0

    async def wait(self, outage: StoreError | None = None) -> None:
        """Count a failure, and sleep. An `outage` is logged, at most once in a while."""
        if outage:
            self._warn(outage)
        self.failures += 1
        await anyio.sleep(self._backoff.delay(self.failures, random.random()))

    def reset(self) -> None:
        """Note a success, so that the next wait is the shortest again."""
        self.failures = 0

    @classmethod
    def _warn(cls, outage: StoreError) -> None:
        if time.monotonic() - cls._warned_at >= _WARNING_INTERVAL:
            cls._warned_at = time.monotonic()
            logger().warning("waiting for the store", cause=str(outage))


async def retry_for(
    seconds: float, call: Callable[[*_Arguments], Awaitable[_T]], *arguments: *_Arguments
) -> _T:
    """Return what a call gives, retrying it for `seconds` while the store is unavailable.

    The time counts from the first failure, which may be a long wait on a dead connection.
    """
    deadline = math.inf
    delay = RetryDelay()
    while True:
        try:
            return await call(*arguments)
        except StoreUnavailableError:
            if time.monotonic() >= deadline:
                raise
            deadline = min(deadline, time.monotonic() + seconds)
        await delay.wait()


async def retry_forever(
    call: Callable[[*_Arguments], Awaitable[_T]], *arguments: *_Arguments
) -> _T:
    """Return what a call gives, retrying it after any error of the store.

    Even a store that is set up wrongly is retried, because an operator may fix it. That cannot
    give this process a history database.
    """
    delay = RetryDelay()
    while True:
        try:
            return await call(*arguments)
        except MissingHistoryError:
            raise
        except StoreError as error:
            await delay.wait(error)


async def retry_while_damaged(call: Callable[[], Awaitable[None]]) -> None:
    """Run one of a worker's loops, and begin it again for as long as its stream is damaged."""
    delay = RetryDelay(EXTERNAL_BACKOFF)
    while True:
        with damage_logged():
            return await call()
        await delay.wait()


@contextmanager
def damage_logged() -> Iterator[None]:
    """Log a damaged stream and leave the block, so that a worker's other work goes on."""
    try:
        yield
    except HistoryError as error:
        logger().error("cannot use a damaged stream", cause=str(error))
