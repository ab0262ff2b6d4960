"""The indexes by which publications and the tasks that wait for them find each other."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ...projections.updates import IndexEntry, OutboxMessage


class Waiter(NamedTuple):
    """One attempt of a task that waits for an event."""

    digest: str
    run: str
    started_position: int
    task: str


class StreamIndex(Protocol):
    """Finds the events of a keyed stream by digest. Commits add the entries, and expire them."""

    async def find(self, stream: str, after: IndexEntry, limit: int) -> list[IndexEntry]:
        """Return the entries of one digest that follow an entry's time and position, in order."""

    async def add(self, stream: str, entries: Sequence[IndexEntry]) -> None:
        """Add entries without a commit, as a rebuild does."""


class Waiters(Protocol):
    """Holds the waits for each event, in the partition of that event's stream."""

    async def add(self, stream: str, waiter: Waiter, reminder: OutboxMessage) -> None:
        """Add a wait, and with it a message to the outbox of its partition."""

    async def remove(self, stream: str, waiter: Waiter) -> None:
        """Remove a wait, if it is there."""

    async def of_later_runs(self, stream: str, digest: str, run: str, limit: int) -> list[Waiter]:
        """Return the waits for a digest whose runs' ids follow `run`, by run and then by age."""

    async def of_same_run(self, stream: str, after: Waiter, limit: int) -> list[Waiter]:
        """Return the younger waits that have the digest and the run of one."""
