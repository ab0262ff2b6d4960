"""The history database: the SQL copy of every event of a namespace."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from ...domain.definitions.plan import Plan
from ...domain.events import StoredEvent
from ...projections.audit.erasure import Erasure
from ...projections.search.filters import RunFilter
from ...projections.search.grouping import Grouping
from ...projections.stream_row import Place, StreamRow
from .event_store import EventRange
from .feed import START_CURSOR, FeedEntry
from .maintenance import Removal
from .records import RecordKind
from .retention import RunCounts

Fate = Literal["archived", "expired", "retracted"]
"""Why a run that had ended is no longer in the database."""


class CopyConflictError(Exception):
    """What a write was based on has changed, as when another copier came first."""


class Progress(NamedTuple):
    """How far a partition has been copied. Each write must have the next `version`."""

    version: int = 0
    cursor: str = START_CURSOR
    digest: str = ""
    """Of the cursor's entry, since a fail-over can give its id to another."""
    former_lineage: str = ""
    """Identifies the primary that the copied one had replaced, which must not be copied again."""
    unreconciled_since: int = 1
    """The version at which the heads came into doubt, or 0 if they have been compared since."""


@dataclass
class Batch:
    """What one transaction adds."""

    rows: list[StreamRow] = field(default_factory=list)
    """The row of each stream, as it is before its new events. The write advances them."""
    events: list[Sequence[StoredEvent]] = field(default_factory=list)
    """The new events of each of those streams. Only an erased run has none."""
    plans: dict[str, Plan] = field(default_factory=dict)
    """The definitions that the new runs pin, by digest."""
    entries: Sequence[FeedEntry] = ()


class Ending(NamedTuple):
    """A run that the database saw end, as an attestation covers it."""

    number: int
    run: str
    """The id that its hashes cover."""
    head: str
    fate: Fate | Literal["erased"] | None
    tombstone: str | None
    """What the run leaves in Redis."""
    stored_as: str


class HistoryReader(Protocol):
    """Reads events and the feed."""

    async def read(
        self, stream: str, after: int, until: int | None = None
    ) -> tuple[list[StoredEvent], bool]:
        """Return a page of a stream's events after a position, and whether more may follow."""

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Return the events of each range."""

    async def latest_snapshot(self, stream: str) -> int:
        """Return the position of a stream's latest snapshot, or 0."""

    async def first_event(self) -> tuple[str, StoredEvent] | None:
        """Return the oldest event that the database has, and its stream."""

    async def feed_after(
        self, partition: int, cursor: str, until: str | None = None
    ) -> list[FeedEntry]:
        """Return a page of the feed's entries after a cursor, up to and including `until`."""

    async def feed_before(self, partition: int, until: str | None, count: int) -> str:
        """Return the cursor before the last `count` entries up to `until`."""

    async def records(self, partition: int, kind: RecordKind, after: str = "") -> dict[str, str]:
        """Return a page of records, in the order of their names. Definitions are in partition 0."""

    async def output(self, run: str, fields: Sequence[str]) -> dict[str, str]:
        """Return those of some fields that the output of a run has."""

    async def with_output(self, runs: Collection[str]) -> list[str]:
        """Return those of some runs that have any output."""

    async def output_page(self, run: str, after: str) -> dict[str, str]:
        """Return a page of the fields of a run's output, in the order of their names."""

    async def set_aside_counts(self) -> tuple[int, int]:
        """Return how many events have been set aside, and of how many streams."""


class HistoryIndex(Protocol):
    """Finds streams by their rows."""

    async def rows(self, streams: Collection[str]) -> dict[str, StreamRow]:
        """Return the rows of those of some streams that the database has."""

    async def matching(self, prefix: str, limit: int) -> list[str]:
        """Return up to `limit` ids of ended runs that begin with a prefix."""

    async def counts(self) -> RunCounts:
        """Return how many ended runs there are, but for the erased. It reads them all."""

    async def unended(self, after: str, limit: int) -> list[StreamRow]:
        """Return, in the order of their ids, the streams that are not ended runs."""

    async def after_ending(self, number: int, limit: int) -> list[StreamRow]:
        """Return ended runs in the order in which the database saw them end."""

    async def endings(self, after: int, limit: int) -> list[Ending]:
        """Return all that have ended, in that order, including those that have been removed."""

    async def with_unfinished_children(self, runs: Collection[str]) -> set[str]:
        """Return those of some runs that have a child which has not ended."""

    async def forks_of(self, runs: Collection[str]) -> list[str]:
        """Return the runs that were forked from any of these."""

    async def expired(
        self, now: int, ended_before: int | None, offset: int, limit: int
    ) -> list[StreamRow]:
        """Return runs whose own `history` has passed, or that have none and ended before a time."""


class HistorySearch(Protocol):
    """Finds runs by a filter. It sees the retries that the database has, and no erased run.

    `stale` names the unfinished runs whose rows are to be left out. None leaves them all out.
    """

    async def page(
        self, selection: RunFilter, stale: Collection[str] | None, below: Place | None, limit: int
    ) -> list[StreamRow]:
        """Return runs, newest first."""

    async def count(
        self, selection: RunFilter, stale: Collection[str] | None, grouping: Grouping
    ) -> tuple[Counter[str], int]:
        """Return how many runs each group has, and the last ending that this count has seen."""


class HistoryWriter(Protocol):
    """Adds to the database. A write with a `Progress` may raise `CopyConflictError`."""

    async def progress(self, partition: int) -> Progress:
        """Return how far a partition has been copied."""

    async def append(self, partition: int, progress: Progress, batch: Batch) -> None:
        """Store events, their rows, their definitions and the progress, in one transaction."""

    async def retract(self, partition: int, progress: Progress, stream: str, after: int) -> None:
        """Set a stream's events after a position aside, and announce that."""

    async def rename(self, partition: int, progress: Progress, run: str, new_id: str) -> None:
        """Keep an ended run under another id, so that a new run can have its own."""

    async def put_records(
        self, partition: int, kind: RecordKind, records: Mapping[str, str], replace_all: bool
    ) -> None:
        """Store some records. With `replace_all`, the others of that kind are deleted."""

    async def put_output(self, outputs: Mapping[str, Mapping[str, str]]) -> None:
        """Store fields of the output of some runs, but of none that has been erased or removed."""

    async def put_removed(self, endings: Sequence[Ending]) -> None:
        """Store what a backup has of runs that had been removed."""


class HistoryRemover(Protocol):
    """Deletes from the database."""

    async def remove(self, removals: Sequence[Removal], fate: Fate) -> None:
        """Delete ended runs. Their ids and heads remain, with what each leaves in Redis."""

    async def erase(self, erasures: Sequence[Erasure], sources_until: int) -> None:
        """Delete runs' data, and blank it in the sources' events before a position."""

    async def erase_before(self, stream: str, position: int, actor: str, reason: str) -> None:
        """Delete an entity's events before a position, as thoroughly as `erase` does."""

    async def trim_before(self, stream: str, position: int) -> None:
        """Delete a stream's events before the snapshot at `position`."""

    async def trim_feed(self, partition: int, cursor: str, until: str) -> str | None:
        """Delete, from a page of entries, those whose runs are all gone. Return the next cursor."""

    async def clear(self) -> None:
        """Delete all that the namespace has, to begin an interrupted restore again."""


class HistoryDatabase(Protocol):
    """One namespace's part of a database. Any call may raise `StoreError`."""

    @property
    def label(self) -> str:
        """Return how messages name the database. It holds no password."""

    @property
    def reader(self) -> HistoryReader:
        """Return what reads events."""

    @property
    def index(self) -> HistoryIndex:
        """Return what reads rows."""

    @property
    def search(self) -> HistorySearch:
        """Return what finds runs by a filter."""

    @property
    def writer(self) -> HistoryWriter:
        """Return what adds."""

    @property
    def remover(self) -> HistoryRemover:
        """Return what deletes."""

    async def identity(self, create: bool = False) -> str | None:
        """Return the random text that tells this part from all others, or None if there is none.

        Every other call needs the part to exist, and fails once it has another identity.
        """
