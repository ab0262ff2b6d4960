"""Prometheus metrics. Counters are of this process's commits, and gauges of the whole store."""

import asyncio
from collections.abc import Iterable

import prometheus_client as prometheus
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..application.commit.observers import CommitObservers
from ..application.ports.event_store import Commit
from ..application.queries.health import HealthQueries
from ..application.queries.workflows import WorkflowQueries
from ..domain.definitions.plan import SHORT_DIGEST_LENGTH
from ..domain.errors import InputError, StoreError
from ..domain.runs.state import FoldedRun
from ..domain.statuses import RUN_ENDED, TaskStatus

_TASK_OUTCOMES = {
    "task.completed": "completed",
    "task.failed": "failed",
    "task.retrying": "retrying",
    "task.interrupted": "interrupted",
    "task.skipped": "skipped",
}
_COMMIT_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_TASK_BUCKETS = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600, 3600)
_SCRAPE_TIMEOUT_SECONDS = 5.0


class Metrics(Collector):
    """The metrics of one process. Render them in a thread, since the gauges wait for the store."""

    def __init__(self, health: HealthQueries, workflows: WorkflowQueries) -> None:
        self._health = health
        self._workflows = workflows
        self._loop = asyncio.get_running_loop()
        self._registry = registry = prometheus.CollectorRegistry(auto_describe=False)
        by_outcome = ("workflow", "outcome")
        self._runs = prometheus.Counter(
            "wakeline_runs", "Runs that have ended.", by_outcome, registry=registry
        )
        self._tasks = prometheus.Counter(
            "wakeline_tasks", "Attempts that have ended, and skips.", by_outcome, registry=registry
        )
        self._task_seconds = prometheus.Histogram(
            "wakeline_task_duration_seconds",
            "From an attempt's start to its outcome.",
            ["workflow"],
            buckets=_TASK_BUCKETS,
            registry=registry,
        )
        self._commit_seconds = prometheus.Histogram(
            "wakeline_commit_duration_seconds",
            "From sending a group commit to its acknowledgement.",
            buckets=_COMMIT_BUCKETS,
            registry=registry,
        )
        registry.register(self)
        prometheus.ProcessCollector(namespace="wakeline", registry=registry)

    def watch(self, observers: CommitObservers) -> None:
        """Count the commits that these observers are told of, which may be in another thread."""
        observers.on_run_commit.append(self._count)
        observers.on_latency.append(self._commit_seconds.observe)

    def render(self) -> bytes:
        """Return the text that Prometheus reads."""
        return prometheus.generate_latest(self._registry)

    def serve(self, host: str, port: int) -> None:
        """Answer scrapes from a thread, for a worker that has no HTTP service."""
        try:
            prometheus.start_http_server(port, host, self._registry)
        except (OSError, OverflowError) as error:
            cure = "Choose another --metrics-port."
            raise InputError(f"cannot serve metrics on {host}:{port}: {error}. {cure}") from None

    def collect(self) -> Iterable[Metric]:
        """Return the gauges, or only that the store is down."""
        # anyio's `from_thread` has no timeout, and a body may be blocking the event loop.
        reading = asyncio.run_coroutine_threadsafe(self._read_gauges(), self._loop)
        try:
            gauges = reading.result(_SCRAPE_TIMEOUT_SECONDS)
        except (StoreError, TimeoutError):
            reading.cancel()
            gauges = []
        is_up = GaugeMetricFamily("wakeline_store_up", "Whether the store answered.", bool(gauges))
        return [is_up, *gauges]

    async def _read_gauges(self) -> list[GaugeMetricFamily]:
        await self._health.ping()  # If the store is down, a scrape must not wait for retries.
        by_queue = ["workflow", "queue"]
        depth = GaugeMetricFamily(
            "wakeline_queue_depth", "Runs that have work in the queue.", labels=by_queue
        )
        age = GaugeMetricFamily(
            "wakeline_queue_age_seconds", "How long the oldest of them has waited.", labels=by_queue
        )
        for backlog in await self._health.backlogs():
            depth.add_metric([backlog.workflow, backlog.queue], backlog.depth)
            age.add_metric([backlog.workflow, backlog.queue], backlog.age)
        stored = GaugeMetricFamily(
            "wakeline_stored_runs", "Runs in the store.", labels=["workflow", "status"]
        )
        for workflow in await self._workflows.all():
            for status, runs in workflow.runs.items():
                stored.add_metric([workflow.name, status], runs)
        workers = len(await self._health.workers())
        live = GaugeMetricFamily("wakeline_workers", "Live workers.", workers)
        threads = GaugeMetricFamily(
            "wakeline_abandoned_threads",
            "Threads that have outlived their attempts, in all live workers.",
            sum((await self._health.abandoned_threads()).values()),
        )
        gauges = [depth, age, stored, live, threads, await self._read_unserved_runs()]
        if (lag := await self._health.history_lag()) is not None:
            description = "How long the oldest commit has waited to be copied to the database."
            gauges.append(GaugeMetricFamily("wakeline_history_lag_seconds", description, lag))
        return gauges

    async def _read_unserved_runs(self) -> GaugeMetricFamily:
        unserved = GaugeMetricFamily(
            "wakeline_unserved_runs",
            "Runs that wait for a version, or for tasks, that no live worker has.",
            labels=["workflow", "queue", "version", "definition", "tasks"],
        )
        for plan, queue, missing, runs in await self._health.unserved_runs():
            version = plan.definition.version or ""
            digest = plan.digest[:SHORT_DIGEST_LENGTH]
            unserved.add_metric([plan.name, queue, version, digest, ",".join(missing.tasks)], runs)
        return unserved

    def _count(self, state: FoldedRun, commit: Commit) -> None:
        workflow = state.plan.name
        for event in commit.events:
            outcome = _TASK_OUTCOMES.get(event.type)
            if outcome is None:
                continue
            self._tasks.labels(workflow, outcome).inc()
            task = state.tasks[event.task]
            # After a retry with no delay, the times are already those of the next attempt.
            is_timed = outcome != "skipped" and task.status is not TaskStatus.RUNNING
            if is_timed and task.attempt_started_at:
                duration = task.modified_on - task.attempt_started_at
                self._task_seconds.labels(workflow).observe(duration.total_seconds())
        if state.run.status in RUN_ENDED:
            self._runs.labels(workflow, state.run.status).inc()
