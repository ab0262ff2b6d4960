"""Bounds how many bodies run at once, and shares that room fairly."""

import asyncio
import time
from collections import deque

# How often a full worker breaks up a run's hold on a slot, to let the queue have a turn. A run
# with many slots gives one up first; a run with one loses it only if no other has done so.
_WIDE_INTERVAL, _NARROW_INTERVAL = 0.01, 0.25


class Slots:
    """A counter of free slots whose waiters are served in order."""

    def __init__(self, size: int) -> None:
        self.free = size
        self._waiters: deque[asyncio.Future[None]] = deque()
        self._shared_at = 0.0

    async def acquire(self) -> None:
        """Wait for one slot."""
        if self.take(1):
            return
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():
                self.release(1)
            elif waiter in self._waiters:
                self._waiters.remove(waiter)
            raise

    def take(self, most: int) -> int:
        """Take up to so many free slots, and return how many that was."""
        taken = min(most, self.free)
        self.free -= taken
        return taken

    def release(self, count: int) -> None:
        """Give slots back."""
        while count and self._waiters:
            if not (waiter := self._waiters.popleft()).done():
                waiter.set_result(None)
                count -= 1
        self.free += count

    def may_keep(self, wide: bool) -> bool:
        """Tell whether a slot may go straight on to its run's next task."""
        interval = _WIDE_INTERVAL if wide else _NARROW_INTERVAL
        if not self._waiters or time.monotonic() - self._shared_at < interval:
            return True
        self._shared_at = time.monotonic()
        return False
