"""Runs the HTTP server of `wakeline serve`, with a worker in the same process."""

import asyncio
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Protocol

import anyio
import click
from anyio import from_thread, to_thread

from ...application.code.registry import CodeBundle
from ...application.concurrency import task_group
from ...application.services import Services
from ...application.worker.options import WorkerOptions
from ..configuration import read_configuration
from ..metrics import Metrics
from ..settings import Settings
from ..workflows.bundles import load_bundle
from .app import App, StoreOptions, run_with_app
from .exits import RestartError
from .gc_tuning import tune_gc_for_work
from .options import wants_json
from .output import print_json, print_message, print_warnings
from .signals import on_stop_signal


class Server(Protocol):
    """An HTTP server whose socket is bound."""

    @property
    def url(self) -> str:
        """Return the address at which the server can be reached."""

    async def run(self, on_started: Callable[[], None], /) -> None:
        """Serve until stopped. Call `on_started` once requests are accepted."""

    def stop(self) -> None:
        """Accept no more requests, and let `run` return."""


class OpenServer(Protocol):
    """Creates the HTTP server. The program's entry point gives one to the command line."""

    def __call__(
        self, services: Services, settings: Settings, metrics: Metrics, host: str, port: int, /
    ) -> AbstractContextManager[Server]:
        """Read the tokens and bind the socket, or raise `InputError`. The store is not used."""


class _WorkerThread:
    """A worker with its own thread and event loop, so that a blocking body delays no request."""

    def __init__(
        self,
        store_options: StoreOptions,
        bundle: CodeBundle,
        options: WorkerOptions,
        metrics: Metrics,
    ) -> None:
        self._store_options = store_options
        self._bundle = bundle
        self._options = options
        self._metrics = metrics
        # The thread provides this function once it has a worker. An earlier stop waits for it.
        self._stop_function: Future[Callable[[], object]] = Future()
        self._was_stopped = False
        self._ended_for_restart = False
        self.ready = anyio.Event()
        """Set once the worker's workflows can be started by name."""

    @property
    def wants_restart(self) -> bool:
        """Return whether the worker has ended so that the process can be replaced."""
        return self._ended_for_restart and not self._was_stopped

    async def run(self) -> None:
        """Run the worker until it stops, and raise its error if it fails."""
        try:
            await to_thread.run_sync(run_with_app, self._store_options, self._work)
        except KeyboardInterrupt:
            # A body has cancelled the worker's main task. This exception would halt the server's
            # loop before anyio has ended its thread, and the process could then never exit.
            raise click.Abort from None

    def stop(self) -> None:
        """Ask the worker to stop. A second call gives up on its running tasks."""
        self._was_stopped = True
        self._stop_function.add_done_callback(self._call_stop_function)

    @staticmethod
    def _call_stop_function(stop_function: Future[Callable[[], object]]) -> None:
        stop = stop_function.result()
        with suppress(RuntimeError):  # The worker's event loop has been closed.
            stop()

    async def _work(self, app: App) -> None:
        worker = app.services.new_worker(self._bundle, self._options)
        self._metrics.watch(app.services.observers)
        # anyio's calls into another thread's loop wait for a reply. The server's loop must not
        # wait for this one, which a body may be blocking.
        loop = asyncio.get_running_loop()
        self._stop_function.set_result(partial(loop.call_soon_threadsafe, worker.stop))
        await worker.serve(on_ready=partial(from_thread.run_sync, self.ready.set))
        self._ended_for_restart = worker.shutdown.is_restart


async def run_server(
    app: App,
    open_server: OpenServer,
    files: Sequence[str],
    host: str,
    port: int,
    options: WorkerOptions,
    runs_tasks: bool,
) -> None:
    """Publish the files' workflows, and serve until a signal."""
    folder = os.getcwd()
    configuration = read_configuration(app.settings.config)
    bundle = load_bundle([*files, *configuration.workflow_files()])
    await app.follow_configure()
    # These raise if a trigger or a source is invalid, before anything is stored.
    configuration.triggers()
    configuration.sources()
    print_warnings(configuration.warnings)
    metrics = Metrics(app.queries.health, app.queries.workflows)
    metrics.watch(app.services.observers)
    app.commands.entities.learn(*bundle.entities.values())
    with open_server(app.services, app.settings, metrics, host, port) as server:
        await app.commands.workflows.prepare()
        has_code = (
            bundle.workflows or bundle.graphs or bundle.reactors or configuration.package_folder()
        )
        tune_gc_for_work()
        if runs_tasks and has_code:
            worker = _WorkerThread(app.store_options, bundle, options, metrics)
            await _serve_with_worker(server, worker)
            if worker.wants_restart:
                raise RestartError(folder)
        else:
            await _serve_without_worker(app, server, bundle, options)


async def _serve_with_worker(server: Server, worker: _WorkerThread) -> None:
    def stop_both() -> None:
        server.stop()
        worker.stop()

    async def work() -> None:
        try:
            await worker.run()
        finally:
            server.stop()

    on_stop_signal(stop_both)
    async with task_group() as group:
        group.start_soon(work)
        await worker.ready.wait()
        # If the worker fails, `work` stops the server. The shield lets open requests finish.
        with anyio.CancelScope(shield=True):
            try:
                await _run_and_print_url(server)
            except BaseException:
                worker.stop()  # A thread cannot be cancelled, and the group waits for it.
                raise


async def _serve_without_worker(
    app: App, server: Server, bundle: CodeBundle, options: WorkerOptions
) -> None:
    """Serve, and do what a worker otherwise would: publish, and run the triggers and sources."""
    on_stop_signal(server.stop)
    await app.services.new_publisher(bundle, options).run(partial(_run_and_print_url, server))


async def _run_and_print_url(server: Server) -> None:
    def print_url() -> None:
        print_message(f"wakeline is at {server.url}")
        if wants_json():
            print_json({"url": server.url})

    await server.run(print_url)
