"""Makes the rows of runs from what Redis has, reading no more of each than a search needs."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

from ...domain.batching import batched
from ...domain.errors import HistoryError
from ...projections.run_state import RunSummary
from ...projections.search.filters import RunFilter
from ...projections.search.grouping import Grouping
from ...projections.stream_row import StreamRow, advance
from ..concurrency import map_concurrently
from ..history.pages import pages_of
from ..plans import PlanCache
from ..ports.event_store import EventStore

_RUNS_AT_ONCE = 64


class Detail(IntEnum):
    """How much of a run its row is made from."""

    SUMMARY = 0
    FIRST_EVENT = 1
    ALL_EVENTS = 2

    @classmethod
    def for_filter(cls, wanted: RunFilter) -> "Detail":
        """Return what it takes to tell whether a run passes a filter."""
        is_about_waits = wanted.waiting_for or wanted.is_waiting
        if wanted.versions or wanted.error or wanted.failed_task or is_about_waits:
            return cls.ALL_EVENTS
        return cls.FIRST_EVENT if wanted.where or wanted.unresolved else cls.SUMMARY

    @classmethod
    def for_grouping(cls, grouping: Grouping) -> "Detail":
        """Return what it takes to tell a run's groups."""
        if grouping.is_by_name:
            return cls.FIRST_EVENT
        is_in_summary = not grouping.term_prefixes and grouping.field in (
            None,
            "workflow",
            "status",
        )
        return cls.SUMMARY if is_in_summary else cls.ALL_EVENTS


class RedisRows:
    """The rows come from the code that makes the database's, so both give the same answers."""

    def __init__(self, events: EventStore, plans: PlanCache) -> None:
        self._events = events
        self._plans = plans

    async def matching(
        self,
        summaries: Sequence[RunSummary],
        wanted: RunFilter,
        detail: Detail,
        copied: Mapping[str, StreamRow],
    ) -> list[StreamRow]:
        """Return the rows that pass a filter. One that is `copied` needs only its newer events."""
        rows = [row for row in map(StreamRow.of_summary, summaries) if wanted.matches_summary(row)]
        if detail is Detail.SUMMARY:
            return rows

        async def complete(listed: StreamRow) -> StreamRow:
            try:
                if detail is Detail.FIRST_EVENT:
                    return await self._from_first_event(listed)
                return await self._from_all_events(listed, copied.get(listed.id))
            except HistoryError:  # A damaged run is still found by what the index has of it.
                return listed

        found: list[StreamRow] = []
        for some in batched(rows, _RUNS_AT_ONCE):
            found += filter(wanted.matches, await map_concurrently(complete, some))
        return found

    async def _from_first_event(self, listed: StreamRow) -> StreamRow:
        row = StreamRow(listed.id)
        [first] = await self._events.read_small_ranges([(row.id, 1, 1)])
        if first and '"debounces":true' in first[0].data:  # Later events may replace its input.
            return await self._from_all_events(listed, None)
        if first:
            plan = await self._plans.pinned_by(row.id, first[0])
            advance(row, first, {plan.digest: plan})
            row.status = listed.status
            row.ended_at = listed.ended_at
        return row

    async def _from_all_events(self, listed: StreamRow, copied: StreamRow | None) -> StreamRow:
        row = copied if copied and copied.place == listed.place else StreamRow(listed.id)
        async for page in pages_of(self._events.read, row.id, row.position):
            plans = [] if row.position else [await self._plans.pinned_by(row.id, page[0])]
            advance(row, page, {plan.digest: plan for plan in plans})
        return row
