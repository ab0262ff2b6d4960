"""Finds the events of a keyed stream by their digests or their times."""

from collections.abc import AsyncIterator
from datetime import datetime, timedelta

from ...domain.entities.state import FoldedEntity
from ...domain.events import StoredEvent
from ...domain.published.matching import LOOK_BACK
from ...domain.published.state import FoldedTopic
from ...domain.stream import StreamState
from ...domain.times import format_time
from ...projections.stream_updates import INDEX_LIFETIME, index_entries
from ...projections.updates import IndexEntry
from ..ports.publications import StreamIndex
from ..session import StoreSession
from .events import AllEvents
from .pages import pages_of
from .positions import event_at, last_position_where

_ENTRIES_PER_PAGE = 100
_CLOCK_MARGIN = timedelta(hours=1)


class KeyedEvents:
    """The index covers about a day. Events before the latest snapshot may have left Redis."""

    def __init__(self, session: StoreSession, events: AllEvents, index: StreamIndex) -> None:
        self._session = session
        self._events = events
        self._index = index

    async def latest_snapshot(self, stream: str) -> int:
        """Return the position of a stream's latest snapshot, or 0."""
        return await self._session.read(self._events.latest_snapshot, stream)

    async def event_at(self, stream: str, position: int) -> StoredEvent | None:
        """Return the event at a position, if either store has it."""
        return await event_at(self._session, self._events, stream, position)

    async def indexed(self, stream: str, digest: str, since: datetime) -> AsyncIterator[IndexEntry]:
        """Yield the entries of a digest from a time on, oldest first."""
        page = [IndexEntry(digest, format_time(since), 0)]
        while True:
            page = await self._session.read(self._index.find, stream, page[-1], _ENTRIES_PER_PAGE)
            for entry in page:
                yield entry
            if len(page) < _ENTRIES_PER_PAGE:
                return

    async def latest_with(
        self, stream: str, digest: str, since: datetime | None = None
    ) -> StoredEvent | None:
        """Return the latest event of the last day that has a key's digest.

        If `since` is earlier than that, the stream is read from then on, which is slow and rare.
        """
        earliest = self._session.now(self._session.partition_of(stream)) - LOOK_BACK
        entries = [entry async for entry in self.indexed(stream, digest, earliest)]
        if not entries and since and since - _CLOCK_MARGIN < earliest:
            async for page in self.pages_since(stream, since - _CLOCK_MARGIN):
                entries += [entry for entry in index_entries(page, ()) if entry.digest == digest]
        return await self.event_at(stream, entries[-1].position) if entries else None

    async def reindex(self, state: StreamState) -> None:
        """Make a stored stream's index again, if it is of a kind that has one."""
        if not isinstance(state, FoldedTopic | FoldedEntity):
            return
        field_sets = state.topic.indexed if isinstance(state, FoldedTopic) else ()
        now = self._session.now(self._session.partition_of(state.id))
        async for page in self.pages_since(state.id, now - INDEX_LIFETIME):
            if entries := index_entries(page, field_sets):
                await self._session.write(self._index.add, state.id, entries)

    async def pages_since(self, stream: str, since: datetime) -> AsyncIterator[list[StoredEvent]]:
        """Yield a stream's events from a time on."""

        async def read(stream: str, after: int) -> tuple[list[StoredEvent], bool]:
            return await self._session.read(self._events.read, stream, after)

        async for page in pages_of(read, stream, await self._last_position_before(stream, since)):
            yield page

    async def _last_position_before(self, stream: str, moment: datetime) -> int:
        """Search back from the end in doubling steps, so that a recent time needs only Redis."""
        time = format_time(moment)

        async def is_before(position: int) -> bool:
            event = await self.event_at(stream, position) if position else None
            return event is None or event.time < time

        last = await self._session.read(self._events.last, stream)
        later = last.position + 1 if last else 1
        step = 1
        while not await is_before(earlier := max(later - step, 0)):
            later = earlier
            step *= 2
        return await last_position_where(is_before, earlier, later)
