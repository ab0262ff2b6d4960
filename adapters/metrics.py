"""Prometheus metrics. Counters are of this process's commits, and gauges of the whole store."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

import prometheus_client as prometheus
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..application.backlogs import backlogs
from ..application.engine import Engine
from ..application.ports.event_store import Commit
from ..domain.errors import InputError, StoreError
from ..domain.runs.state import FoldedRun
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus

_TASK_OUTCOMES = {f"task.{one}": one for one in ("completed", "failed", "retrying", "skipped")}
_COMMIT_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_TASK_SECONDS = (0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600, 3600)
_SCRAPE_LIMIT = 5.0


class Metrics(Collector):
    """The metrics of one process. Render them in a thread, since the gauges wait for the store."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._loop = engine, asyncio.get_running_loop()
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
            buckets=_TASK_SECONDS,
            registry=registry,
        )
        self._commit_seconds = prometheus.Histogram(
            "wakeline_commit_duration_seconds",
            "From sending a group commit to its acknowledgement.",
            buckets=_COMMIT_SECONDS,
            registry=registry,
        )
        registry.register(self)
        prometheus.ProcessCollector(namespace="wakeline", registry=registry)
        self.watch(engine)

    def watch(self, engine: Engine) -> None:
        """Count the commits of an engine, which may run in another thread."""
        engine.committer.observers.append(self._count)
        engine.committer.timers.append(self._commit_seconds.observe)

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
        reading, gauges = asyncio.run_coroutine_threadsafe(self._gauges(), self._loop), []
        with suppress(StoreError, TimeoutError):
            gauges = reading.result(_SCRAPE_LIMIT)
        reading.cancel()
        up = GaugeMetricFamily("wakeline_store_up", "Whether the store answered.", bool(gauges))
        return [up, *gauges]

    async def _gauges(self) -> list[GaugeMetricFamily]:
        store, statuses = self._engine.store, list(RunStatus)
        await store.open(writing=False)
        depth, age, stored = (
            GaugeMetricFamily(f"wakeline_{name}", meaning, labels=["workflow", *labels])
            for name, meaning, *labels in (
                ("queue_depth", "Runs that have work on offer.", "queue"),
                ("queue_age_seconds", "How long the oldest of them has waited.", "queue"),
                ("stored_runs", "Runs in the store.", "status"),
            )
        )
        for backlog in await backlogs(self._engine):
            depth.add_metric([backlog.workflow, backlog.queue], backlog.depth)
            age.add_metric([backlog.workflow, backlog.queue], backlog.age)
        for name in await store.catalog.names():
            for status, runs in zip(statuses, await store.index.count(name, statuses), strict=True):
                stored.add_metric([name, status], runs)
        live = len(await store.leases.live())
        return [depth, age, stored, GaugeMetricFamily("wakeline_workers", "Live workers.", live)]

    def _count(self, fold: FoldedRun, commit: Commit) -> None:
        workflow = fold.plan.name
        for event in commit.events:
            if outcome := _TASK_OUTCOMES.get(event.type):
                self._tasks.labels(workflow, outcome).inc()
                task = fold.tasks[event.task]
                # A retry with no delay has already begun the next attempt.
                if (
                    task.attempted_at
                    and outcome != "skipped"
                    and task.status is not TaskStatus.RUNNING
                ):
                    seconds = (task.modified_on - task.attempted_at).total_seconds()
                    self._task_seconds.labels(workflow).observe(seconds)
        if fold.run.status in RUN_ENDED:
            self._runs.labels(workflow, fold.run.status).inc()
