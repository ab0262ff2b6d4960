"""Bounds the threads that have outlived their attempts. Only the end of a process can end them."""

from collections.abc import Callable

from ..logs import logger

THREADS_PER_SLOT = 4


class ThreadLimit:
    """Acts once each time that the limit is reached."""

    def __init__(self, concurrency: int, count_abandoned_threads: Callable[[], int]) -> None:
        self._limit = THREADS_PER_SLOT * concurrency
        self._count_abandoned_threads = count_abandoned_threads
        self._was_reached = False
        self.replace_process: Callable[[], object] | None = None
        """Set by a command whose process is its own. It stops the worker, and starts afresh."""

    def check(self) -> None:
        """Count the threads, and act if there are too many."""
        threads = self._count_abandoned_threads()
        is_reached = threads >= self._limit
        if is_reached and not self._was_reached:
            logger().error(
                "too many threads have outlived their attempts",
                threads=threads,
                action="replacing this process" if self.replace_process else "none",
                cure='let the bodies watch ctx.stopping, or give them "isolate: process"',
            )
            if self.replace_process:
                self.replace_process()
        self._was_reached = is_reached
