"""Reads what has been published under an event's name."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import NamedTuple

from ...domain.events import StoredEvent
from ...domain.published.state import FoldedTopic
from ...domain.published.topic import EventTopic
from ...domain.times import format_time
from ...domain.values import JsonObject, decode_data
from ...projections.stream_updates import INDEX_LIFETIME, index_entries
from ...projections.updates import IndexEntry
from ..ports.publications import StreamIndex
from ..session import StoreSession
from .events import AllEvents
from .pages import pages_of

_ENTRIES_PER_PAGE = 100


class Publication(NamedTuple):
    """One `event.published`."""

    position: int
    time: str
    payload: JsonObject

    @classmethod
    def of(cls, event: StoredEvent) -> "Publication":
        """Decode a stored event."""
        return cls(event.position, event.time, decode_data(event.data)["payload"])


class PublicationReader:
    """Publications before a stream's latest snapshot may be in the history database only."""

    def __init__(self, session: StoreSession, events: AllEvents, index: StreamIndex) -> None:
        self._session = session
        self._events = events
        self._index = index

    async def at(self, stream: str, position: int) -> Publication | None:
        """Return the publication at a position, if there is one."""
        event = await self._event_at(stream, position)
        return Publication.of(event) if event and _is_publication(event) else None

    async def indexed(self, stream: str, digest: str, since: datetime) -> AsyncIterator[IndexEntry]:
        """Yield the entries of a digest from a time on, oldest first."""
        page = [IndexEntry(digest, format_time(since), 0)]
        while True:
            page = await self._session.read(self._index.find, stream, page[-1], _ENTRIES_PER_PAGE)
            for entry in page:
                yield entry
            if len(page) < _ENTRIES_PER_PAGE:
                return

    async def between(
        self, stream: str, since: datetime, until: datetime
    ) -> AsyncIterator[Publication]:
        """Yield every publication from one time to another, without the index."""
        last_time = format_time(until)
        async for page in self._pages_since(stream, since):
            for event in page:
                if event.time > last_time:
                    return
                if _is_publication(event):
                    yield Publication.of(event)

    async def reindex(self, state: FoldedTopic) -> None:
        """Make a stored stream's index again."""
        now = self._session.now(self._session.partition_of(state.id))
        async for page in self._pages_since(state.id, now - INDEX_LIFETIME):
            if entries := index_entries(page, state.topic.indexed):
                await self._session.write(self._index.add, state.id, entries)

    async def _pages_since(self, stream: str, since: datetime) -> AsyncIterator[list[StoredEvent]]:
        async def read(stream: str, after: int) -> tuple[list[StoredEvent], bool]:
            return await self._session.read(self._events.read, stream, after)

        async for page in pages_of(read, stream, await self._last_position_before(stream, since)):
            yield page

    async def _last_position_before(self, stream: str, moment: datetime) -> int:
        """Search back from the end in doubling steps, so that a recent time needs only Redis."""
        time = format_time(moment)

        async def is_before(position: int) -> bool:
            event = await self._event_at(stream, position) if position else None
            return event is None or event.time < time

        last = await self._session.read(self._events.last, stream)
        later = last.position + 1 if last else 1
        step = 1
        while not await is_before(earlier := max(later - step, 0)):
            later = earlier
            step *= 2
        while later - earlier > 1:
            middle = (earlier + later) // 2
            if await is_before(middle):
                earlier = middle
            else:
                later = middle
        return earlier

    async def _event_at(self, stream: str, position: int) -> StoredEvent | None:
        place = [(stream, position, position)]
        [events] = await self._session.read(self._events.read_ranges, place)
        return events[0] if events else None


def _is_publication(event: StoredEvent) -> bool:
    return event.type == EventTopic.Published.TOPIC
