"""Finds runs through the index."""

import re
from collections.abc import AsyncIterator
from datetime import datetime

from ...domain.errors import ArchivedError, InputError, NotFoundError
from ...domain.ids import RUN_ID_LENGTH
from ...domain.items.schema import ITEM_ID, ITEMS
from ...domain.statuses import RunStatus
from ...domain.wording import listing, quote
from ...projections.audit.erasure import Erasure
from ...projections.run_state import RunSummary
from ...projections.search.filters import ALL_STATUSES, RunFilter
from ...projections.stream_row import to_microseconds
from ..history.runs import AllRuns
from ..ports.maintenance import SET_ASIDE, ArchivedRun, Maintenance, Tombstone
from ..ports.run_index import RunIndex
from ..search.finder import RunFinder
from ..session import StoreSession
from .streams import StreamQueries

_ID_PREFIX = re.compile(rf"[0-9a-f]{{1,{RUN_ID_LENGTH}}}")
_MATCHES_TO_SHOW = 4


class RunSearch:
    """Resolves references to runs, and lists runs."""

    def __init__(
        self,
        session: StoreSession,
        index: RunIndex,
        maintenance: Maintenance,
        all_runs: AllRuns,
        finder: RunFinder,
        streams: StreamQueries,
    ) -> None:
        self._session = session
        self._index = index
        self._maintenance = maintenance
        self._all_runs = all_runs
        self._finder = finder
        self._streams = streams

    async def resolve(self, reference: str) -> str:
        """Return the id that a whole id, a unique prefix or `last` stands for."""
        text = reference.strip().lower()
        if text == "last":
            return await self._last()
        if text == ITEMS or ITEM_ID.fullmatch(text.upper()):
            name = text if text == ITEMS else text.upper()
            raise InputError(f'{name} is no run. Use "exec" or "history".')
        if not _ID_PREFIX.fullmatch(text):
            raise NotFoundError(
                f'{quote(reference)} names no run. Give an id, the start of one, or "last". '
                "For a start key, write WORKFLOW/KEY."
            )
        matches = await self._session.read(self._all_runs.matching, text, _MATCHES_TO_SHOW + 1)
        if len(matches) > 1:
            shown = listing(matches, _MATCHES_TO_SHOW)
            raise InputError(f"{text} begins several ids: {shown}. Give more of it.")
        if matches:
            return matches[0]
        # The index may be waiting for a rebuild, so a whole id is looked up in the store itself.
        if len(text) == RUN_ID_LENGTH and await self._streams.last(text):
            return text
        if len(text) == RUN_ID_LENGTH and isinstance(await self.tombstone(text), Erasure):
            return text
        raise await self.missing_run_error(text)

    async def summary(self, run: str) -> RunSummary | None:
        """Return one run's row, if Redis has the run. It never waits for the history database."""
        return await self._session.read(self._index.summary, run)

    async def find_summary(self, run: str) -> RunSummary | None:
        """Return one run's row, wherever the run is."""
        return await self._session.read(self._all_runs.summary, run)

    async def tombstone(self, run: str) -> Tombstone | None:
        """Return what stands in the place of a run that has left Redis."""
        return await self._session.read(self._maintenance.tombstone, run)

    async def was_started(self, run: str) -> bool:
        """Return whether a run is in Redis, or has left a tombstone there."""
        return bool(await self.summary(run) or await self.tombstone(run))

    async def missing_run_error(self, run: str) -> NotFoundError:
        """Return the error for a run that is not in the store."""
        tombstone = await self.tombstone(run)
        if tombstone == SET_ASIDE:
            return ArchivedError(f"run {run} was damaged, and a forced cancel has set it aside.")
        if isinstance(tombstone, ArchivedRun):
            reference = f"{tombstone.file}:{run}"
            return ArchivedError(
                f'run {run} is archived. Read it with "wakeline show {reference}".'
            )
        if tombstone:
            return ArchivedError(f"run {run} has been deleted: its retention.history is over.")
        await self._all_runs.require_not_emptied(run)
        return NotFoundError(f'no run has the id {run}. "wakeline runs" lists them.')

    async def newest(
        self,
        workflow: str | None = None,
        status: RunStatus | None = None,
        limit: int | None = None,
        created_before: datetime | None = None,
    ) -> AsyncIterator[RunSummary]:
        """Yield the rows of the runs that match, newest first."""
        wanted = RunFilter(
            workflows=(workflow,) if workflow else (),
            statuses=frozenset([status]) if status else ALL_STATUSES,
            until=to_microseconds(created_before) + 1 if created_before else None,
        )
        async for row in self._finder.rows(wanted, limit=limit, whole=False):
            yield row.summary()

    async def counts(self, workflow: str | None = None) -> dict[RunStatus, int]:
        """Return how many runs of a workflow, or of all workflows, have each status."""
        statuses = list(RunStatus)
        counts = await self._session.read(self._all_runs.count, workflow, statuses)
        return dict(zip(statuses, counts, strict=True))

    async def count_active(self, workflow: str) -> int:
        """Return how many runs of a workflow are pending or running, and so need a worker."""
        statuses = [RunStatus.PENDING, RunStatus.RUNNING]
        return sum(await self._session.read(self._index.count, workflow, statuses))

    async def require_none_hidden(self) -> None:
        """Raise if no run is found only because the database is away, or Redis was emptied."""
        await self._session.read(self._all_runs.require_none_missed, None)
        await self._session.read(self._all_runs.require_not_emptied, None)

    async def _last(self) -> str:
        async for summary in self.newest():
            if not summary.parent:
                await self._session.read(self._all_runs.require_none_missed, summary)
                return summary.id
        await self.require_none_hidden()
        raise NotFoundError('there are no runs yet. Start one with "wakeline run FILE".')
