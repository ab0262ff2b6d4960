"""Notifications, which save polling. They can be lost, so only promptness may depend on them."""

from contextlib import AbstractContextManager
from typing import Protocol

RECHECK_SECONDS = 2.0
"""How long to wait for a notification before checking anyway, in case it was lost."""


class Subscription(Protocol):
    """Collects the notifications of one channel."""

    async def wait(self, seconds: float) -> list[str]:
        """Return the messages that have come since the last call, waiting up to `seconds` for one.

        An empty message means that the subscription has just begun, so earlier ones were missed.
        """


class Notifications(Protocol):
    """Subscribes for the length of a `with` block."""

    def on_commit(self, run: str) -> AbstractContextManager[Subscription]:
        """Notify of each commit to a stream."""

    def on_end(self, run: str) -> AbstractContextManager[Subscription]:
        """Notify when a run ends. The message is an `EndNotice`, or is empty."""

    def on_timer(self, partition: int) -> AbstractContextManager[Subscription]:
        """Notify when a timer is set. The message is its time, in seconds since the epoch."""

    def on_fleet_change(self) -> AbstractContextManager[Subscription]:
        """Notify when a process comes, goes, or publishes other details."""

    def on_parked(self, partition: int) -> AbstractContextManager[Subscription]:
        """Notify when a queue entry is parked. The message is the name of its queue."""

    def on_priority(self, partition: int) -> AbstractContextManager[Subscription]:
        """Notify of an entry that may outrank those which wait, as `PRIORITY QUEUE`."""

    def on_interrupt(self, partition: int) -> AbstractContextManager[Subscription]:
        """Notify when running bodies must be interrupted. The message is their run's id."""
