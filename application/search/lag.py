"""Tells which runs the history database is behind on, so that a search can read those in Redis."""

from typing import NamedTuple

from ...domain.ids import is_shared_stream
from ..concurrency import map_concurrently
from ..history.binding import HistoryBinding
from ..ports.feed import START_CURSOR, Feed
from ..ports.history import HistoryDatabase
from ..ports.retention import Retention
from ..session import StoreSession

# Beyond these, the database's rows of the runs in Redis are not worth correcting.
_MAX_RUNS = 5000
_MAX_PAGES = 20
_ENTRIES_PER_PAGE = 500


class Lag(NamedTuple):
    """A database that has the current row of every run but these."""

    database: HistoryDatabase
    runs: list[str]


class LagReader:
    """Reads the part of the feed that has not been copied."""

    def __init__(
        self, session: StoreSession, feed: Feed, retention: Retention, binding: HistoryBinding
    ) -> None:
        self._session = session
        self._feed = feed
        self._retention = retention
        self._binding = binding

    async def read(self) -> Lag | None:
        """Return None if there is no database, or it is far behind, or its rows are in doubt."""
        database = self._binding.configured
        identity = await database.identity() if database else None
        if not (database and identity):
            return None

        async def read_partition(partition: int) -> set[str] | None:
            return await self._uncopied(database, identity, partition)

        runs: set[str] = set()
        for streams in await map_concurrently(read_partition, self._session.partitions):
            if streams is None:
                return None
            runs.update(stream for stream in streams if not is_shared_stream(stream))
        return Lag(database, list(runs)) if len(runs) <= _MAX_RUNS else None

    async def _uncopied(
        self, database: HistoryDatabase, identity: str, partition: int
    ) -> set[str] | None:
        link = await self._retention.link(partition)
        progress = await database.writer.progress(partition)
        if link.database != identity or link.restoring or progress.unreconciled_since:
            return None
        cursor = progress.cursor
        streams: set[str] = set()
        for _ in range(_MAX_PAGES):
            entries = await self._feed.since(partition, cursor, _ENTRIES_PER_PAGE)
            if entries and entries[0].cursor == cursor:
                del entries[0]
            elif cursor not in (START_CURSOR, link.horizon):
                return None  # The feed has been rebuilt, or has lost its end in a fail-over.
            streams.update(stream for entry in entries for stream, _, _ in entry.ranges())
            if len(entries) < _ENTRIES_PER_PAGE - 1:
                return streams
            cursor = entries[-1].cursor
        return None
