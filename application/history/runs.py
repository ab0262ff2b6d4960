"""Finds runs wherever they are. While the database cannot be read, lists have what Redis has."""

import math
import time
from collections.abc import Sequence
from itertools import compress

from ...domain.errors import StoreError
from ...domain.ids import RUN_ID_LENGTH
from ...domain.statuses import RunStatus
from ...domain.times import format_time
from ...projections.run_state import RunSummary
from ..concurrency import map_concurrently
from ..logs import logger
from ..ports.maintenance import Maintenance
from ..ports.retention import Retention
from ..ports.run_index import RunIndex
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
        maintenance: Maintenance,
        retention: Retention,
        binding: HistoryBinding,
        events: AllEvents,
    ) -> None:
        self._session = session
        self._index = index
        self._maintenance = maintenance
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
            self.warn_of_missing(error)
            moved = []
        return sorted({*matches, *moved})[:limit]

    async def ever_started(self, runs: Sequence[str]) -> set[str]:
        """Return those of some runs that exist in either store, or have left a tombstone."""
        found = {summary.id for summary in await self._index.summaries(runs)}
        others = [run for run in runs if run not in found]
        tombstones = await map_concurrently(self._maintenance.tombstone, others)
        found.update(compress(others, tombstones))
        others = [run for run in others if run not in found]
        if others and (database := await self._binding.for_reading()):
            found.update(
                run for run, row in (await database.index.rows(others)).items() if row.ending
            )
        return found

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        """Return how many runs have each status. It asks only Redis, which counts what has left."""
        counts = dict(zip(statuses, await self._index.count(workflow, statuses), strict=True))
        for (name, status), runs in (await self._retention.moved_counts()).items():
            if workflow in (None, name) and status in counts:
                counts[RunStatus(status)] += runs
        return list(counts.values())

    async def is_newer_than_all_moved(self, run: str) -> bool:
        """Return whether Redis has a run, and every run of its partition that was created since."""
        summary = await self._index.summary(run)
        if summary is None:
            return False
        moved_until = await self._binding.moved_until(self._session.partition_of(run))
        return not moved_until or moved_until < format_time(summary.created_at)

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

    def warn_of_missing(self, error: StoreError) -> None:
        """Log, once in a while, that the database cannot be read."""
        if time.monotonic() - self._warned_at >= _WARNING_INTERVAL_SECONDS:
            self._warned_at = time.monotonic()
            logger().warning("the runs that have left Redis are left out", cause=str(error))
