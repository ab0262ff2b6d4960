"""Renews a worker's lease from a thread and a connection of its own.

A body that blocks the worker's event loop therefore keeps its lease.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial

import anyio

from ...domain.errors import StoreError
from ..concurrency import task_group
from ..logs import logger
from ..ports.leases import Leases, Member, WorkerInfo
from ..retrying import STORE_BACKOFF, RetryDelay

_BEATS_PER_LEASE = 5
# A longer gap between beats means that the store was away, or that this process was frozen.
_MAX_MISSED_BEATS = 3

OnLapse = Callable[[int, WorkerInfo], None]
"""Is given a partition, and a worker whose lease there has lapsed."""

InThread = Callable[[Callable[[], None]], Awaitable[None]]
"""Starts a call in a thread that is free at once, whatever the bodies are doing."""


class _Stop:
    """A signal from one thread to the event loop of another. It uses no lock, for gevent's sake."""

    def __init__(self) -> None:
        self._is_set = False
        self._wake: Callable[[], object] = lambda: None

    def set(self) -> None:
        self._is_set = True
        with suppress(RuntimeError):  # The other loop has seen the flag, and has closed.
            self._wake()

    async def wait(self) -> None:
        woken = asyncio.Event()
        self._wake = partial(asyncio.get_running_loop().call_soon_threadsafe, woken.set)
        if not self._is_set:
            await woken.wait()


class Heartbeat:
    """Renews the lease in every partition, and reports the leases of others that have lapsed."""

    def __init__(
        self, connect: Callable[[], AbstractAsyncContextManager[Leases]], in_thread: InThread
    ) -> None:
        self._connect = connect
        self._in_thread = in_thread

    @asynccontextmanager
    async def beating(
        self, partitions: range, describe: Callable[[], Member], on_lapse: OnLapse
    ) -> AsyncIterator[None]:
        """Beat for the length of a block. `on_lapse` is called on the caller's event loop."""
        loop = asyncio.get_running_loop()

        def report(partition: int, worker: WorkerInfo) -> None:
            # anyio's `from_thread` would wait for the worker's loop, which a body may be blocking.
            with suppress(RuntimeError):  # That loop has closed.
                loop.call_soon_threadsafe(on_lapse, partition, worker)

        stop = _Stop()
        beat = partial(self._beat_everywhere, partitions, describe, report, stop)
        thread = self._in_thread(lambda: asyncio.run(beat()))
        try:
            yield
        finally:
            stop.set()
            # The thread must have ended, or a renewal could come after the lease is given up.
            with anyio.CancelScope(shield=True):
                await thread

    async def _beat_everywhere(
        self, partitions: range, describe: Callable[[], Member], report: OnLapse, stop: _Stop
    ) -> None:
        async with self._connect() as leases, task_group() as group:
            for partition in partitions:
                group.start_soon(_beat, leases, partition, describe, report)
            await stop.wait()
            group.cancel_scope.cancel()


async def _beat(
    leases: Leases, partition: int, describe: Callable[[], Member], report: OnLapse
) -> None:
    interval = describe().info.lease / _BEATS_PER_LEASE
    delay = RetryDelay(replace(STORE_BACKOFF, longest=min(interval, STORE_BACKOFF.longest)))
    last_beat = in_contact_since = time.monotonic()
    while True:
        try:
            member = describe()
            lapsed = await leases.renew(partition, member)
        except Exception as error:  # If the beats ended, others would fail this worker's tasks.
            if not isinstance(error, StoreError):
                logger().error("cannot renew the lease", exc_info=error)
            last_beat = -math.inf
            await delay.wait()
            continue
        delay.reset()
        now = time.monotonic()
        if now - last_beat > _MAX_MISSED_BEATS * interval:
            in_contact_since = now
        last_beat = now
        for worker in lapsed:
            # After an outage every lease has lapsed. Its holder gets a whole lease to come back.
            if now - in_contact_since >= worker.lease:
                report(partition, worker)
        if describe() == member:  # Or else this beat may have overwritten a newer description.
            await anyio.sleep(interval)
