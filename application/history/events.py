"""Reads events wherever they are. The database is asked only for what Redis does not have."""

from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import datetime

from ...domain.events import StoredEvent
from ...domain.ids import is_shared_stream
from ...domain.retention import LATE_DELIVERY
from ...projections.audit.erasure import Erasure
from ...projections.stream_row import StreamRow
from ..ports.event_store import EventRange, EventStore
from ..ports.history import HistoryDatabase
from ..ports.maintenance import Maintenance, parse_tombstone
from ..ports.records import Records
from .binding import HistoryBinding
from .records import scan_records


class AllEvents:
    """Redis has the last word on a stream that it has. Only an ended run is read without it."""

    def __init__(
        self,
        events: EventStore,
        maintenance: Maintenance,
        records: Records,
        binding: HistoryBinding,
    ) -> None:
        self._events = events
        self._maintenance = maintenance
        self._records = records
        self._binding = binding

    async def read(self, stream: str, after: int) -> tuple[list[StoredEvent], bool]:
        """Return a page of a stream's events after a position, and whether more may follow.

        Raise `ErasedError` for a run that has been erased.
        """
        page, has_more = await self._events.read(stream, after)
        if page and page[0].position == after + 1:
            return page, has_more
        if is_shared_stream(stream):
            if page and (database := await self._binding.for_reading()):
                older, _ = await database.reader.read(stream, after, page[0].position - 1)
                if older:
                    return older, True
            return page, has_more
        if page or (after and await self._events.last(stream)):
            return page, has_more
        row = await self.moved_row(stream)
        if row and not row.erased_at:
            return await self._read_moved(stream, after)
        if erasure := Erasure.of_row(row) if row else await self._erasure_in_redis(stream):
            raise erasure.error()
        return [], False

    async def read_ranges(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Return the events of each range. All are in one partition."""
        pages = await self._events.read_ranges(ranges)
        gaps = {
            index: (stream, first, page[0].position - 1 if page else last)
            for index, ((stream, first, last), page) in enumerate(zip(ranges, pages, strict=True))
            if not page or (page[0].position > first and is_shared_stream(stream))
        }
        if gaps and (database := await self._binding.for_reading()):
            found = await _read_served(database, list(gaps.values()))
            for index, older in zip(gaps, found, strict=True):
                pages[index] = older + pages[index]
        return pages

    async def read_small_in_redis(self, ranges: Sequence[EventRange]) -> list[list[StoredEvent]]:
        """Do the same more cheaply, for ranges that fit in memory, and only as far as Redis can."""
        return await self._events.read_small_ranges(ranges)

    async def last(self, stream: str) -> StoredEvent | None:
        """Return a stream's latest event."""
        if last := await self._events.last(stream):
            return last
        if not is_shared_stream(stream) and (row := await self.moved_row(stream)):
            page, _ = await self._read_moved(stream, row.position - 1)
            return page[-1] if page else None
        return None

    async def latest_snapshot(self, stream: str) -> int:
        """Return the position of a stream's latest snapshot, or 0."""
        return await self._events.latest_snapshot(stream)

    async def moved_row(self, run: str) -> StreamRow | None:
        """Return the row of a run that Redis does not have, if it has ended or been erased."""
        database = await self._binding.for_reading()
        row = (await database.index.rows([run])).get(run) if database else None
        return row if row and row.ending else None

    async def row_if_moved(self, stream: str) -> StreamRow | None:
        """Do the same for any stream. There is none for one that Redis has."""
        if is_shared_stream(stream) or await self._events.last(stream):
            return None
        return await self.moved_row(stream)

    async def is_late_repeat(self, run: str, requested_at: datetime | None, now: datetime) -> bool:
        """Return whether an owed start has been made, so long ago that its marker may be gone."""
        if requested_at and now - requested_at < LATE_DELIVERY:
            return False
        return await self.row_if_moved(run) is not None

    async def erasure_of(self, run: str) -> Erasure | None:
        """Return the record of a run that Redis does not have, if it has been erased."""
        row = await self.moved_row(run)
        return Erasure.of_row(row) if row else await self._erasure_in_redis(run)

    async def erasures_in_redis(self, partitions: Iterable[int]) -> AsyncIterator[Erasure]:
        """Yield the records of the runs that were erased while there was no database."""
        for partition in partitions:
            async for page in scan_records(self._records, partition, "tombstones"):
                for tombstone in map(parse_tombstone, page.values()):
                    if isinstance(tombstone, Erasure):
                        yield tombstone

    async def _erasure_in_redis(self, run: str) -> Erasure | None:
        tombstone = await self._maintenance.tombstone(run)
        return tombstone if isinstance(tombstone, Erasure) else None

    async def _read_moved(self, run: str, after: int) -> tuple[list[StoredEvent], bool]:
        database = await self._binding.for_reading()
        return await database.reader.read(run, after) if database else ([], False)


async def _read_served(
    database: HistoryDatabase, ranges: Sequence[EventRange]
) -> list[list[StoredEvent]]:
    """Read ranges, but none of a run that is unfinished: Redis has lost that."""
    rows = await database.index.rows({stream for stream, _, _ in ranges})
    served = {stream for stream, row in rows.items() if row.ending or is_shared_stream(stream)}
    pages = iter(await database.reader.read_ranges([one for one in ranges if one[0] in served]))
    return [next(pages) if stream in served else [] for stream, _, _ in ranges]
