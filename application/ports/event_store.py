"""The streams of events."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from operator import attrgetter
from typing import NamedTuple, Protocol

from ...domain.definitions.plan import Plan
from ...domain.errors import WakelineError
from ...domain.events import StoredEvent
from ...projections.updates import ProjectionUpdates

EventRange = tuple[str, int, int]
"""A stream's id, and the first and last position of some of its events."""

# No call may keep the server from its other clients for long. A size counts events and updates.
MAX_COMMIT_BYTES = 4 * 1024 * 1024
MAX_CALL_SIZE = 2500
MAX_CALL_STREAMS = 256

_DATA_OF = attrgetter("data")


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
    is_urgent: bool = False
    """Whether it takes its turn from any other writer, and however far behind it is."""
    announced_from: int | None = None
    """The first position that the feed is to point to, if not that of the first of `events`."""
    successor: "Commit | None" = None
    """The first commit of a run in the same partition, which is stored as part of this one."""
    earlier_size: int = 0
    """Roughly how many bytes the stream has before `events`, if that is known."""
    size: int = field(init=False)
    data_size: int = field(init=False)
    is_large: bool = field(init=False)
    """Whether the store needs several calls for it. It is still stored whole or not at all."""

    def __post_init__(self) -> None:
        self.size = len(self.events)
        self.data_size = sum(map(len, map(_DATA_OF, self.events)))
        if updates := self.updates:
            self.size += len(updates.timers) + len(updates.outbox) + len(updates.watches)
        # One event cannot be divided, however large it is.
        is_bulky = self.data_size > 2 * MAX_COMMIT_BYTES and len(self.events) > 1
        self.is_large = self.size > MAX_CALL_SIZE or is_bulky


class CommitStatus(Enum):
    """What became of a commit. Only `STORED` stores anything."""

    STORED = "stored"
    BEHIND = "behind"
    """The stream has newer events, and the result holds all of them."""
    WAIT = "wait"
    """More events were missed than one result holds, or it is another writer's turn."""
    DIVERGED = "diverged"
    """The expected event is not in the stream, as after a fail-over."""
    IN_PIECES = "in_pieces"
    """Another commit to the stream is large, and only partly stored."""
    ARCHIVED = "archived"
    """The stream has left Redis, and has a tombstone."""
    MOVED = "moved"
    """The commit's place may have left Redis. Only the history database knows if it is stored."""
    PAUSED = "paused"
    """The commit would begin work of a workflow that is paused."""
    REFUSED = "refused"
    """The store is full, or a key that only this commit needs is damaged."""


class CommitResult(NamedTuple):
    """The store's reply to one commit."""

    status: CommitStatus
    missed: Sequence[StoredEvent] = ()
    error: WakelineError | None = None
    """Why it was refused."""


class EventStore(Protocol):
    """Appends to streams, and reads them."""

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[CommitResult]:
        """Store each commit atomically and durably. A commit that is sent twice is stored once."""

    async def wait_for_commit(self, run: str) -> None:
        """Return once no commit to a stream is partly stored, even if its writer has died."""

    async def read(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        """Return a page of a stream's events after a position, and whether more may follow."""

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Return the events of each range, or none if it is damaged. All are in one partition."""

    async def read_small_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Do the same more cheaply, for ranges that are known to fit in memory."""

    async def last(self, run: str) -> StoredEvent | None:
        """Return a stream's latest event."""

    async def latest_snapshot(self, stream: str) -> int:
        """Return the position of a stream's latest snapshot, or 0 if none is known."""
