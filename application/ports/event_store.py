"""The streams of events."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

from ...domain.definitions.plan import Plan
from ...domain.events import StoredEvent
from ...projections.updates import ProjectionUpdates

EventRange = tuple[str, int, int]
"""A stream's id, and the first and last position of some of its events."""


@dataclass(slots=True)
class Commit:
    """Events to append after an expected position and hash, with their projection updates.

    A commit with no events only checks the head, and so fetches any events that were missed.
    """

    run: str
    """The id of the stream."""
    position: int
    head: str
    events: Sequence[StoredEvent] = ()
    plan: Plan | None = None
    updates: ProjectionUpdates | None = None
    turn: float = 0
    """On a conflict, reserve the stream's next append for this process for so many seconds."""
    is_restore: bool = False
    """Whether `updates` is all of the stream's derived data, as in a rebuild or an import."""


class CommitStatus(Enum):
    """What became of a commit. Only `STORED` stores anything."""

    STORED = "stored"
    BEHIND = "behind"
    """The stream has newer events, and the result holds all of them."""
    WAIT = "wait"
    """More events were missed than one result holds, or it is another writer's turn."""
    DIVERGED = "diverged"
    """The expected event is not in the stream, as after a fail-over."""
    ARCHIVED = "archived"


class CommitResult(NamedTuple):
    """The store's reply to one commit."""

    status: CommitStatus
    missed: Sequence[StoredEvent] = ()


class EventStore(Protocol):
    """Appends to streams, and reads them."""

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        """Store each commit atomically and durably. A commit that is sent twice is stored once."""

    async def read(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        """Return a page of a stream's events after a position, and whether more may follow."""

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Return the events of each range. All the streams must be in one partition."""

    async def last(self, run: str) -> StoredEvent | None:
        """Return a stream's latest event."""
