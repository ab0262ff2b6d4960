"""`wakeline serve`: the HTTP service and a worker in one process."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

import anyio

from ...application.code.registry import CodeBundle
from ...application.items.duties import TriggerRunner
from ...application.sources.runner import Runner
from ...application.worker.options import WorkerOptions
from ...application.worker.worker import Worker
from ..api.async_client import AsyncClient
from ..configuration import Configuration
from ..http.access import Access, tokens_in
from ..http.server import HttpServer, listen
from ..metrics import Metrics
from ..settings import Settings
from ..workflows.bundles import load_bundle
from .collector import expect_work
from .options import shared
from .output import say, show_json
from .session import with_client
from .working import on_stop_signal


class _WorkerThread:
    """A worker on a loop of its own, so that a body which blocks it holds up no request."""

    def __init__(
        self,
        settings: Settings,
        bundle: CodeBundle,
        options: WorkerOptions,
        metrics: Metrics,
    ) -> None:
        self.ready: Future[None] = Future()
        self.ended: Future[None] = Future()
        self._stop: Future[Callable[[], object]] = Future()

        async def work(client: AsyncClient) -> None:
            worker = Worker(client._engine, bundle, options)
            metrics.watch(client._engine)
            self._stop.set_result(
                partial(asyncio.get_running_loop().call_soon_threadsafe, worker.stop)
            )
            await worker.serve(ready=partial(self.ready.set_result, None))

        def live() -> None:
            try:
                self.ended.set_result(with_client(settings, work))
            except BaseException as error:
                self.ended.set_exception(error)

        threading.Thread(target=live, name="wakeline worker", daemon=True).start()

    def stop(self) -> None:
        with suppress(RuntimeError):  # It has stopped already.
            self._stop.add_done_callback(lambda stop: stop.result()())


async def serve_all(
    client: AsyncClient,
    files: Sequence[str],
    configuration: Configuration,
    host: str,
    port: int,
    options: WorkerOptions | None,
) -> None:
    """Register, listen and work until a signal. With no options there is no worker."""
    engine, access = client._engine, Access(tokens_in(configuration))
    bundle = load_bundle([*files, *configuration.workflow_files()])
    configuration.triggers()  # One bad trigger stops start-up.
    configuration.sources()
    with listen(host, port, access) as socket:
        await engine.open(writing=True)
        has_work = bundle.workflows or bundle.graphs or bundle.reactors or engine.package_folder()
        metrics = Metrics(engine)
        server = HttpServer(client, access, metrics, socket)
        expect_work()
        settings = client._connection.settings
        worker = _WorkerThread(settings, bundle, options, metrics) if options and has_work else None
        on_stop_signal(lambda: [part.stop() for part in (server, worker) if part])
        working = asyncio.wrap_future(worker.ended) if worker else None
        if worker and working:
            working.add_done_callback(lambda _: server.stop())
            ready = asyncio.wrap_future(worker.ready)
            await asyncio.wait([ready, working], return_when=asyncio.FIRST_COMPLETED)
            if working.done():
                working.result()
                return
        else:
            await engine.publish_all(bundle)

        def announce() -> None:
            say(f"wakeline is at {server.url}")
            if shared("json"):
                show_json({"url": server.url})

        async with anyio.create_task_group() as group:
            if not worker:  # A worker does these itself.
                group.start_soon(TriggerRunner(engine).keep)
                group.start_soon(Runner(engine).keep)
            await server.run(announce)
            group.cancel_scope.cancel()
        if working:
            await working
