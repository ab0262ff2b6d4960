"""What the engine needs of a store. Any call may raise `StoreError`."""

from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from typing import Literal, NamedTuple, Protocol

from ..domain.events import StoredEvent
from ..domain.limits import Bounds
from ..domain.plan import Plan
from ..domain.statuses import RunStatus
from ..domain.values import Json
from ..projections.consequences import Consequences, Errand, Listing
from ..projections.state import RunSummary

Stretch = tuple[str, int, int]
"""A run, and the first and last of some of its positions."""


@dataclass(slots=True)
class Commit:
    """Events to append after an expected position and hash, with all that follows from them.

    One with no events only checks the head, and so fetches whatever was missed.
    """

    run: str
    position: int
    head: str
    events: Sequence[StoredEvent] = ()
    plan: Plan | None = None
    consequences: Consequences | None = None
    turn: float = 0
    """For how many seconds at most to hold other writers off, should the head have moved."""
    restores: bool = False
    """Whether the consequences are all of the run's derived data, as in a rebuild or an import."""


class Answer(Enum):
    """What became of a commit. Only `STORED` stores anything."""

    STORED = "stored"
    BEHIND = "behind"
    """The stream has moved on, and the receipt holds all that was missed."""
    WAIT = "wait"
    """More was missed than one receipt holds, or it is another writer's turn."""
    DIVERGED = "diverged"
    """The expected event is not in the stream, as after a fail-over."""
    ARCHIVED = "archived"


class Receipt(NamedTuple):
    """The store's reply to one commit."""

    answer: Answer
    missed: Sequence[StoredEvent] = ()


class Log(Protocol):
    """The streams of events."""

    async def commit(self, partition: int, commits: Sequence[Commit]) -> list[Receipt]:
        """Store each commit atomically and durably. Sending one twice has effect once."""

    async def read(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        """Return a page of a run's events after a position, and whether more may follow."""

    async def between(self, stretches: Sequence[Stretch]) -> list[list[StoredEvent]]:
        """Return the events of some stretches of one partition."""

    async def last(self, run: str) -> StoredEvent | None:
        """Return a run's latest event."""


class FeedEntry(NamedTuple):
    """The events of one group commit."""

    cursor: str
    stretches: list[Stretch]


class Feed(Protocol):
    """Each partition's commits, in order, and how far each subscriber has come."""

    async def cursor(self, partition: int, name: str) -> str:
        """Return a subscriber's cursor. A new one begins at the start."""

    async def before(self, partition: int, last: int) -> str:
        """Return the cursor before the last so many entries, or with 0 before all."""

    async def after(self, partition: int, cursor: str, wait: bool) -> list[FeedEntry]:
        """Return some entries after a cursor, waiting a few seconds for one if asked to."""

    async def advance(self, partition: int, name: str, cursor: str) -> None:
        """Store a subscriber's cursor, unless it has been dropped."""

    async def forget(self, partition: int, name: str) -> bool:
        """Drop a subscriber's cursor, and tell whether there was one."""

    async def unread(self, partition: int) -> dict[str, tuple[str, int]]:
        """Return, by stream, the subscriber that has yet to finish it and its next position."""

    async def trim(self, partition: int, until: datetime) -> None:
        """Drop the entries, up to about a time, whose events are all gone."""


class Tombstone(NamedTuple):
    """What stays of an archived run with a start key, so that the key stays taken."""

    file: str
    input: str
    """The fingerprint of its input."""


class Removal(NamedTuple):
    """An ended run that is to leave the store."""

    summary: RunSummary
    tombstone: Tombstone | None


class Upkeep(Protocol):
    """Works on a namespace as a whole, trusting nothing that is derived."""

    def streams(self, partition: int) -> AsyncIterator[list[str]]:
        """Yield the ids of all stored runs, some at a time. One may come twice."""

    async def drop_derived(self, partition: int) -> None:
        """Delete the queues, agenda, limits, index and feed, and rewind the subscribers."""

    async def remove(self, removals: Sequence[Removal]) -> None:
        """Delete runs, each atomically with its rows in the index."""

    async def cut(self, stream: str, position: int) -> None:
        """Delete a reactor's events before a snapshot."""

    async def tombstone(self, run: str) -> Tombstone | None:
        """Return what an archived run left behind."""


class Catalog(Protocol):
    """Definitions by digest, and the workflows that can be started by name."""

    async def definition(self, partition: int, digest: str) -> str | None:
        """Return the text of a definition that a run of this partition pins."""

    async def register(self, plan: Plan, replace: bool) -> None:
        """Let a workflow be started by name. Its definition is stored in partition 0."""

    async def unregister(self, name: str) -> None:
        """Let a name stand for nothing. Runs keep the definitions that they pin."""

    async def registered(self, name: str) -> str | None:
        """Return the digest that a name stands for."""

    async def names(self) -> list[str]:
        """Return the registered names."""

    async def secret(self, source: str) -> str | None:
        """Return a source's literal secret, which is kept apart from its events."""

    async def keep_secret(self, source: str, secret: str | None) -> None:
        """Store a source's literal secret, or with None delete it."""

    async def triggers(self) -> dict[str, str]:
        """Return the namespace's record of its triggers."""

    async def record_triggers(self, field: str, text: str | None, replace: bool = True) -> None:
        """Set a field of that record, or with None delete it."""


class Index(Protocol):
    """Finds runs without reading their events."""

    async def summary(self, run: str) -> RunSummary | None:
        """Return one run's row."""

    async def matching(self, prefix: str, most: int) -> list[str]:
        """Return ids that begin with a prefix."""

    async def page(
        self, workflow: str | None, statuses: Collection[RunStatus], cursor: str, most: int
    ) -> tuple[list[RunSummary], str]:
        """Return rows, newest first, and the cursor of the next page if there may be one.

        A cursor is a time of creation followed by an id, and the page begins below it.
        """

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        """Return how many runs have each status."""

    async def reactors(self) -> dict[str, Listing]:
        """Return the row of every reactor."""


Entry = tuple[str, str]
"""A run that has work, and the queue that it has it for."""


def on_queue(name: str, queue: str) -> str:
    """Return the name of a workflow or a run, with that of a queue if it is not the usual one."""
    return f"{name}@{queue}" if queue else name


class Queue(Protocol):
    """Holds one entry for each run that has work. The run's next commit settles a taken entry.

    The `workflows` here are names that `on_queue` has made.
    """

    async def take(
        self, partition: int, workflows: Sequence[str], worker: str, most: int
    ) -> list[Entry]:
        """Take up to so many runs, without waiting."""

    async def wait(self, partition: int, workflows: Sequence[str], worker: str) -> list[Entry]:
        """Take a run as soon as there is one, or give up after a few seconds."""

    async def backlog(self, workflow: str) -> tuple[int, float]:
        """Return how many runs have work on offer, and the seconds that the oldest has waited."""

    async def sweep(
        self, partition: int, workflows: Sequence[str], idle: float, leaver: str = ""
    ) -> None:
        """Offer again what has been held for `idle` seconds, and all that `leaver` holds."""


class Agenda(Protocol):
    """Timers and the outbox: errands by the time at which they are due."""

    async def claim(self, partition: int) -> tuple[list[Errand], float | None]:
        """Return due errands, hidden from others for a while, and the seconds to the next."""

    async def defer(self, partition: int, errand: Errand) -> None:
        """Let a watch come due again later, unless its attempt has ended."""

    async def finish(self, partition: int, errand: Errand) -> None:
        """Forget an errand that has been carried out."""


Stage = Literal["waiting", "restored", "started", "ended", "unused"]
"""What has become of a claim on a limit. One that is `restored` held a place before a rebuild."""


class Limits(Protocol):
    """Who holds the places of each limit, and who waits for one."""

    def partition_of(self, limit: str) -> int:
        """Return the partition that holds a limit, and the errands that it sets."""

    async def note(self, claim: Errand, stage: Stage | None, bounds: Bounds | None) -> list[Errand]:
        """Note how a claim stands, and return the claims that get a place now."""


class Presence(NamedTuple):
    """What a worker says of itself."""

    id: str
    lease: float
    concurrency: int
    workflows: Sequence[str]
    run: str | None
    """The one run that it works on, if it serves no queue."""
    queues: Sequence[str]


class Leases(Protocol):
    """Which workers are alive, and which runs they have tasks of."""

    async def renew(self, partition: int, worker: Presence) -> dict[str, float]:
        """Extend a lease. Return the workers whose lease has lapsed, with its length."""

    async def held(self, partition: int, worker: str) -> list[str]:
        """Return the runs in which a worker has running tasks."""

    async def release(self, partition: int, worker: str, leaving: bool = False) -> None:
        """Drop a lapsed lease that holds nothing. One that is `leaving` lapses first."""

    async def live(self) -> list[Presence]:
        """Return the workers whose lease has not lapsed."""


class Bell(Protocol):
    """Rings when something may have happened. A ring can be lost, so look again now and then."""

    async def wait(self, seconds: float) -> list[str]:
        """Wait for a ring since the last call, and return the messages that came with it."""


class News(Protocol):
    """Hints that save polling."""

    def of_run(self, run: str) -> AbstractContextManager[Bell]:
        """Ring at each commit to a run."""

    def of_end(self, run: str) -> AbstractContextManager[Bell]:
        """Ring when a run ends."""

    def of_timers(self, partition: int) -> AbstractContextManager[Bell]:
        """Ring when a timer is set, with its time in seconds since the epoch."""

    def of_interrupts(self, partition: int) -> AbstractContextManager[Bell]:
        """Ring with the id of a run whose running bodies are no longer wanted."""


class OutsideStream(Protocol):
    """A Redis stream of a user's own."""

    async def after(self, cursor: list[int]) -> list[tuple[list[int], Json]]:
        """Return some entries after an id, with their ids, waiting a few seconds for one."""

    async def close(self) -> None:
        """Close its connection."""


class Store(Protocol):
    """One namespace of one Redis. It belongs to one event loop."""

    @property
    def partitions(self) -> int:
        """Return how many partitions the runs are spread over."""

    @property
    def audit_key(self) -> bytes | None:
        """Return the key of the hash chain, if it has one."""

    @property
    def log(self) -> Log:
        """Return the streams."""

    @property
    def catalog(self) -> Catalog:
        """Return the definitions."""

    @property
    def index(self) -> Index:
        """Return the index of runs."""

    @property
    def queue(self) -> Queue:
        """Return the queues."""

    @property
    def agenda(self) -> Agenda:
        """Return the timers and the outbox."""

    @property
    def limits(self) -> Limits:
        """Return the limits."""

    @property
    def leases(self) -> Leases:
        """Return the leases."""

    @property
    def news(self) -> News:
        """Return the hints."""

    @property
    def feed(self) -> Feed:
        """Return the feed."""

    @property
    def upkeep(self) -> Upkeep:
        """Return the work on the whole namespace."""

    def partition_of(self, run: str) -> int:
        """Return the partition that holds a run."""

    def now(self, partition: int) -> datetime:
        """Return the time by the store's clock."""

    async def open(self, writing: bool) -> None:
        """Check, once, that the namespace can be used. All else comes after this."""

    def outside_stream(self, url: str | None, key: str) -> OutsideStream:
        """Return a stream on another server, or with no URL on this one."""

    def twin(self) -> "Store":
        """Return the same store with connections of its own, for another event loop."""

    async def close(self) -> None:
        """Close the connections."""
