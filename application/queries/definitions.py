"""The definitions of each workflow, with their live workers and their unfinished runs."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from ...domain.definitions.plan import Plan
from ...domain.definitions.versions import version_order
from ...domain.statuses import RUN_UNFINISHED
from ...projections.record import JsonRecord
from ..concurrency import map_concurrently
from ..fleet import workflow_subject
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..session import StoreSession
from .search import RunSearch
from .staffing import Staffing
from .streams import StreamQueries

_RUNS_PER_READ = 100


@dataclass(frozen=True)
class DefinitionSummary(JsonRecord):
    """One definition of a workflow. Its code may go once it has no unfinished run."""

    name: str
    version: str | None
    definition: str
    """The digest."""
    current: bool
    """Whether the name stands for this definition."""
    pinned: bool
    workers: int
    unfinished: int
    first_registered: datetime | None


class DefinitionQueries:
    """Answers `wakeline workflows`."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        plans: PlanCache,
        staffing: Staffing,
        search: RunSearch,
        streams: StreamQueries,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._plans = plans
        self._staffing = staffing
        self._search = search
        self._streams = streams

    async def in_use(self) -> list[DefinitionSummary]:
        """Return the definitions that are current, are served or have unfinished runs."""
        return await self._summaries(name=None)

    async def of_workflow(self, name: str) -> list[DefinitionSummary]:
        """Return every definition that a workflow has had, or raise `NotFoundError`."""
        await self._plans.named(name)
        return await self._summaries(name)

    async def _summaries(self, name: str | None) -> list[DefinitionSummary]:
        current = await self._session.read(self._catalog.names)
        registrations = await self._session.read(self._catalog.registrations)
        workers = Counter[str]()
        for info, details in await self._staffing.workers():
            if details and not info.run:
                workers.update(list(details.definitions))
        unfinished, plans = await self._unfinished_runs(name)

        digests = {*current.values(), *workers}
        if name:
            digests |= {digest for one, digest in registrations if one == workflow_subject(name)}
        for digest in digests - plans.keys():
            plans[digest] = await self._plans.load(0, digest)

        def summary_of(plan: Plan) -> DefinitionSummary:
            time = registrations.get((workflow_subject(plan.name), plan.digest))
            return DefinitionSummary(
                name=plan.name,
                version=plan.definition.version,
                definition=plan.digest,
                current=current.get(plan.name) == plan.digest,
                pinned=plan.definition.pinned,
                workers=workers[plan.digest],
                unfinished=unfinished[plan.digest],
                first_registered=datetime.fromisoformat(time) if time else None,
            )

        summaries = [summary_of(plan) for plan in plans.values() if name in (None, plan.name)]
        summaries.sort(key=_age_order, reverse=True)
        return sorted(summaries, key=lambda summary: summary.name)

    async def _unfinished_runs(self, name: str | None) -> tuple[Counter[str], dict[str, Plan]]:
        """Count the runs by digest, and load those plans. It reads each run's first event."""
        runs = list(
            {row.id for status in RUN_UNFINISHED async for row in self._search.newest(name, status)}
        )
        counts = Counter[str]()
        plans = {}
        for start in range(0, len(runs), _RUNS_PER_READ):
            batch = runs[start : start + _RUNS_PER_READ]
            events = await map_concurrently(lambda run: self._streams.event_at(run, 1), batch)
            for run, first in zip(batch, events, strict=True):
                if first:
                    plan = await self._plans.pinned_by(run, first)
                    plans[plan.digest] = plan
                    counts[plan.digest] += 1
        return counts, plans


def _age_order(summary: DefinitionSummary) -> tuple[tuple[int, ...], str]:
    return version_order(summary.version or "0"), str(summary.first_registered or "")
