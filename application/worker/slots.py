"""Bounds how many bodies run at once, and shares that room fairly among runs."""

import asyncio
import time
from collections.abc import Callable

# How often a full worker takes a slot from a run, so that the queue has a turn. A run with several
# slots gives one up first. A run with one loses it only if no other run has done so.
_WIDE_RUN_YIELD_SECONDS = 0.01
_NARROW_RUN_YIELD_SECONDS = 0.25


class Slots:
    """A semaphore whose waiters are served by their priority, and then in order.

    anyio's cannot take or release many at once without waiting, which each task's end does.
    """

    def __init__(self, size: int) -> None:
        self.free = size
        self._waiters: dict[asyncio.Future[None], Callable[[], int]] = {}
        """Each with a function for its priority, which may change while it waits."""
        self._yielded_at = 0.0

    async def acquire(self, priority: Callable[[], int] = lambda: 0) -> None:
        """Wait for one slot."""
        if self.take(1):
            return
        waiter = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = priority
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():  # The slot was handed over just before the cancellation.
                self.release(1)
            else:
                self._waiters.pop(waiter, None)
            raise

    def take(self, limit: int) -> int:
        """Take up to `limit` free slots without waiting, and return how many that was."""
        taken = min(limit, self.free)
        self.free -= taken
        return taken

    def release(self, count: int) -> None:
        """Give slots back."""
        while count and self._waiters:
            waiter = max(self._waiters, key=lambda waiter: self._waiters[waiter]())
            del self._waiters[waiter]
            if not waiter.done():
                waiter.set_result(None)
                count -= 1
        self.free += count

    def may_keep(self, is_wide_run: bool, priority: int) -> bool:
        """Return whether a slot may go straight on to its run's next task."""
        if not self._waiters:
            return True
        if any(waiting() > priority for waiting in self._waiters.values()):
            return False
        interval = _WIDE_RUN_YIELD_SECONDS if is_wide_run else _NARROW_RUN_YIELD_SECONDS
        if time.monotonic() - self._yielded_at < interval:
            return True
        self._yielded_at = time.monotonic()
        return False
