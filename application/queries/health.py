"""How a namespace is doing: its servers, its workers and its backlog."""

from collections import Counter
from collections.abc import Set
from dataclasses import dataclass
from typing import NamedTuple

from ...domain.definitions.plan import Plan
from ...domain.errors import StoreError
from ...domain.statuses import RunStatus
from ...domain.times import format_duration
from ...domain.wording import count, listing
from ...projections.record import JsonRecord
from ...projections.why.missing_worker import MissingWorker
from ..plans import PlanCache
from ..ports.health import Finding, ServerHealth
from ..ports.leases import Leases, WorkerInfo
from ..ports.outbox import Outbox
from ..ports.work_queue import WorkQueue, queue_name, queue_names
from ..retrying import retry_for
from ..session import StoreSession
from .history_health import HistoryHealth
from .search import RunSearch
from .staffing import Staffing
from .workflows import WorkflowQueries

_LATE_SECONDS = 30.0
_PROBE_RETRY_SECONDS = 0.0


@dataclass(frozen=True)
class HealthReport(JsonRecord):
    """What `doctor` found. It is `ok` unless a finding is a problem."""

    ok: bool
    checks: list[Finding]


class Backlog(NamedTuple):
    """The runs that have work in one queue of one workflow."""

    workflow: str
    queue: str
    depth: int
    age: float
    """How many seconds the oldest has waited."""


class UnservedRuns(NamedTuple):
    """The runs of one definition that wait for the same code, which no live worker has."""

    plan: Plan
    queue: str
    missing: MissingWorker
    runs: int


class HealthQueries:
    """Answers `doctor`, the probes and the metrics."""

    def __init__(
        self,
        session: StoreSession,
        servers: ServerHealth,
        leases: Leases,
        queue: WorkQueue,
        outbox: Outbox,
        search: RunSearch,
        workflows: WorkflowQueries,
        staffing: Staffing,
        plans: PlanCache,
        history: HistoryHealth,
    ) -> None:
        self._session = session
        self._servers = servers
        self._leases = leases
        self._queue = queue
        self._outbox = outbox
        self._search = search
        self._workflows = workflows
        self._staffing = staffing
        self._plans = plans
        self._history = history

    async def connect(self) -> None:
        """Connect now, and raise `StoreError` unless the store can be read."""
        await self._session.open()

    async def ping(self) -> None:
        """Raise `StoreError` unless the store takes writes now. A probe must not wait long."""
        # That is one more try, in case the connection had gone bad while it was idle.
        await retry_for(_PROBE_RETRY_SECONDS, self._servers.probe)

    async def workers(self) -> list[WorkerInfo]:
        """Return the live workers."""
        return await self._session.read(self._leases.live)

    async def backlogs(self) -> list[Backlog]:
        """Return the backlog of every queue of every registered workflow."""
        backlogs = []
        for plan in await self._workflows.plans():
            for queue in ("", *plan.queues):
                name = queue_name(plan.name, queue)
                depth, age = await self._session.read(self._queue.backlog, name)
                backlogs.append(Backlog(plan.name, queue, depth, age))
        return backlogs

    async def unserved_runs(self) -> list[UnservedRuns]:
        """Return the runs that the live workers have left, for lack of a task or a version."""
        workers = [worker for worker in await self._staffing.workers() if not worker.info.run]
        queues = {name for info, _ in workers for name in queue_names(info.workflows, info.queues)}
        runs = Counter[tuple[Plan, str, MissingWorker]]()
        for partition in self._session.partitions:
            for parked in await self._session.read(self._queue.parked, partition, sorted(queues)):
                parking = parked.parking
                plan = await self._plans.load(partition, parking.definition)
                missing = await self._staffing.missing(workers, plan, parked.queue, parking.tasks)
                if missing and not (parking.worker or missing.is_paused):
                    runs[plan, parked.queue, missing] += parked.size
        return [UnservedRuns(*group, size) for group, size in runs.items()]

    async def abandoned_threads(self) -> dict[str, int]:
        """Return how many threads have outlived their attempts, in each live worker."""
        workers = await self._staffing.workers()
        return {info.id: details.abandoned_threads for info, details in workers if details}

    async def history_lag(self) -> float | None:
        """Return how many seconds the history database is behind, or None if there is none."""
        return await self._history.lag()

    async def report(self) -> HealthReport:
        """Check each primary, then the workers, the backlog and the history database."""
        findings = await self._session.read(self._servers.findings)
        try:
            findings += await self._check_work()
            findings += await self._history.findings()
        except StoreError:
            # A problem that has been found, such as a damaged key, says more than this error.
            if _is_ok(findings):
                raise
        return HealthReport(_is_ok(findings), findings)

    async def _check_work(self) -> list[Finding]:
        workers = await self.workers()
        findings = [_check_workers(workers)]
        threads = await self.abandoned_threads()
        if any(threads.values()):
            findings.append(_abandoned_threads(threads))
        paused = await self._workflows.paused()
        if paused:
            cure = 'Let it go on: "wakeline workflows resume NAME".'
            findings.append(
                Finding("workflows", "warning", f"paused: {listing(sorted(paused))}", cure)
            )
        findings.append(await self._check_backlog(workers, paused))
        return findings

    async def _check_backlog(self, workers: list[WorkerInfo], paused: Set[str]) -> Finding:
        counts = await self._search.counts()
        running = count(counts[RunStatus.RUNNING], "running run")
        detail = f"{counts[RunStatus.PENDING]:,} pending and {running}"
        backlogs = [one for one in await self.backlogs() if one.workflow not in paused]
        if unserved := await self._unserved_workflows(workers, backlogs):
            detail += f"; no live worker serves {listing(unserved)}"
            return Finding("backlog", "warning", detail, "Start a worker on their files.")
        for backlog in backlogs:
            if backlog.depth and not _is_served(backlog, workers):
                return _unserved_queue(backlog, detail)
        if unserved_runs := await self.unserved_runs():
            return _unserved_runs(unserved_runs, detail)
        age = max([await self._outbox_delay(), *(backlog.age for backlog in backlogs)])
        if age > _LATE_SECONDS:
            detail += f"; work has been waiting for {format_duration(age)}"
            return Finding("backlog", "warning", detail, "Add workers, or raise --concurrency.")
        return Finding("backlog", "ok", detail)

    async def _unserved_workflows(
        self, workers: list[WorkerInfo], backlogs: list[Backlog]
    ) -> list[str]:
        served = {name for worker in workers if not worker.run for name in worker.workflows}
        unserved = []
        for name in sorted({backlog.workflow for backlog in backlogs} - served):
            # Any worker that has this workflow is a `wakeline run`, which serves one run.
            single_run_workers = sum(name in worker.workflows for worker in workers)
            if await self._search.count_active(name) > single_run_workers:
                unserved.append(name)
        return unserved

    async def _outbox_delay(self) -> float:
        partitions = self._session.partitions
        return max([await self._session.read(self._outbox.overdue, at) for at in partitions])


def _is_ok(findings: list[Finding]) -> bool:
    return all(finding.level != "problem" for finding in findings)


def _check_workers(workers: list[WorkerInfo]) -> Finding:
    if not workers:
        return Finding("workers", "warning", "none live", 'Start one: "wakeline worker FILE".')
    slots = count(sum(worker.concurrency for worker in workers), "slot")
    return Finding("workers", "ok", f"{len(workers)} live, with {slots}")


def _abandoned_threads(by_worker: dict[str, int]) -> Finding:
    affected = [worker for worker, threads in by_worker.items() if threads]
    threads = count(sum(by_worker.values()), "abandoned thread")
    cure = 'Let sync bodies watch ctx.stopping, or give them "isolate: process".'
    return Finding("threads", "warning", f"{threads}, in {listing(affected)}", cure)


def _unserved_runs(groups: list[UnservedRuns], detail: str) -> Finding:
    for plan, queue, missing, runs in groups:
        detail += f"; for {count(runs, 'run')}, {missing.describe(plan, [queue])}"
    cure = 'Start a worker of that release, or cancel the runs. See "wakeline workflows".'
    return Finding("backlog", "warning", detail, cure)


def _is_served(backlog: Backlog, workers: list[WorkerInfo]) -> bool:
    return any(
        backlog.workflow in worker.workflows and backlog.queue in worker.queues
        for worker in workers
    )


def _unserved_queue(backlog: Backlog, detail: str) -> Finding:
    if backlog.queue:
        queue = f'the queue "{backlog.queue}"'
        cure = f"Start a worker with --queue {backlog.queue}."
    else:
        queue = "the default queue"
        cure = "Start a worker without --only-queues."
    detail += f"; no live worker serves {queue} of {backlog.workflow}"
    return Finding("backlog", "warning", detail, cure)
