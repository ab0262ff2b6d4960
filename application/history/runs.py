"""Finds runs wherever they are. While the database cannot be read, lists have what Redis has."""

import math
import time
from collections.abc import Collection, Sequence

from ...domain.errors import StoreError
from ...domain.ids import RUN_ID_LENGTH
from ...domain.statuses import RUN_ENDED, RunStatus
from ...domain.times import format_time
from ...projections.run_state import RunSummary
from ..concurrency import map_concurrently
from ..logs import logger
from ..ports.retention import Retention
from ..ports.run_index import RunIndex, sort_key
from ..session import StoreSession
from .binding import EmptiedRedisError, HistoryBinding
from .events import AllEvents

_WARNING_INTERVAL_SECONDS = 60.0


class AllRuns:
    """Redis is read first. Runs only ever move from there, so none is missed."""

    def __init__(
        self,
        session: StoreSession,
        index: RunIndex,
        retention: Retention,
        binding: HistoryBinding,
        events: AllEvents,
    ) -> None:
        self._session = session
        self._index = index
        self._retention = retention
        self._binding = binding
        self._events = events
        self._warned_at = -math.inf

    async def summary(self, run: str) -> RunSummary | None:
        """Return one run's row."""
        if summary := await self._index.summary(run):
            return summary
        row = await self._events.moved_row(run)
        return row.summary() if row and not row.erased_at else None

    async def matching(self, prefix: str, limit: int) -> list[str]:
        """Return up to `limit` run ids that begin with a prefix."""
        matches = await self._index.matching(prefix, limit)
        if matches and len(prefix) == RUN_ID_LENGTH:
            return matches
        try:
            database = await self._binding.for_reading()
            moved = await database.index.matching(prefix, limit) if database else []
        except StoreError as error:
            if not matches:
                raise
            self._warn(error)
            moved = []
        return sorted({*matches, *moved})[:limit]

    async def page(
        self, workflow: str | None, statuses: Collection[RunStatus], cursor: str, limit: int
    ) -> tuple[list[RunSummary], str]:
        """Do what `RunIndex.page` does."""
        in_redis, next_cursor = await self._index.page(workflow, statuses, cursor, limit)
        moved = await self._moved_page(workflow, RUN_ENDED.intersection(statuses), cursor, limit)
        if len(moved) == limit:
            next_cursor = max(next_cursor, sort_key(moved[-1]))
        # Below the end of either store's page, that store may have more.
        by_id = {run.id: run for run in (*moved, *in_redis) if sort_key(run) >= next_cursor}
        runs = sorted(by_id.values(), key=sort_key, reverse=True)
        if len(runs) > limit:
            return runs[:limit], sort_key(runs[limit - 1])
        return runs, next_cursor

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        """Return how many runs have each status. It asks only Redis, which counts what has left."""
        counts = dict(zip(statuses, await self._index.count(workflow, statuses), strict=True))
        for (name, status), runs in (await self._retention.moved_counts()).items():
            if workflow in (None, name) and status in counts:
                counts[RunStatus(status)] += runs
        return list(counts.values())

    async def require_none_missed(self, newest: RunSummary | None) -> None:
        """Raise if the database cannot be read, and may have a run that is newer than this one."""
        times = await map_concurrently(self._binding.moved_until, self._session.partitions)
        created = format_time(newest.created_at) if newest else ""
        is_newest = all(not moved_until or moved_until <= created for moved_until in times)
        if not (newest and is_newest) and (database := await self._binding.for_reading()):
            await database.index.matching("", 1)

    async def require_not_emptied(self, run: str | None) -> None:
        """Raise if a run, or every run, is missing because Redis has been emptied."""
        partition = self._session.partition_of(run) if run else 0
        try:
            if self._binding.configured and not (await self._retention.link(partition)).database:
                await self._binding.require_not_emptied(partition)
        except EmptiedRedisError:
            raise
        except StoreError:
            return  # Nothing has moved, so the database is not needed.

    async def _moved_page(
        self, workflow: str | None, statuses: Collection[RunStatus], cursor: str, limit: int
    ) -> list[RunSummary]:
        try:
            database = await self._binding.for_reading() if statuses else None
            rows = await database.index.page(workflow, statuses, cursor, limit) if database else []
        except StoreError as error:
            self._warn(error)
            return []
        return [row.summary() for row in rows]

    def _warn(self, error: StoreError) -> None:
        if time.monotonic() - self._warned_at >= _WARNING_INTERVAL_SECONDS:
            self._warned_at = time.monotonic()
            logger().warning("the runs that have left Redis are left out", cause=str(error))
