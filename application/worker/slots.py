"""Bounds how many bodies run at once, and shares that room fairly among runs."""

import asyncio
import time
from collections import deque

# How often a full worker takes a slot from a run, so that the queue has a turn. A run with several
# slots gives one up first. A run with one loses it only if no other run has done so.
_WIDE_RUN_YIELD_SECONDS = 0.01
_NARROW_RUN_YIELD_SECONDS = 0.25


class Slots:
    """A semaphore whose waiters are served in order.

    anyio's cannot take or release many at once without waiting, which each task's end does.
    """

    def __init__(self, size: int) -> None:
        self.free = size
        self._waiters: deque[asyncio.Future[None]] = deque()
        self._yielded_at = 0.0

    async def acquire(self) -> None:
        """Wait for one slot."""
        if self.take(1):
            return
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():  # The slot was handed over just before the cancellation.
                self.release(1)
            elif waiter in self._waiters:
                self._waiters.remove(waiter)
            raise

    def take(self, limit: int) -> int:
        """Take up to `limit` free slots without waiting, and return how many that was."""
        taken = min(limit, self.free)
        self.free -= taken
        return taken

    def release(self, count: int) -> None:
        """Give slots back."""
        while count and self._waiters:
            waiter = self._waiters.popleft()
            if not waiter.done():
                waiter.set_result(None)
                count -= 1
        self.free += count

    def may_keep(self, is_wide_run: bool) -> bool:
        """Return whether a slot may go straight on to its run's next task."""
        interval = _WIDE_RUN_YIELD_SECONDS if is_wide_run else _NARROW_RUN_YIELD_SECONDS
        if not self._waiters or time.monotonic() - self._yielded_at < interval:
            return True
        self._yielded_at = time.monotonic()
        return False
