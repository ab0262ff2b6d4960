"""The views of many runs at once: lists, counts, groups, what they share, and what they await."""

from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import anyio

from ...domain.errors import HistoryError, InputError, NotFoundError
from ...domain.statuses import RunStatus
from ...domain.wording import quote
from ...projections.run_state import RunSummary
from ...projections.search.durations import Percentiles, task_percentiles
from ...projections.search.filter_options import parse_filters
from ...projections.search.filters import RunFilter
from ...projections.search.findings import WhyAll
from ...projections.search.grouping import Group, Grouping
from ...projections.search.root_errors import RootErrors
from ...projections.stream_row import StreamRow
from ...projections.waiting import Waiting, waiting_in
from ..concurrency import map_concurrently
from ..ports.run_index import cursor_of, place_of
from ..search.finder import ALL, RunFinder
from ..search.redis_rows import Detail
from ..session import StoreSession
from .run_reader import RunReader
from .streams import StreamQueries

_WORKFLOWS_AT_ONCE = 2
_RUNS_FOR_PERCENTILES = 1000
_RUNS_FOR_TASK_PERCENTILES = 50
_WAITING_RUNS_PER_PAGE = 50
_SAMPLE_DIGITS = 8


class RunPage(NamedTuple):
    """Some runs, newest first."""

    runs: list[RunSummary]
    next_cursor: str | None


class WaitingPage(NamedTuple):
    """The waits of some runs, the newest run first."""

    waits: list[Waiting]
    next_cursor: str | None


class SelectionQueries:
    """Answers questions about the runs that pass a filter."""

    def __init__(
        self, session: StoreSession, finder: RunFinder, reader: RunReader, streams: StreamQueries
    ) -> None:
        self._session = session
        self._finder = finder
        self._reader = reader
        self._streams = streams

    async def parse(self, options: Mapping[str, Any]) -> RunFilter:
        """Return the filter that a user's options describe. `2h` counts from the store's time."""
        parse_filters(options, self._session.now())  # A bad filter needs no store to be refused.
        await self._session.open()
        return parse_filters(options, self._session.now())

    async def newest(
        self, wanted: RunFilter, limit: int | None = None
    ) -> AsyncIterator[RunSummary]:
        """Yield the runs, newest first."""
        if limit is not None and (type(limit) is not int or limit < 0):
            raise InputError(f"a limit is a whole number of runs, not {quote(limit)}.")
        async for row in self._finder.rows(wanted, limit=limit, whole=False):
            yield row.summary()

    async def ids(self, wanted: RunFilter) -> AsyncIterator[str]:
        """Yield the id of every run, newest first, or raise if some cannot be seen."""
        async for row in self._finder.rows(wanted, limit=ALL):
            yield row.id

    async def page(self, wanted: RunFilter, cursor: str, limit: int) -> RunPage:
        """Return one page of the runs. The first page has an empty cursor."""
        rows, next_cursor = await self._page(wanted, cursor, limit)
        return RunPage([row.summary() for row in rows], next_cursor)

    async def count(self, wanted: RunFilter) -> int:
        """Return how many runs there are."""
        return (await self._finder.count(wanted, Grouping())).total()

    async def groups(self, wanted: RunFilter, by: str) -> list[Group]:
        """Return how many runs have each value of a field, a tag or a key of the input."""
        grouping = Grouping.by(by)
        return grouping.rows(await self._finder.count(wanted, grouping))

    async def why(self, wanted: RunFilter) -> WhyAll:
        """Return what the runs have in common, against the other runs of their workflows."""
        errors = RootErrors(wanted)
        async for row in self._finder.rows(wanted, limit=ALL, detail=Detail.ALL_EVENTS):
            errors.add(row)
        populations = errors.populations()
        turns = anyio.Semaphore(_WORKFLOWS_AT_ONCE)

        async def compare(workflow: str) -> None:
            async with turns:
                size = await self.count(populations[workflow])
                sample = _sample_of(populations[workflow], size, errors.sample_size(workflow))
                rows = self._finder.rows(sample, limit=ALL, detail=Detail.ALL_EVENTS)
                errors.compare(workflow, [row async for row in rows])

        await map_concurrently(compare, list(populations))
        return errors.report()

    async def waiting(self, wanted: RunFilter) -> AsyncIterator[Waiting]:
        """Yield every task that waits for a signal."""
        cursor: str | None = ""
        while cursor is not None:
            waits, cursor = await self.waiting_page(wanted, cursor, _WAITING_RUNS_PER_PAGE)
            for wait in waits:
                yield wait

    async def waiting_page(self, wanted: RunFilter, cursor: str, limit: int) -> WaitingPage:
        """Return the waits of up to `limit` runs."""

        async def waits_of(row: StreamRow) -> list[Waiting]:
            with suppress(NotFoundError, HistoryError):
                waits = waiting_in(await self._reader.fold(row.id))
                return [wait for wait in waits if wanted.waiting_for in (None, wait.signal)]
            return []

        rows, next_cursor = await self._page(replace(wanted, is_waiting=True), cursor, limit)
        by_run = await map_concurrently(waits_of, rows)
        return WaitingPage([wait for waits in by_run for wait in waits], next_cursor)

    async def durations(self, wanted: RunFilter, workflow: str) -> list[Percentiles]:
        """Return the percentiles of a workflow's newest completed runs, and then of its tasks."""
        completed = replace(wanted.with_statuses(RunStatus.COMPLETED), workflows=(workflow,))
        rows, _ = await self._page(completed, "", _RUNS_FOR_PERCENTILES)
        if not rows:
            return []
        seconds = [((row.ended_at or 0) - (row.created_at or 0)) / 1e6 for row in rows]
        runs = []
        for row in rows[:_RUNS_FOR_TASK_PERCENTILES]:
            with suppress(NotFoundError, HistoryError):
                first_page, _ = await self._streams.page(row.id, 0)
                runs.append(first_page)
        return [Percentiles.of(workflow, None, seconds), *task_percentiles(workflow, runs)]

    async def _page(
        self, wanted: RunFilter, cursor: str, limit: int
    ) -> tuple[list[StreamRow], str | None]:
        below = place_of(cursor) if cursor else None
        rows = [
            row async for row in self._finder.rows(wanted, below=below, limit=limit, whole=False)
        ]
        return rows, cursor_of(rows[-1].place) if len(rows) == limit else None


def _sample_of(population: RunFilter, size: int, wanted: int) -> RunFilter:
    """Return the filter of about so many runs. Ids are random, so the lowest are a fair sample."""
    if size <= wanted:
        return population
    bound = 16**_SAMPLE_DIGITS * wanted // size
    return replace(population, ids_below=f"{bound:0{_SAMPLE_DIGITS}x}")
