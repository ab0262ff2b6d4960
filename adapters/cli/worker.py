"""Runs the worker of `wakeline worker` in this process."""

import os
from typing import NamedTuple

from ...application.worker.options import WorkerOptions
from ..workflows.bundles import load_bundle
from .app import App
from .exits import RestartError
from .gc_tuning import tune_gc_for_work
from .signals import on_stop_signal


class WorkerArguments(NamedTuple):
    """The arguments of `wakeline worker`. They are pickled for each worker process."""

    files: tuple[str, ...]
    options: WorkerOptions
    until_idle: bool
    metrics_host: str
    metrics_port: int | None
    reloads: bool


async def run_worker(app: App, arguments: WorkerArguments) -> None:
    """Run a worker until a signal stops it, or until it is idle if that was asked for."""
    folder = os.getcwd()
    bundle = load_bundle(arguments.files)
    await app.follow_configure()
    worker = app.services.new_worker(bundle, arguments.options)
    tune_gc_for_work()
    if arguments.metrics_port:
        _serve_metrics(app, arguments.metrics_host, arguments.metrics_port)
    on_stop_signal(worker.stop)
    await worker.serve(arguments.until_idle)
    if worker.shutdown.is_restart:
        raise RestartError(folder)


def _serve_metrics(app: App, host: str, port: int) -> None:
    from ..metrics import Metrics

    metrics = Metrics(app.queries.health, app.queries.workflows)
    metrics.watch(app.services.observers)
    metrics.serve(host, port)
