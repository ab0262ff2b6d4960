"""The views of registered workflows."""

from collections.abc import Set
from dataclasses import dataclass

from ...domain.definitions.plan import Plan
from ...domain.errors import InputError, NotFoundError
from ...domain.statuses import RUN_ENDED, RunStatus
from ...domain.wording import quote
from ...projections.diagram import mermaid
from ...projections.record import JsonRecord
from ...projections.replay.what_if import CheckCode, WhatIfSummary, summarise, what_if
from ...projections.search.filters import RunFilter
from ..concurrency import map_concurrently
from ..paused_workflows import PausedWorkflows
from ..plans import PlanCache
from ..ports.catalog import Catalog
from ..ports.leases import Leases
from ..search.finder import RunFinder
from ..session import StoreSession
from .run_reader import RunReader
from .search import RunSearch


@dataclass(frozen=True)
class WorkflowSummary(JsonRecord):
    """A registered workflow, with how many live workers serve it, and its runs by status."""

    name: str
    description: str | None
    tasks: int
    workers: int
    runs: dict[RunStatus, int]
    paused: bool = False


class WorkflowQueries:
    """Answers questions about workflows."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        leases: Leases,
        plans: PlanCache,
        search: RunSearch,
        finder: RunFinder,
        reader: RunReader,
        paused: PausedWorkflows,
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._leases = leases
        self._plans = plans
        self._search = search
        self._finder = finder
        self._reader = reader
        self._paused = paused

    async def plan(self, name: str) -> Plan:
        """Return the plan that is registered under a name, or raise `NotFoundError`."""
        return await self._plans.named(name)

    async def plans(self) -> list[Plan]:
        """Return the plan of every registered workflow."""
        names = await self._session.read(self._catalog.names)
        plans = await map_concurrently(self._plan_if_registered, names)
        return [plan for plan in plans if plan]

    async def all(self) -> list[WorkflowSummary]:
        """Return a row for every registered workflow."""
        workers = await self._session.read(self._leases.live)
        queue_workers = [worker for worker in workers if not worker.run]
        paused = await self.paused()

        async def summary_of(plan: Plan) -> WorkflowSummary:
            return WorkflowSummary(
                name=plan.name,
                description=plan.definition.description,
                tasks=len(plan.nodes),
                workers=sum(plan.name in worker.workflows for worker in queue_workers),
                runs=await self._search.counts(plan.name),
                paused=plan.name in paused,
            )

        return await map_concurrently(summary_of, await self.plans())

    async def paused(self) -> Set[str]:
        """Return the names of the workflows that are paused."""
        return await self._paused.refresh()

    async def diagram(self, workflow: Plan | str) -> str:
        """Return a workflow's graph in Mermaid."""
        return mermaid(await self._plans.resolve(workflow))

    async def what_if(
        self,
        workflow: Plan | str,
        last: int | None,
        wanted: RunFilter,
        check_code: CheckCode | None = None,
    ) -> WhatIfSummary:
        """Sum up what a definition would have changed in its ended runs, or in the `last`.

        With `check_code`, unfinished runs count too, since those are the ones that will replay.
        """
        if last is not None and (type(last) is not int or last < 1):
            raise InputError(f"last must be 1 or more, not {quote(last)}.")
        plan = await self._plans.resolve(workflow)
        wanted = wanted.for_definition_of(plan.name)
        if check_code is None:
            wanted = wanted.with_statuses(*RUN_ENDED)
        results = []
        async for row in self._finder.rows(wanted, limit=last, whole=False):
            history = await self._reader.history(row.id)
            divergence = await check_code(history.state) if check_code else None
            results.append(what_if(history, plan, divergence))
        return summarise(plan.name, results, replays_code=check_code is not None)

    async def _plan_if_registered(self, name: str) -> Plan | None:
        try:
            return await self._plans.named(name)
        except NotFoundError:  # Its package was unloaded after the names were read.
            return None
