"""Goes through the ended runs that Redis has, and tells which of them other runs still need."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from datetime import datetime

from ...domain.statuses import RUN_ENDED, RunStatus
from ..concurrency import map_concurrently
from ..ports.retention import Retention
from ..ports.run_index import RunIndex

_PAGE_SIZE = 1000
# So many pages of runs that must stay are looked at in one go. The next go carries on from there.
_MAX_FRUITLESS_PAGES = 3


class EndedRuns:
    """The ended runs of one partition, oldest first."""

    def __init__(self, partition: int, retention: Retention, index: RunIndex) -> None:
        self._partition = partition
        self._retention = retention
        self._index = index
        self._cursors: dict[RunStatus, str] = {}

    async def sweep(
        self, until: datetime, remove: Callable[[list[str]], Awaitable[int]], is_thorough: bool
    ) -> AsyncGenerator[int, None]:
        """Offer pages of runs that were created up to a time, and yield how many each lost."""
        for status in sorted(RUN_ENDED):
            if is_thorough:
                self._cursors[status] = ""
            fruitless_pages = 0
            while is_thorough or fruitless_pages < _MAX_FRUITLESS_PAGES:
                cursor = self._cursors.get(status, "")
                runs, self._cursors[status] = await self._retention.ended_runs(
                    self._partition, status, cursor, until, _PAGE_SIZE
                )
                removed = await remove(runs) if runs else 0
                if removed:
                    yield removed
                else:
                    fruitless_pages += 1
                if not self._cursors[status]:
                    break

    async def unfinished_lineages(self, parents: Iterable[str | None]) -> set[str]:
        """Return those of some parents that have not ended, or are below a run that has not."""
        runs = list(set(filter(None, parents)))
        verdicts = await map_concurrently(self._is_lineage_unfinished, runs) if runs else []
        return {run for run, verdict in zip(runs, verdicts, strict=True) if verdict}

    async def _is_lineage_unfinished(self, run: str | None) -> bool:
        while run and (summary := await self._index.summary(run)):
            if summary.status not in RUN_ENDED:
                return True
            run = summary.parent
        return False
