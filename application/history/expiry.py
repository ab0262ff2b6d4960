"""Deletes the runs whose `history` is over, and the markers whose `keys` is."""

import math
from collections.abc import Container, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial

from ...domain.batching import batched
from ...domain.errors import HistoryError, NotFoundError
from ...domain.formats import FORMAT_2
from ...domain.retention import Marker, RetentionPolicy, seconds_in
from ...projections.stream_row import StreamRow, advance, from_microseconds, to_microseconds
from ..concurrency import map_concurrently
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..ports.event_store import EventStore
from ..ports.feed import START_CURSOR, Feed, cursor_at, cursor_order
from ..ports.history import HistoryDatabase
from ..ports.maintenance import Removal
from ..ports.records import FIRST_PAGE, Records
from ..ports.retention import Retention
from ..session import StoreSession
from .ended_runs import EndedRuns
from .feed import WholeFeed
from .key_generations import KeyGenerations
from .removal import RunRemover

_RUNS_PER_PAGE = 500
_RUNS_PER_READ = 100
# What one go may do, unless it is thorough. Each carries on where the last one stopped.
_MAX_PAGES_OF_RUNS = 60
_MAX_PAGES_OF_MARKERS = 20
# Unless it is thorough, a go is this late, so that whoever waits for a run gets to see its end.
_GRACE = timedelta(seconds=10)


class Expiry:
    """Deletes nothing that a subscriber has yet to read, or that an unfinished run needs."""

    def __init__(
        self,
        session: StoreSession,
        events: EventStore,
        feed: Feed,
        whole_feed: WholeFeed,
        catalog: Catalog,
        records: Records,
        retention: Retention,
        plans: PlanCache,
        remover: RunRemover,
        generations: KeyGenerations,
    ) -> None:
        self._session = session
        self._events = events
        self._feed = feed
        self._whole_feed = whole_feed
        self._catalog = catalog
        self._records = records
        self._retention = retention
        self._plans = plans
        self._remover = remover
        self._generations = generations
        self._marker_cursors: dict[int, str] = {}
        self._feed_cursors: dict[int, str] = {}
        self.expired_runs = 0
        self.expired_markers = 0

    async def expire_in_database(
        self, database: HistoryDatabase, policy: RetentionPolicy, is_thorough: bool
    ) -> None:
        """Delete the runs, of all partitions, that have moved and whose time is over."""
        now = self._now(0, is_thorough)
        cutoff = _cutoff(now, seconds_in(policy.history))
        ended_before = to_microseconds(cutoff) if cutoff else None
        read_by_all = [await self._slowest_cursor(at) for at in self._session.partitions]
        latest_end = 0
        kept = 0
        pages = 0
        while is_thorough or pages < _MAX_PAGES_OF_RUNS:
            pages += 1
            rows = await database.index.expired(
                to_microseconds(now), ended_before, kept, _RUNS_PER_PAGE
            )
            if not rows:
                break
            in_redis = await self._retention.present([row.id for row in rows])
            due = [
                row
                for row in rows
                if row.id not in in_redis
                and cursor_order(row.entry) <= read_by_all[self._session.partition_of(row.id)]
            ]
            if due:
                await self._delete(database, due)
                latest_end = max(latest_end, *(row.ended_at or 0 for row in due))
            else:
                kept += _RUNS_PER_PAGE
        if latest_end:
            until = cursor_at(from_microseconds(latest_end) + timedelta(seconds=1))
            for partition in self._session.partitions:
                await self._trim_database_feed(database, partition, until, is_thorough)

    async def shortest_history(self, policy: RetentionPolicy) -> float:
        """Return the least `history` of the namespace and of its registered workflows."""
        periods = [policy.history]
        for name in await self._catalog.names():
            with suppress(NotFoundError, HistoryError):
                own = (await self._plans.named(name)).definition.retention
                if own and own.history is not None:
                    periods.append(own.history)
        return min(map(seconds_in, periods))

    async def expire_in_redis(
        self, partition: int, ended_runs: EndedRuns, policy: RetentionPolicy, is_thorough: bool
    ) -> None:
        """Do the same for a partition of a namespace that has no database."""
        now = self._now(partition, is_thorough)
        cutoff = _cutoff(now, await self.shortest_history(policy))
        if cutoff is None:
            return
        unread = await self._whole_feed.unread(partition)
        delete = partial(self._delete_from_redis, ended_runs, policy, now, unread.keys())
        if sum([deleted async for deleted in ended_runs.sweep(cutoff, delete, is_thorough)]):
            await self._feed.trim(partition, cutoff)

    async def expire_markers(
        self, partition: int, policy: RetentionPolicy, is_thorough: bool
    ) -> None:
        """Look at some of a partition's markers, and delete those whose time is over."""
        now = self._session.now(partition).timestamp()
        cursor = FIRST_PAGE if is_thorough else self._marker_cursors.get(partition, FIRST_PAGE)
        pages = 0
        while is_thorough or pages < _MAX_PAGES_OF_MARKERS:
            pages += 1
            tombstones, cursor = await self._records.scan(partition, "tombstones", cursor)
            expired = {
                run: text
                for run, text in tombstones.items()
                if is_expired_marker(text, policy, now)
            }
            if times := [one.time for one in map(Marker.parse, expired.values()) if one.input]:
                await self._generations.prepare_to_free(max(times))
            if expired:
                await self._retention.delete_tombstones(partition, expired)
                self.expired_markers += len(expired)
            if cursor == FIRST_PAGE:
                break
        self._marker_cursors[partition] = cursor

    async def _slowest_cursor(self, partition: int) -> tuple[int, int]:
        subscribers = await self._feed.subscribers(partition)
        return cursor_order(subscribers[0].cursor if subscribers else START_CURSOR)

    async def _delete(self, database: HistoryDatabase, rows: Sequence[StreamRow]) -> None:
        removals = {row.id: _removal_of(row)._replace(has_moved=True) for row in rows}
        # Redis has their markers already, and no longer counts those that are erased.
        counted = [removals[row.id]._replace(tombstone=None) for row in rows if not row.erased_at]
        await self._remover.remove_from_redis(database, counted)
        await database.remover.remove(list(removals.values()), "expired")
        self.expired_runs += len(rows)

    async def _trim_database_feed(
        self, database: HistoryDatabase, partition: int, until: str, is_thorough: bool
    ) -> None:
        cursor: str | None = START_CURSOR
        if not is_thorough:
            cursor = self._feed_cursors.get(partition, START_CURSOR)
        pages = 0
        while cursor and (is_thorough or pages < _MAX_PAGES_OF_RUNS * 5):
            pages += 1
            self._feed_cursors[partition] = cursor
            cursor = await database.remover.trim_feed(partition, cursor, until)

    async def _delete_from_redis(
        self,
        ended_runs: EndedRuns,
        policy: RetentionPolicy,
        now: datetime,
        unread: Container[str],
        runs: list[str],
    ) -> int:
        runs = [run for run in runs if run not in unread]
        rows: list[StreamRow] = []
        for some in batched(runs, _RUNS_PER_READ):
            found = await map_concurrently(self._row_in_redis, some)
            rows += [row for row in found if _is_over(row, policy, now)]
        unfinished = await ended_runs.unfinished_lineages(row.parent for row in rows)
        removals = [_removal_of(row) for row in rows if row.parent not in unfinished]
        if removals:
            await self._session.require_format(FORMAT_2)  # An older release knows no markers.
            await self._remover.remove(None, removals, "expired")
            self.expired_runs += len(removals)
        return len(removals)

    async def _row_in_redis(self, run: str) -> StreamRow:
        """Return as much of a run's row as its first and last events give."""
        row = StreamRow(run)
        with suppress(HistoryError):
            [first] = await self._events.read_ranges([(run, 1, 1)])
            last = await self._events.last(run)
            if first and last:
                plan = await self._plans.pinned_by(run, first[0])
                advance(row, [*first, last], {plan.digest: plan})
        return row

    def _now(self, partition: int, is_thorough: bool) -> datetime:
        now = self._session.now(partition)
        return now if is_thorough else now - _GRACE


def _is_over(row: StreamRow, policy: RetentionPolicy, now: datetime) -> bool:
    if row.ended_at is None:
        return False
    expires_at = row.expires_at or row.ended_at + seconds_in(policy.history) * 1e6
    return expires_at <= to_microseconds(now)


def is_expired_marker(tombstone: str, policy: RetentionPolicy, now: float) -> bool:
    """Return whether the text of a tombstone is that of a marker whose time is over."""
    try:
        return Marker.parse(tombstone).has_expired(policy, now)
    except ValueError:  # The other tombstones stay for ever.
        return False


def _removal_of(row: StreamRow) -> Removal:
    return Removal(row.summary(), row.head, Marker.parse(row.marker) if row.marker else None)


def _cutoff(now: datetime, seconds: float) -> datetime | None:
    return None if math.isinf(seconds) else now - timedelta(seconds=seconds)
