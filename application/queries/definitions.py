"""The definitions of each workflow, with their live workers and their unfinished runs."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from ...domain.definitions.plan import Plan
from ...domain.definitions.versions import version_order
from ...domain.errors import HistoryError
from ...domain.ids import BULK_WORKFLOW
from ...domain.statuses import RUN_UNFINISHED
from ...projections.record import JsonRecord
from ...projections.search.filters import RunFilter
from ...projections.stream_row import StreamRow
from ..fleet import workflow_subject
from ..paused_workflows import PausedWorkflows
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..search.finder import ALL, RunFinder
from ..search.redis_rows import Detail
from ..session import StoreSession
from .run_reader import RunReader
from .staffing import Staffing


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
    paused: bool = False
    """Whether the workflow of this name is paused."""


class DefinitionQueries:
    """Answers `wakeline workflows`."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        plans: PlanCache,
        staffing: Staffing,
        finder: RunFinder,
        reader: RunReader,
        paused: PausedWorkflows,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._plans = plans
        self._staffing = staffing
        self._finder = finder
        self._reader = reader
        self._paused = paused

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
        paused = await self._paused.refresh()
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
                paused=plan.name in paused,
            )

        summaries = [summary_of(plan) for plan in plans.values() if name in (None, plan.name)]
        summaries.sort(key=_age_order, reverse=True)
        return sorted(summaries, key=lambda summary: summary.name)

    async def _unfinished_runs(self, name: str | None) -> tuple[Counter[str], dict[str, Plan]]:
        """Count the runs by the digest that they follow now, and load those plans."""
        wanted = RunFilter((name,) if name else (), frozenset(RUN_UNFINISHED))
        counts = Counter[str]()
        plans = {}
        async for row in self._finder.rows(wanted, limit=ALL, detail=Detail.ALL_EVENTS):
            if row.definition and row.workflow != BULK_WORKFLOW:
                counts[row.definition] += 1
                if row.definition not in plans:
                    plans[row.definition] = await self._plan_of(row)
        return counts, plans

    async def _plan_of(self, row: StreamRow) -> Plan:
        try:
            return await self._plans.load(self._session.partition_of(row.id), row.definition or "")
        except HistoryError:  # The run was migrated to it, so its own events hold it.
            return (await self._reader.fold(row.id)).plan


def _age_order(summary: DefinitionSummary) -> tuple[tuple[int, ...], str]:
    return version_order(summary.version or "0"), str(summary.first_registered or "")
