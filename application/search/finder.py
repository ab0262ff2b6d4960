"""Finds and counts the runs that pass a filter, wherever they are.

A search takes some runs from Redis, and the rest from the history database:

- If the database is nearly up to date, it answers by its indexes, and only the runs that it is
  behind on are read in Redis.
- Otherwise Redis's lists are scanned, a page at a time, and the database adds the ended runs. A
  page by workflow, status and time is always made so, since the lists answer that at once.

Redis is read first. Runs only ever move from there, so none is missed.
"""

import sys
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from operator import attrgetter

from ...domain.batching import batched
from ...domain.errors import StoreError
from ...domain.statuses import RUN_ENDED, RUN_RETRYABLE, RUN_UNFINISHED, RunStatus
from ...projections.search.filters import RunFilter
from ...projections.search.grouping import Grouping
from ...projections.stream_row import Place, StreamRow
from ..history.binding import HistoryBinding
from ..history.runs import AllRuns
from ..ports.history import HistoryDatabase
from ..ports.run_index import RunIndex
from ..session import StoreSession
from .lag import Lag, LagReader
from .redis_rows import Detail, RedisRows

ALL = sys.maxsize
"""The `limit` of a caller that is sure to read every run."""

# Most callers want only the newest few runs, so pages begin small and grow.
_FIRST_PAGE_SIZE = 25
_MAX_PAGE_SIZE = 1000
_PAGE_GROWTH = 4

_Pages = AsyncGenerator[list[StreamRow], None]


@dataclass
class _Search:
    """One call of `RunFinder.rows`."""

    wanted: RunFilter
    detail: Detail
    is_whole: bool
    below: Place | None
    """The runs above this place have been given."""
    page_size: int

    def grow(self) -> None:
        self.page_size = min(self.page_size * _PAGE_GROWTH, _MAX_PAGE_SIZE)


class RunFinder:
    """Its answers are the same with a database, without one, and while that lags."""

    def __init__(
        self,
        session: StoreSession,
        index: RunIndex,
        binding: HistoryBinding,
        all_runs: AllRuns,
        lag: LagReader,
        redis_rows: RedisRows,
    ) -> None:
        self._session = session
        self._index = index
        self._binding = binding
        self._all_runs = all_runs
        self._lag = lag
        self._redis_rows = redis_rows

    async def rows(
        self,
        wanted: RunFilter,
        *,
        below: Place | None = None,
        limit: int | None = None,
        detail: Detail = Detail.SUMMARY,
        whole: bool = True,
    ) -> AsyncIterator[StreamRow]:
        """Yield the runs' rows, newest first, with at least so much `detail`.

        Unless the answer must be `whole`, a database that is away gives only a warning.
        """
        if limit == 0 or not wanted.possible_statuses:
            return
        detail = max(detail, Detail.for_filter(wanted))
        page_size = min(limit or _FIRST_PAGE_SIZE, _MAX_PAGE_SIZE)
        search = _Search(wanted, detail, whole, below, page_size)
        lag = None if wanted.is_by_list and detail is Detail.SUMMARY else await self._read_lag()
        remaining = limit or ALL
        async with aclosing(self._by_index(search, lag) if lag else self._by_scan(search)) as pages:
            async for page in pages:
                rows = await self._unresolved(page) if wanted.unresolved else page
                for row in rows[:remaining]:
                    yield row
                remaining -= len(rows)
                if remaining <= 0:
                    return

    async def count(self, wanted: RunFilter, grouping: Grouping) -> Counter[str]:
        """Return how many runs each group has."""
        detail = max(Detail.for_filter(wanted), Detail.for_grouping(grouping))
        counts = Counter[str]()
        if wanted.unresolved:  # Any of these may have a retry that only Redis knows of.
            retryable = wanted.with_statuses(*RUN_RETRYABLE)
            async for row in self.rows(retryable, limit=ALL, detail=detail):
                counts.update(grouping.groups_of(row))
            wanted = replace(wanted, unresolved=False)
            wanted = wanted.with_statuses(RunStatus.COMPLETED, *RUN_UNFINISHED)
        if wanted.possible_statuses:
            counts.update(await self._count(wanted, grouping, detail))
        return counts

    async def _count(self, wanted: RunFilter, grouping: Grouping, detail: Detail) -> Counter[str]:
        if lag := await self._read_lag():
            recent = await self._lagging_rows(wanted, detail, lag)
            database: HistoryDatabase | None = lag.database
        else:
            recent = await self._scan_all(_Search(wanted, detail, True, None, _MAX_PAGE_SIZE))
            database = await self._with_moved_runs(wanted)

        counts = Counter[str]()
        if database:
            stale = lag.runs if lag else None
            counts, last_ending = await database.search.count(wanted, stale, grouping)
            recent = await _not_counted(recent, database, last_ending)
        for row in recent:
            counts.update(grouping.groups_of(row))
        return counts

    async def _read_lag(self) -> Lag | None:
        await self._session.open()
        try:
            return await self._lag.read()
        except StoreError:  # The scan needs the database only if runs have moved there.
            return None

    async def _by_index(self, search: _Search, lag: Lag) -> _Pages:
        recent = await self._lagging_rows(search.wanted, search.detail, lag)
        async for rows in self._merged(search, recent, lag.database, lag.runs, floor=None):
            unfinished = [row.id for row in rows if row.ended_at is None]
            # The database keeps the row of an unfinished run that has been set aside.
            listed = {one.id for one in await self._session.read(self._index.summaries, unfinished)}
            yield [row for row in rows if row.ended_at is not None or row.id in listed]

    async def _by_scan(self, search: _Search) -> _Pages:
        while True:
            recent, floor = await self._scan_page(search)
            try:
                database = await self._with_moved_runs(search.wanted)
                async for rows in self._merged(search, recent, database, None, floor):
                    yield rows
            except StoreError as error:
                if search.is_whole:
                    raise
                self._all_runs.warn_of_missing(error)
                async for rows in self._merged(search, recent, None, None, floor):
                    yield rows
            if floor is None:
                return

    async def _merged(
        self,
        search: _Search,
        recent: Sequence[StreamRow],
        database: HistoryDatabase | None,
        stale: Collection[str] | None,
        floor: Place | None,
    ) -> _Pages:
        """Yield `recent` among the database's rows, down to a place or to the end."""
        wanted = replace(search.wanted, since=floor[0]) if floor else search.wanted
        while True:
            stored = []
            size = search.page_size
            if database:
                stored = await database.search.page(wanted, stale, search.below, size)
            has_more = len(stored) == size and not (floor and stored[-1].place <= floor)
            end = stored[-1].place if has_more else floor
            rows = _between([*stored, *recent], end, search.below)
            search.below = end
            search.grow()
            yield rows
            if not has_more:
                return

    async def _scan_page(self, search: _Search) -> tuple[list[StreamRow], Place | None]:
        wanted = search.wanted
        summaries, floor = await self._session.read(
            self._index.page, wanted, search.below, search.page_size
        )
        read = self._redis_rows.matching
        return await self._session.read(read, summaries, wanted, search.detail, {}), floor

    async def _scan_all(self, search: _Search) -> list[StreamRow]:
        rows, search.below = await self._scan_page(search)
        while search.below:
            page, search.below = await self._scan_page(search)
            rows += page
        return rows

    async def _lagging_rows(self, wanted: RunFilter, detail: Detail, lag: Lag) -> list[StreamRow]:
        rows = []
        for runs in batched(lag.runs, _MAX_PAGE_SIZE):
            summaries = await self._session.read(self._index.summaries, runs)
            copied = {}
            if detail is Detail.ALL_EVENTS:
                copied = await self._session.read(lag.database.index.rows, runs)
            read = self._redis_rows.matching
            rows += await self._session.read(read, summaries, wanted, detail, copied)
        return rows

    async def _with_moved_runs(self, wanted: RunFilter) -> HistoryDatabase | None:
        if RUN_ENDED.isdisjoint(wanted.possible_statuses):
            return None
        return await self._binding.for_reading()

    async def _unresolved(self, rows: list[StreamRow]) -> list[StreamRow]:
        retries = [row.next_retry for row in rows if row.next_retry and row.status in RUN_RETRYABLE]
        made = await self._session.read(self._all_runs.ever_started, retries)
        return [row for row in rows if row.next_retry not in made]


async def _not_counted(
    rows: Sequence[StreamRow], database: HistoryDatabase, last_ending: int
) -> list[StreamRow]:
    """Leave out the runs that had ended in the database by the time that it counted."""
    counted = set()
    for runs in batched([row.id for row in rows], _MAX_PAGE_SIZE):
        copied = (await database.index.rows(runs)).values()
        counted |= {row.place for row in copied if row.ending and row.ending <= last_ending}
    return [row for row in rows if row.place not in counted]


def _between(rows: Iterable[StreamRow], low: Place | None, high: Place | None) -> list[StreamRow]:
    """Return the rows from `low` on and below `high`, newest first, and each run only once."""
    by_place = {
        row.place: row
        for row in rows
        if (low is None or row.place >= low) and (high is None or row.place < high)
    }
    return sorted(by_place.values(), key=attrgetter("place"), reverse=True)
