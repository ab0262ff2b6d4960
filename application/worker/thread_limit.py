"""Bounds the threads that have outlived their attempts. Only the end of a process can end them."""

from collections.abc import Callable

from ..logs import logger

_THREADS_PER_SLOT = 4


class ThreadLimit:
    """Logs an error once each time that the limit is reached."""

    def __init__(self, concurrency: int, count_abandoned_threads: Callable[[], int]) -> None:
        self._limit = _THREADS_PER_SLOT * concurrency
        self._count_abandoned_threads = count_abandoned_threads
        self._was_reached = False

    def is_newly_reached(self) -> bool:
        """Count the threads, and return whether there are now too many, and were not before."""
        threads = self._count_abandoned_threads()
        is_new = threads >= self._limit and not self._was_reached
        self._was_reached = threads >= self._limit
        if is_new:
            logger().error(
                "too many threads have outlived their attempts",
                threads=threads,
                cure='let the bodies watch ctx.stopping, or give them "isolate: process"',
            )
        return is_new
