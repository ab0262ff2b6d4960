"""Copies one partition's events to the history database, exactly once.

The feed says which streams have new events, and the database's own heads say which of those it
lacks. So a feed that repeats itself, as after a rebuild or a fail-over, copies nothing twice. Each
write is a compare-and-set of the partition's progress, so any number of processes may try.
"""

from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from itertools import islice
from typing import Any

import anyio

from ...domain.errors import HistoryError, StoreUnavailableError
from ...domain.events import StoredEvent, chain_hash, hashed_text
from ...domain.ids import derive_id_beside
from ...domain.retention import Marker
from ...projections.stream_row import StreamRow, digest_pinned_in
from ..concurrency import map_concurrently
from ..logs import logger
from ..plans import PlanCache
from ..ports.event_store import EventStore
from ..ports.feed import START_CURSOR, Feed, FeedEntry, cursor_order
from ..ports.history import Batch, CopyConflictError, HistoryDatabase, Progress
from ..ports.retention import HistoryLink, Retention
from ..session import StoreSession
from .divergence import last_agreed_position
from .policy import RetentionPolicies

_ENTRIES_PER_READ = 1000
_MAX_BATCH_EVENTS = 30_000
_MAX_BATCH_BYTES = 16 * 1024 * 1024
# Each may give a page of a megabyte.
_STREAMS_PER_CAREFUL_READ = 128


@dataclass(slots=True)
class _Wanted:
    """What some entries of the feed say of one stream."""

    first: int
    last: int
    entry: str
    is_plain: bool
    """Whether the pointers follow on from each other, and their size is known."""


class Copier:
    """Its calls may raise `CopyConflictError`, and can then simply be made again."""

    def __init__(
        self,
        partition: int,
        database: HistoryDatabase,
        session: StoreSession,
        events: EventStore,
        feed: Feed,
        retention: Retention,
        plans: PlanCache,
        policies: RetentionPolicies,
    ) -> None:
        self.partition = partition
        self._database = database
        self._session = session
        self._events = events
        self._feed = feed
        self._retention = retention
        self._plans = plans
        self._policies = policies
        self._lock = anyio.Lock()
        self._progress: Progress | None = None
        self.copied_events = 0
        """How many events this process has stored."""

    async def progress(self, is_fresh: bool = False) -> Progress:
        """Return the partition's progress. Unless it `is_fresh`, as this process last knew it."""
        if is_fresh:
            async with self._lock:
                self._progress = None
        if self._progress is None:
            return await self._database.writer.progress(self.partition)
        return self._progress

    async def copy_batch(self, link: HistoryLink) -> bool:
        """Copy what the next entries of the feed point to, and return whether more may follow."""
        async with self._exclusively() as progress:
            entries = await self._feed.since(self.partition, progress.cursor, _ENTRIES_PER_READ)
            is_found = bool(entries) and _place_of(entries[0]) == (progress.cursor, progress.digest)
            if not is_found and progress.cursor not in (START_CURSOR, link.horizon):
                await self._begin_again(progress, link)
                return True
            if is_found and len(entries) == 1 and link.copied != progress.cursor:
                await self._retention.mark_copied(self.partition, entries[0])
            new_entries = [entry for entry in entries if entry.cursor != progress.cursor]
            if not new_entries:
                return False
            wanted, taken = _gather(new_entries)
            await self._copy(wanted, new_entries[:taken])
            return taken < len(new_entries) or len(entries) == _ENTRIES_PER_READ

    async def agreed_rows(self, streams: Collection[str]) -> dict[str, StreamRow]:
        """Set aside what Redis does not have of some streams, and return their rows."""
        async with self._exclusively():
            return await self._agreed_rows(streams)

    async def note_reconciled(self, since: int) -> None:
        """Record that all heads have been compared, unless they have come into doubt again."""
        async with self._exclusively() as progress:
            if progress.unreconciled_since == since:
                await self._append(Batch(), unreconciled_since=0)

    async def _copy(self, wanted: dict[str, _Wanted], entries: Sequence[FeedEntry]) -> None:
        rows = await self._database.index.rows(wanted)
        plain_rows = []
        for stream, want in wanted.items():
            row = rows.get(stream) or StreamRow(stream)
            if want.is_plain and want.first == row.position + 1 and not row.ending:
                plain_rows.append(row)
        ranges = [(row.id, row.position + 1, wanted[row.id].last) for row in plain_rows]
        pages = await self._events.read_small_ranges(ranges)

        batch = Batch(entries=entries)
        for row, page in zip(plain_rows, pages, strict=True):
            if page and self._continues(row, page[0]):
                row.entry = wanted.pop(row.id).entry
                batch.rows.append(row)
                batch.events.append(page)
        doubtful = iter(wanted.items())
        while some := dict(islice(doubtful, _STREAMS_PER_CAREFUL_READ)):
            await self._copy_carefully(some)

        cursor, digest = _place_of(entries[-1])
        await self._append(batch, cursor=cursor, digest=digest)
        await self._retention.mark_copied(self.partition, entries[-1])

    def _continues(self, row: StreamRow, event: StoredEvent) -> bool:
        """Return whether an event follows a row's head, which is cheaper than reading that."""
        if not row.position:
            return True
        text = hashed_text(row.id, *event[:-1])
        return chain_hash(row.head, text, self._session.audit_key) == event.hash

    async def _copy_carefully(self, wanted: dict[str, _Wanted]) -> None:
        """Copy streams in pages, having compared their hashes in both stores."""
        agreed = await self._agreed_rows(wanted)
        rows = [agreed.get(stream) or StreamRow(stream) for stream in wanted]

        async def next_page(row: StreamRow) -> list[StoredEvent]:
            return await self._page_after(row, wanted[row.id].last)

        while rows := [row for row in rows if row.position < wanted[row.id].last]:
            batch = Batch()
            for row, page in zip(rows, await map_concurrently(next_page, rows), strict=True):
                if page:
                    row.entry = wanted[row.id].entry
                    batch.rows.append(row)
                    batch.events.append(page)
            if batch.rows:
                await self._append(batch)
            rows = batch.rows

    async def _page_after(self, row: StreamRow, last: int) -> list[StoredEvent]:
        if row.erased_at:
            return []
        try:
            page, _ = await self._events.read(row.id, max(row.position - 1, 0))
            if page and page[0].position == row.position:
                if page[0].hash != row.head:
                    raise CopyConflictError  # There has been a fail-over since they were compared.
                page = page[1:] or (await self._events.read(row.id, row.position))[0]
        except HistoryError as error:
            logger().error("cannot copy a damaged stream", cause=str(error))
            return []
        return [event for event in page if event.position <= last]

    async def _agreed_rows(self, streams: Collection[str]) -> dict[str, StreamRow]:
        rows = await self._database.index.rows(streams)
        compare = partial(last_agreed_position, self._events, self._database.reader)
        positions = await map_concurrently(compare, rows.values())
        conflicts = [
            (row, position)
            for row, position in zip(rows.values(), positions, strict=True)
            if position < row.position
        ]
        for row, position in conflicts:
            await self._make_way(row, position)
        return await self._database.index.rows(streams) if conflicts else rows

    async def _make_way(self, row: StreamRow, agreed_position: int) -> None:
        writer = self._database.writer
        if agreed_position == 0 and await self._has_free_key(row):
            new_id = derive_id_beside(row.id, "earlier", row.id, row.head)
            async with self._next_progress() as progress:
                await writer.rename(self.partition, progress, row.id, new_id)
            return
        async with self._next_progress() as progress:
            await writer.retract(self.partition, progress, row.id, agreed_position)
        logger().warning("set aside what Redis has lost", stream=row.id, after=agreed_position)

    async def _has_free_key(self, row: StreamRow) -> bool:
        """Return whether an ended run's start key may rightly have started another run."""
        if not (row.ending and row.start_key and row.marker):
            return False
        now = self._session.now(self.partition).timestamp()
        return Marker.parse(row.marker).has_expired(await self._policies.current(), now)

    async def _begin_again(self, progress: Progress, link: HistoryLink) -> None:
        """Go back to the start of the feed in Redis, which no longer has the cursor's entry."""
        since = progress.version + 1
        await self._append(Batch(), cursor=START_CURSOR, digest="", unreconciled_since=since)
        if cursor_order(progress.cursor) < cursor_order(link.horizon):
            logger().error(
                "the history database has gone back in time, and lacks runs that have left Redis",
                cure="restore a later backup of it",
            )

    async def _append(self, batch: Batch, **changes: Any) -> None:
        await load_pinned_plans(self._plans, self.partition, batch)
        async with self._next_progress(**changes) as progress:
            await self._database.writer.append(self.partition, progress, batch)
        self.copied_events += sum(map(len, batch.events))

    @asynccontextmanager
    async def _exclusively(self) -> AsyncIterator[Progress]:
        """Give the progress, which must be read before all that a write depends on."""
        async with self._lock:
            self._progress = await self.progress()
            try:
                yield self._progress
            except BaseException:
                self._progress = None
                raise

    @asynccontextmanager
    async def _next_progress(self, **changes: Any) -> AsyncIterator[Progress]:
        """Give the progress for one write, and keep it if that succeeds."""
        progress = self._progress
        assert progress
        server = await self._retention.server_state(self.partition)
        if server.lineage and server.lineage == progress.former_lineage:
            # Its view would set aside what the new primary has, and may already have let go of.
            raise StoreUnavailableError("this Redis has been replaced in a fail-over.")
        progress = progress._replace(
            version=progress.version + 1,
            former_lineage=server.former_lineage or progress.former_lineage,
            **changes,
        )
        yield progress
        self._progress = progress


async def load_pinned_plans(plans: PlanCache, partition: int, batch: Batch) -> None:
    """Add to a batch the definitions that its new runs pin."""
    digests = {digest_pinned_in(events) for events in batch.events if events}
    for digest in filter(None, digests):
        with suppress(HistoryError):  # Its runs are copied, but never count as ended.
            batch.plans[digest] = await plans.load(partition, digest)


def _place_of(entry: FeedEntry) -> tuple[str, str]:
    """Return an entry's cursor and its digest."""
    return entry.cursor, sha256(entry.pointers.encode()).hexdigest()[:16]


def _gather(entries: Sequence[FeedEntry]) -> tuple[dict[str, _Wanted], int]:
    """Return what the first entries point to, up to a batch's bounds, and how many those are."""
    wanted: dict[str, _Wanted] = {}
    events = 0
    size = 0
    for taken, entry in enumerate(entries, 1):
        has_size = entry.data_size is not None
        size += entry.data_size or 0
        for stream, first, last in entry.ranges():
            events += last - first + 1
            want = wanted.get(stream)
            if want is None:
                wanted[stream] = _Wanted(first, last, entry.cursor, has_size)
            else:
                want.is_plain &= has_size and first == want.last + 1
                want.last = max(want.last, last)
                want.entry = entry.cursor
        if events >= _MAX_BATCH_EVENTS or size >= _MAX_BATCH_BYTES:
            return wanted, taken
    return wanted, len(entries)
