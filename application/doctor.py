"""The doctor."""

from dataclasses import dataclass
from typing import Any

from ..domain.statuses import RUN_ACTIVE
from ..domain.times import format_duration
from ..domain.wording import count, listing
from ..projections.record import JsonRecord
from .backlogs import Backlog, backlogs
from .engine import Engine
from .ports.health import Finding
from .ports.leases import WorkerInfo

_LATE = 30.0


@dataclass(frozen=True)
class HealthReport(JsonRecord):
    """What the doctor found. It is `ok` unless one finding is a problem."""

    ok: bool
    checks: list[Finding]


async def examine(engine: Engine, store: Any) -> HealthReport:
    """Return the findings."""
    findings = await store.health.findings()
    workers = await store.leases.live()
    findings += [_of_workers(workers), await _of_backlog(store, workers, await backlogs(engine))]
    return HealthReport(all(finding.level != "problem" for finding in findings), findings)


def _of_workers(workers: list[WorkerInfo]) -> Finding:
    if not workers:
        return Finding("workers", "warning", "none live", 'Start one: "wakeline worker FILE".')
    slots = count(sum(worker.concurrency for worker in workers), "slot")
    return Finding("workers", "ok", f"{len(workers)} live, with {slots}")


async def _of_backlog(store: Any, workers: list[WorkerInfo], queues: list[Backlog]) -> Finding:
    pending, running = await store.index.count(None, RUN_ACTIVE)
    detail = f"{pending:,} pending and {count(running, 'running run')}"
    if unserved := await _unserved_workflows(store, workers):
        detail += f"; no live worker serves {listing(unserved)}"
        return Finding("backlog", "warning", detail, "Start a worker on their files.")
    for workflow, queue, depth, _ in queues:
        if depth and not any(workflow in one.workflows and queue in one.queues for one in workers):
            named = f'the queue "{queue}"' if queue else "the usual queue"
            cure = f"with --queue {queue}" if queue else "without --only-queues"
            detail += f"; no live worker serves {named} of {workflow}"
            return Finding("backlog", "warning", detail, f"Start a worker {cure}.")
    if (age := max([await store.outbox.overdue(0), *(one.age for one in queues)])) > _LATE:
        detail += f"; work has been waiting for {format_duration(age)}"
        return Finding("backlog", "warning", detail, "Add workers, or raise --concurrency.")
    return Finding("backlog", "ok", detail)


async def _unserved_workflows(store: Any, workers: list[WorkerInfo]) -> list[str]:
    served = {name for worker in workers if not worker.run for name in worker.workflows}
    return [
        name
        for name in sorted(set(await store.catalog.names()) - served)
        if sum(await store.index.count(name, RUN_ACTIVE))
        > sum(name in worker.workflows for worker in workers)
    ]
