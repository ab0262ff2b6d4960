"""How far a worker has been asked to stop, and how long its running tasks have."""

import anyio

from ..logs import logger
from .dispatcher import Dispatcher


class Shutdown:
    """A stop gives tasks a grace period. A restart, which nobody waits for, fails none of them."""

    def __init__(self, grace: float, dispatcher: Dispatcher) -> None:
        self._grace = grace
        self._dispatcher = dispatcher
        self._stop_requested = anyio.Event()
        self._grace_revoked = anyio.Event()
        self.has_begun = anyio.Event()
        """Set once the worker is to take no more tasks."""

    @property
    def is_restart(self) -> bool:
        """Return whether the worker ends only so that its process can be replaced."""
        return self.has_begun.is_set() and not self._stop_requested.is_set()

    def stop(self) -> None:
        """Begin the grace period. A second call ends it."""
        if self._stop_requested.is_set():
            self._grace_revoked.set()
        self.stop_gracefully()

    def stop_gracefully(self) -> None:
        """Begin the grace period, unless it has begun."""
        self._stop_requested.set()
        self.has_begun.set()

    def restart(self) -> None:
        """Take no more tasks, so that the process can be replaced."""
        logger().warning("replacing this process once its tasks have ended")
        self.has_begun.set()

    async def wait_out_grace(self) -> None:
        """Return when the bodies that are still running are to be interrupted."""
        await self.has_begun.wait()
        self._dispatcher.ask_all_to_stop()
        if attempts := self._dispatcher.all_attempts():
            logger().info("letting running tasks finish", tasks=len(attempts))
        with anyio.move_on_after(self._grace):
            await self._stop_requested.wait()
        if self.is_restart:
            for attempt in self._dispatcher.all_attempts():
                if attempt.may_be_interrupted:
                    attempt.abandon()
        await self._stop_requested.wait()
        with anyio.move_on_after(self._grace):
            await self._grace_revoked.wait()
