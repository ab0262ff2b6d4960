"""Reads the stored events of any stream, from Redis or from the history database."""

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime
from itertools import compress

from ...domain.errors import ArchivedError, HistoryError
from ...domain.events import StoredEvent, is_after
from ...domain.stream import StreamState
from ...domain.times import format_time
from ...domain.values import decode
from ...projections.stream_row import to_microseconds
from ..concurrency import map_concurrently
from ..history.binding import HistoryBinding
from ..history.events import AllEvents
from ..history.pages import pages_of_ended_rows
from ..history.positions import event_at
from ..ports.maintenance import Maintenance
from ..retrying import retry_forever
from ..session import StoreSession

# How many passes of the event loop it takes for a new task's call to leave for the store.
_LOOP_PASSES_TO_SEND = 2


class StreamQueries:
    """Reads in pages, and carries on after a lost connection."""

    def __init__(
        self,
        session: StoreSession,
        events: AllEvents,
        maintenance: Maintenance,
        binding: HistoryBinding,
    ) -> None:
        self._session = session
        self._events = events
        self._maintenance = maintenance
        self._binding = binding

    async def page(self, stream: str, after: int) -> tuple[list[StoredEvent], bool]:
        """Return one page of events after a position, and whether more may follow."""
        return await self._session.read(self._events.read, stream, after)

    async def try_page(self, stream: str, after: int) -> tuple[list[StoredEvent], bool]:
        """Do what `page` does with no retry, for a caller that has a deadline of its own."""
        return await self._events.read(stream, after)

    async def try_small(self, stream: str, first: int, last: int) -> list[StoredEvent]:
        """Return a range of events that is known to be small, or none if Redis lacks any."""
        [events] = await self._events.read_small_in_redis([(stream, first, last)])
        return events if len(events) == last - first + 1 else []

    async def pages(
        self, stream: str, after: int = 0, forever: bool = False
    ) -> AsyncIterator[list[StoredEvent]]:
        """Yield the events after a position. With `forever`, wait through any outage."""

        async def read(after: int) -> tuple[list[StoredEvent], bool]:
            if forever:
                return await retry_forever(self._events.read, stream, after)
            return await self.page(stream, after)

        await self._session.open()
        page, has_more = await read(after)
        while has_more:
            # The store sends the next page while the caller works on this one. It takes a plain
            # task, because a generator must not yield inside a task group.
            next_page = asyncio.ensure_future(read(page[-1].position))
            try:
                for _ in range(_LOOP_PASSES_TO_SEND):
                    await asyncio.sleep(0)
                yield page
                page, has_more = await next_page
            finally:
                next_page.cancel()
        if page:
            yield page

    async def slice(
        self, stream: str, after: int, max_events: int, max_bytes: int
    ) -> tuple[list[StoredEvent], bool]:
        """Return events after a position, up to about these bounds, and whether more may follow."""
        events: list[StoredEvent] = []
        size = 0
        has_more = True
        while has_more and len(events) < max_events and size < max_bytes:
            page, has_more = await self.page(stream, events[-1].position if events else after)
            events += page
            size += sum(len(event.data) for event in page)
        return events[:max_events], has_more or len(events) > max_events

    async def event_at(self, stream: str, position: int) -> StoredEvent | None:
        """Return the event at a position, if it is in the store."""
        return await event_at(self._session, self._events, stream, position)

    async def last(self, stream: str) -> StoredEvent | None:
        """Return a stream's latest event."""
        return await self._session.read(self._events.last, stream)

    async def latest_snapshot(self, stream: str) -> int:
        """Return the position of a stream's latest snapshot, or 0."""
        return await self._session.read(self._events.latest_snapshot, stream)

    async def recorded_id(self, stream: str, first: StoredEvent) -> str:
        """Return the id that a stream's hashes cover. A run whose key was reused has two."""
        if '"key"' not in first.data:
            return stream
        row = await self._session.read(self._events.row_if_moved, stream)
        return row.recorded_id if row else stream

    async def of_aggregate(self, stream: str, name: str) -> list[StoredEvent]:
        """Return the events of one item or source."""
        return [event async for page in self.pages(stream) for event in page if event.task == name]

    async def fold_until(
        self, state: StreamState, moment: int | datetime | None, after: int = 0
    ) -> None:
        """Fold a stream's events into `state`, up to a position or a time. None means all."""
        async for page in self.pages(state.id, after):
            state.apply(event for event in page if not is_after(event, moment))
            if is_after(page[-1], moment):
                return

    async def fold_from_snapshot(self, state: StreamState, moment: int | datetime | None) -> None:
        """Do the same from the last snapshot before that moment, or raise `ArchivedError`."""
        start = await self.latest_snapshot(state.id)
        has_snapshots = start > 0
        while start:
            snapshot = await self._unarchived_event(state.id, start)
            if not is_after(snapshot, moment):
                break
            start = decode(snapshot.data)["earlier"]
        if has_snapshots and not start:
            await self._unarchived_event(state.id, 1)
        await self.fold_until(state, moment, after=max(start - 1, 0))

    async def ids_in_redis(self, since: datetime | None = None) -> AsyncIterator[str]:
        """Yield the id of each stream that has an event at or after a time. No index is trusted."""
        await self._session.open()
        for partition in self._session.partitions:
            async for streams in self._maintenance.streams(partition):
                if since:
                    streams = await self.active_since(streams, since)
                for stream in streams:
                    yield stream

    async def all_ids(self, since: datetime | None = None) -> AsyncIterator[str]:
        """Do the same for both stores. Runs only ever move one way, so none is missed."""
        seen = set()
        may_move = await self._session.read(self._binding.is_in_use)
        async for stream in self.ids_in_redis(since):
            if may_move:
                seen.add(stream)
            yield stream
        database = await self._session.read(self._binding.for_reading)
        if database is None:
            return
        earliest = to_microseconds(since) if since else 0
        async for rows in pages_of_ended_rows(self._session, database):
            for row in rows:
                if row.id not in seen and not row.erased_at and (row.ended_at or 0) >= earliest:
                    yield row.id

    async def _unarchived_event(self, stream: str, position: int) -> StoredEvent:
        event = await self.event_at(stream, position)
        if event is None:
            raise ArchivedError(
                'that part is archived. "import" its file into another namespace to see it.'
            )
        return event

    async def active_since(self, streams: list[str], since: datetime) -> list[str]:
        """Return those of some streams that have an event at or after a time."""
        time = format_time(since)

        async def is_active(stream: str) -> bool:
            try:
                last = await self.last(stream)
            except HistoryError:
                return True  # Its reader will name the damage.
            return last is not None and last.time >= time

        return list(compress(streams, await map_concurrently(is_active, streams)))
