"""The changes to derived data that are stored atomically with a stream's new events.

They cover the queues, leases, timers, outbox and index. All of them follow from the stream's
state, which is why `rebuild` can make them again. `run_updates.py` and `stream_updates.py` do that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

from ..domain.statuses import RunStatus
from .run_state import RunSummary

MessageKind = Literal[
    "wake",
    "child",
    "parent",
    "start",
    "watch",
    "claim",
    "admit",
    "refill",
    "join",
    "place",
    "listen",
    "unlisten",
    "publication",
    "effects",
    "timer",
]

_LIMIT_KINDS = ("claim", "admit", "refill")
_KINDS_FROM_SUBJECT = ("place", "unlisten", "publication", "effects", "timer")


class OutboxMessage(NamedTuple):
    """Something to do for a run, later or in another stream. It is stored as a list, in order.

    A message holds no data. Its handler works out what to do from the runs as they stand, so it
    may be delivered late, twice or out of order.

    | kind | What its delivery does |
    |---|---|
    | `wake` | fires the timer of `task`, or of the run if `task` is empty |
    | `child` | starts, pauses, resumes or cancels an attempt's child run, to match its parent |
    | `parent` | reports a child's end to its parent |
    | `watch` | does both of those periodically, in case one partition loses data in a fail-over |
    | `start` | creates the run that a step starts and does not wait for |
    | `claim` | tells the limit `subject` where a blocked task stands |
    | `admit` | gives a blocked task the place that the limit has granted |
    | `refill` | fires the timer of the limit itself |
    | `join` | tells the group `subject` where a run stands |
    | `place` | releases or cancels a run, as the group has decided |
    | `listen` | adds or removes a task's wait for an event. `subject` is the stream and a digest |
    | `unlisten` | only removes it, if the wait is over. It is stored beside the wait |
    | `publication` | gives what is at position `attempt` of the stream `subject` to its takers |
    | `effects` | delivers all that the entity `subject` owes |
    | `timer` | fires the timer `task` that the entity `subject` set at position `attempt` |
    """

    kind: MessageKind
    run: str
    task: str = ""
    attempt: int = 0
    """The attempt's number, or the position of the `task.blocked` or `task.started` event."""
    position: int = 0
    """Tells the message from an earlier one that is still being delivered.

    It is 0 after a rebuild, and in a message that comes due periodically.
    """
    subject: str = ""

    @property
    def is_for_limit(self) -> bool:
        """Return whether `subject` is a limit."""
        return self.kind in _LIMIT_KINDS

    @property
    def sender(self) -> str:
        """Return the stream in whose partition the message is. A limit's own are elsewhere."""
        return self.subject.partition(" ")[0] if self.kind in _KINDS_FROM_SUBJECT else self.run


class IndexEntry(NamedTuple):
    """Lets an event of a keyed stream be found by a digest."""

    digest: str
    time: str
    position: int


class ReactorRow(NamedTuple):
    """A reactor's row in the index. It is stored as a list, in order."""

    snapshot: int
    """The position of the latest snapshot."""
    accumulators: list[str]
    """Empty if the reactor has been removed."""


class EntityListing(NamedTuple):
    """Whether an entity is in the list of its type. One that has been erased is not."""

    type: str
    key: str
    is_listed: bool


class Parking(NamedTuple):
    """What a queue entry waits for, after a worker has left it to others. It is stored as a list.

    Workers that serve `definition` may always take it. While none is live, so may any other that
    has the code for one of `tasks`, unless the definition is `pinned`.
    """

    definition: str
    pinned: bool
    tasks: tuple[str, ...] = ()
    """Empty if it is not known which tasks a worker would lack."""
    worker: str = ""
    """A worker for this one run, to which it is left for as long as that is live."""


@dataclass(slots=True)
class ProjectionUpdates:
    """The changes to derived data that go with one commit. An empty field changes nothing."""

    summary: RunSummary | None = None
    previous_status: RunStatus | None = None
    offers: dict[str, bool] = field(default_factory=dict)
    """For each of these queues, whether the run must now have an entry in it."""
    priority: int = 0
    """That of the run's entries."""
    parked: dict[str, Parking] = field(default_factory=dict)
    """For each of these queues, what the run's entry is now to wait for."""
    unparked: set[str] = field(default_factory=set)
    """The queues in which the run has new tasks, which any worker may have the code for."""
    holders: dict[str, bool] = field(default_factory=dict)
    """For each of these workers, whether it now runs any task of the run."""
    timers: dict[OutboxMessage, datetime | None] = field(default_factory=dict)
    """When each of these timers is due. None deletes it."""
    outbox: list[OutboxMessage] = field(default_factory=list)
    watches: dict[OutboxMessage, bool] = field(default_factory=dict)
    """For each of these periodic messages, whether it is to be kept."""
    checkpoints: dict[str, str] = field(default_factory=dict)
    """The text of the latest checkpoint of each of these tasks."""
    begins_work: bool = False
    """Whether the commit is to be refused while its workflow is paused."""
    interrupts: bool = False
    """Whether a worker must read the run: to end a body, or to tell a durable function."""
    restart_chain: tuple[str, bool] | None = None
    """For a successor: the first run of its chain, and whether this is its unfinished run."""
    listing: ReactorRow | None = None
    entity: EntityListing | None = None
    snapshot: int = 0
    """The position of the latest snapshot of a stream that is neither a run nor a reactor."""
    index_entries: Sequence[IndexEntry] = ()
    index_expiry: str = ""
    """The time before which the stream's index entries may go."""
    drops_before: int = 0
    """For a transient stream: the position before which its events go."""
    drops_stream: bool = False


def wake_message(run: str, task: str = "") -> OutboxMessage:
    """Return the message that is the timer of a task or, with no task, of the run."""
    return OutboxMessage("wake", run, task)
