"""Redis's side of retention: what has been copied to the history database, and what may leave."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Literal, NamedTuple, Protocol

from ...domain.statuses import RunStatus
from ...projections.stream_row import StreamRow
from .feed import FeedEntry

COPIER = "wakeline.history"
"""The name under which the copier holds a subscriber's cursor."""

RestoreSource = Literal["backup", "history"]

RunCounts = Mapping[tuple[str, str], int]
"""Numbers of runs, by workflow and status."""


class HistoryLink(NamedTuple):
    """What a partition records of its history database."""

    database: str | None
    """The database's identity."""
    has_moved: bool
    """Whether anything may have left Redis for it. Only partition 0 records that."""
    moved_until: str | None
    """When the newest of the runs that have left the partition was created."""
    horizon: str
    """The last entry of the feed that has left."""
    copied: str
    """The last entry of the feed that has been copied."""
    restoring: str | None
    """The `RestoreSource` of a restore that has not finished."""


class ServerState(NamedTuple):
    """What a partition's server says of itself. What it does not say is 0 or empty."""

    used_bytes: int
    max_bytes: int
    machine_bytes: int
    lineage: str
    """The id of its replication history, which changes when a replica is promoted."""
    former_lineage: str
    """That of the primary which it has replaced."""


class Retention(Protocol):
    """Each write here works on a full server."""

    async def link(self, partition: int) -> HistoryLink:
        """Return what a partition records of its database."""

    async def bind(self, partition: int, database: str, replace: bool = False) -> None:
        """Record a partition's database, and give the copier a cursor."""

    async def unbind(self, partition: int) -> None:
        """Have a partition go on with no database."""

    async def allow_moves(self) -> None:
        """Record that readers must look in the database too."""

    async def set_restoring(self, partition: int, source: RestoreSource | None) -> None:
        """Record what a restore is filling a partition from, or that it has finished."""

    async def set_horizon(self, partition: int, cursor: str) -> None:
        """Begin a restored partition's empty feed after an entry that the database has."""

    async def take_turn(self, partition: int, holder: str) -> bool:
        """Take or keep the turn to copy a partition, for a few seconds. It only saves work."""

    async def end_turn(self, partition: int, holder: str) -> None:
        """Give the turn up, if `holder` has it."""

    async def server_state(self, partition: int) -> ServerState:
        """Return the state of a partition's server."""

    async def mark_copied(self, partition: int, entry: FeedEntry) -> None:
        """Move the copier's cursor to an entry, unless the feed no longer has that."""

    async def ended_runs(
        self, partition: int, status: RunStatus, cursor: str, until: datetime, limit: int
    ) -> tuple[list[str], str]:
        """Return runs that were created up to a time, oldest first, and the next page's cursor."""

    async def move_out(
        self, partition: int, database: str, horizon: str, runs: Sequence[StreamRow] = ()
    ) -> int:
        """Drop the feed up to `horizon`, and each run that has its row's head. Count those runs.

        Nothing is dropped while the copier, or a subscriber with no database, is behind `horizon`.
        """

    async def cut(self, stream: str, snapshot: int, snapshot_hash: str) -> bool:
        """Drop the events before a snapshot, if that has this hash. Return whether it has."""

    async def snapshots(self, partition: int) -> dict[str, int]:
        """Return the position of the latest snapshot of each stream that has one."""

    async def moved_counts(self) -> RunCounts:
        """Return how many runs are in the database alone."""

    async def set_moved_counts(self, counts: RunCounts) -> None:
        """Replace those numbers."""

    async def count_tombstones(self, partition: int) -> int:
        """Return how many markers and other tombstones a partition has."""

    async def delete_tombstones(self, partition: int, tombstones: Mapping[str, str]) -> None:
        """Delete the tombstones of some runs, where each still has the given text."""

    async def key_generation(self) -> int:
        """Return the namespace's generation of start keys, or 0."""

    async def set_key_generation(self, generation: int) -> None:
        """Store it."""

    async def present(self, runs: Collection[str]) -> set[str]:
        """Return those of some runs that the index in Redis has."""
