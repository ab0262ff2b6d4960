"""Runs the worker of `wakeline worker` in this process."""

from typing import NamedTuple

from ...application.worker.options import WorkerOptions
from ..workflows.bundles import load_bundle
from .app import App
from .gc_tuning import tune_gc_for_work
from .restart import Shutdown
from .signals import on_stop_signal


class WorkerArguments(NamedTuple):
    """The arguments of `wakeline worker`. They are pickled for each worker process."""

    files: tuple[str, ...]
    options: WorkerOptions
    until_idle: bool
    metrics_host: str
    metrics_port: int | None


async def run_worker(app: App, arguments: WorkerArguments) -> None:
    """Run a worker until a signal stops it, or until it is idle if that was asked for."""
    worker = app.services.new_worker(load_bundle(arguments.files), arguments.options)
    tune_gc_for_work()
    if arguments.metrics_port:
        _serve_metrics(app, arguments.metrics_host, arguments.metrics_port)
    shutdown = Shutdown(worker.stop)
    on_stop_signal(shutdown.on_signal)
    worker.thread_limit.replace_process = shutdown.restart
    await worker.serve(arguments.until_idle)
    shutdown.raise_if_restarting()


def _serve_metrics(app: App, host: str, port: int) -> None:
    from ..metrics import Metrics

    metrics = Metrics(app.queries.health, app.queries.workflows)
    metrics.watch(app.services.observers)
    metrics.serve(host, port)
