"""Keeps a worker's lease from a thread and a connection of its own.

A body that blocks the event loop therefore keeps its lease.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from ...domain.errors import StoreError
from ..ports.leases import WorkerInfo
from ..ports.store import Store
from ..retrying import RetryDelay

BEATS_PER_LEASE = 5


class Heartbeat:
    """Renews the lease in every partition, and reports the leases of others that have lapsed."""

    def __init__(
        self, store: Store, worker: Callable[[], WorkerInfo], lapsed: Callable[[int, str], None]
    ) -> None:
        self._store = store.twin()
        self._worker = worker
        self._lapsed = lapsed
        self._home = asyncio.get_running_loop()
        self._stop: Future[None] = Future()
        self._stopped: Future[None] = Future()

    def start(self) -> None:
        """Begin to beat."""
        threading.Thread(target=self._run, name="wakeline heartbeat", daemon=True).start()

    async def stop(self) -> None:
        """Stop beating, so that no renewal can come after the lease is given up."""
        self._stop.set_result(None)
        await asyncio.wrap_future(self._stopped)

    def _run(self) -> None:
        try:
            asyncio.run(self._beat_until_stopped())
        finally:
            if not self._stopped.cancelled():
                self._stopped.set_result(None)

    async def _beat_until_stopped(self) -> None:
        beats = [asyncio.create_task(self._beat(at)) for at in range(self._store.partitions)]
        await asyncio.wrap_future(self._stop)
        for beat in beats:
            beat.cancel()
        await asyncio.wait(beats)
        await self._store.close()

    async def _beat(self, partition: int) -> None:
        interval = self._worker().lease / BEATS_PER_LEASE
        since = last = time.monotonic()
        backoff = RetryDelay()
        while True:
            try:
                lapsed = await self._store.leases.renew(partition, self._worker())
            except StoreError:
                last = 0
                await backoff.wait()
                continue
            now = time.monotonic()
            if now - last > 3 * interval:  # The store was away, or this process was frozen.
                since = now
            last, backoff = now, RetryDelay()
            # After an outage every lease has lapsed. Its holder gets as long again to come back.
            for worker, lease in lapsed.items():
                if now - since >= lease:
                    with suppress(RuntimeError):  # The worker's loop has closed.
                        self._home.call_soon_threadsafe(self._lapsed, partition, worker)
            await asyncio.sleep(interval)
