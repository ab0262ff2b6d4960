"""Finds a run's retries, and the run that a start key leads to."""

from ...domain.errors import NotFoundError
from ...domain.ids import check_key, keyed_run_id
from ...domain.runs.retry_chain import RetryChain
from ...domain.statuses import RUN_RETRYABLE, RunStatus
from ...domain.values import decode, escape_surrogates
from ...domain.wording import QUOTED_NAME_WIDTH, quote
from ...projections.run_state import RunSummary
from ...projections.search.filters import RunFilter, StartKey
from ..history.runs import AllRuns
from ..history.successors import Successors
from ..search.finder import RunFinder
from ..session import StoreSession
from .search import RunSearch
from .streams import StreamQueries


class RetryQueries:
    """Nothing points to a retry. It is found by trying the next id of its chain."""

    def __init__(
        self,
        session: StoreSession,
        all_runs: AllRuns,
        finder: RunFinder,
        search: RunSearch,
        streams: StreamQueries,
        successors: Successors,
    ) -> None:
        self._successors = successors
        self._session = session
        self._all_runs = all_runs
        self._finder = finder
        self._search = search
        self._streams = streams

    async def chain_of(self, run: str) -> RetryChain:
        """Return the place of a stored run among the retries of one first run."""
        first = await self._streams.event_at(run, 1)
        if first is None:
            raise await self._search.missing_run_error(run)
        created = decode(first.data)
        recorded_id = await self._streams.recorded_id(run, first)
        return RetryChain.of(recorded_id, created.get("origin"), created.get("key_seed"))

    async def is_taken(self, place: RetryChain, after: str) -> bool:
        """Return whether a retry has been made. It can only be newer than the run `after`."""
        if await self._search.was_started(place.id):
            return True
        if await self._session.read(self._all_runs.is_newer_than_all_moved, after):
            return False
        return bool(await self._session.read(self._all_runs.ever_started, [place.id]))

    async def latest(self, run: str) -> str | None:
        """Return the id of the latest retry that has been made since a run, if any has."""
        latest = None
        place = (await self.chain_of(run)).next()
        while await self.is_taken(place, after=run):
            latest = place.id
            place = place.next()
        return latest

    async def by_key(self, workflow: str, key: str) -> str:
        """Return the id of the run that has a start key, or of its latest retry or successor."""
        check_key(key)
        workflow = escape_surrogates(workflow)
        run = keyed_run_id(workflow, key)
        run = await self._successors.unfinished(run) or run
        summary = await self._search.find_summary(run)
        if summary is None:  # A successor, and a run that a source has started, have other ids.
            wanted = RunFilter(workflows=(workflow,), start_key=StartKey(key))
            async for row in self._finder.rows(wanted, limit=1):
                summary = row.summary()
        if summary is None and await self._search.tombstone(run):
            return await self._search.resolve(run)
        if summary is None:
            raise NotFoundError(
                f"no run of {quote(workflow, QUOTED_NAME_WIDTH)} has the start key {quote(key)}. "
                '"wakeline runs" lists them.'
            )
        return await self._carried_on_by(summary)

    async def _carried_on_by(self, summary: RunSummary) -> str:
        """Follow a run's retries and restarts, to the last that has been made."""
        run = summary.id
        if summary.status in RUN_RETRYABLE:
            run = await self.latest(run) or run
        elif summary.status is RunStatus.COMPLETED:
            run = await self._successors.latest(run)
        later = None if run == summary.id else await self._search.find_summary(run)
        return await self._carried_on_by(later) if later else run
