"""Whether live workers could take the work of a run, and what they lack if not."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from ...domain.definitions.plan import Plan
from ...domain.errors import HistoryError
from ...domain.ids import BULK_WORKFLOW
from ...projections.why.missing_worker import MissingWorker
from ..paused_workflows import PausedWorkflows
from ..plans import PlanCache
from ..ports.leases import Leases, Member
from ..session import StoreSession


class Staffing:
    """Answers `why`, `doctor` and the metrics in the same way."""

    def __init__(
        self, session: StoreSession, leases: Leases, plans: PlanCache, paused: PausedWorkflows
    ) -> None:
        self._session = session
        self._leases = leases
        self._plans = plans
        self._paused = paused

    async def workers(self) -> list[Member]:
        """Return the live processes that run tasks."""
        members = await self._session.read(self._leases.members)
        return [member for member in members if member.info.concurrency]

    async def missing(
        self, workers: Sequence[Member], plan: Plan, queue: str | None, tasks: Collection[str]
    ) -> MissingWorker | None:
        """Return what these workers lack for some tasks of a queue. None is any queue."""
        if plan.name == BULK_WORKFLOW:  # It is built into every worker.
            return None if workers else MissingWorker()
        if plan.name in await self._paused.refresh():
            return MissingWorker(is_paused=True)
        candidates = [
            details
            for info, details in workers
            if plan.name in info.workflows and (queue is None or queue in info.queues)
        ]
        if not candidates:
            return MissingWorker()
        digests = set()
        for details in candidates:
            if details is None or plan.digest in details.definitions:
                return None
            code = {**details.definitions, **details.retired}
            digests |= {digest for digest, name in code.items() if name == plan.name}
        if plan.definition.pinned:
            return MissingWorker(lacks_definition=True)
        lacking = set(tasks)
        for digest in digests:
            with suppress(HistoryError):  # A worker for one run stores no definition there.
                lacking -= (await self._plans.load(0, digest)).bodies
        return MissingWorker(tasks=tuple(sorted(lacking))) if lacking else None
