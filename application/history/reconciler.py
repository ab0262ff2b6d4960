"""Compares the head of every stream in both stores, when the feed alone cannot be trusted.

That is so when a database is new, and once the copier's entry has gone from the feed.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress

from ...domain.errors import HistoryError
from ...domain.events import StoredEvent
from ..concurrency import map_concurrently
from ..ports.event_store import EventStore
from ..ports.feed import Feed, FeedEntry, pointer_to
from ..ports.history import HistoryDatabase
from ..ports.maintenance import Maintenance
from ..session import StoreSession
from .copier import Copier

_PAGE_SIZE = 500


class Reconciler:
    """What the database has too much is set aside. What it lacks is put back in the feed."""

    def __init__(
        self, session: StoreSession, events: EventStore, feed: Feed, maintenance: Maintenance
    ) -> None:
        self._session = session
        self._events = events
        self._feed = feed
        self._maintenance = maintenance

    async def reconcile(
        self, database: HistoryDatabase, copier: Copier, catch_up: Callable[[], Awaitable[None]]
    ) -> None:
        """Compare a partition's streams. `catch_up` copies all that its feed has by then."""
        since = (await copier.progress()).unreconciled_since
        async for streams in self._streams(database, copier.partition):
            # The heads come first, so that the database is behind them only if the feed has a gap.
            heads = dict(zip(streams, await map_concurrently(self._head, streams), strict=True))
            await catch_up()
            rows = await copier.agreed_rows(streams)
            pointers = []
            for stream, head in heads.items():
                row = rows.get(stream)
                copied = row.position if row else 0
                if head and copied < head.position and not (row and row.erased_at):
                    pointers.append(pointer_to(stream, copied + 1, head.position))
            if pointers:
                await self._feed.append(copier.partition, [FeedEntry("", " ".join(pointers))])
        await catch_up()
        await copier.note_reconciled(since)

    async def _streams(self, database: HistoryDatabase, partition: int) -> AsyncIterator[list[str]]:
        """Yield those that are unfinished in the database, and then all that Redis has."""
        after = ""
        while rows := await database.index.unended(after, _PAGE_SIZE):
            after = rows[-1].id
            if own := [row.id for row in rows if self._session.partition_of(row.id) == partition]:
                yield own
        async for streams in self._maintenance.streams(partition):
            if streams:
                yield streams

    async def _head(self, stream: str) -> StoredEvent | None:
        with suppress(HistoryError):
            return await self._events.last(stream)
        return None
