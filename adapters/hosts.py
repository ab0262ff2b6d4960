"""What puts wakeline inside an ASGI application: its API and page, and a worker."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Any

import anyio

from ..application.logs import logger
from ..application.worker.options import WorkerOptions
from ..application.worker.worker import Worker
from ..domain.errors import InputError
from ..domain.times import DurationLike, parse_duration
from .api.connection import Connection, checked_settings
from .jobs.default_client import harness_portals
from .settings import Settings, read_settings
from .workflows.bundles import bundle_of
from .workflows.finding import Declared


def asgi(
    *workflows: Declared, authorize: Callable[[Any], Any] | None = None
) -> Callable[[Any, Any, Any], Awaitable[None]]:
    """Return the API and the page as an application, to mount under any prefix.

    It needs a token, or `authorize`: a function, sync or async, from Starlette's request to
    `(actor, "read" | "write")`, or to None to refuse. The workflows can be started by name.
    """
    from .http.mount import Mount  # FastAPI is slow to import.

    return Mount(bundle_of(workflows), _current_settings, authorize)


def worker_lifespan(
    *workflows: Declared,
    concurrency: int = WorkerOptions.concurrency,
    lease: DurationLike = WorkerOptions.lease,
    grace: DurationLike = WorkerOptions.grace,
    queues: Sequence[str] = (),
    only_queues: bool = False,
) -> Callable[..., AbstractAsyncContextManager[None]]:
    """Return a lifespan that runs a worker on the host's event loop, for as long as the host."""
    if not workflows:
        raise InputError("a worker needs at least one workflow.")
    bundle = bundle_of(workflows)
    options = WorkerOptions(
        concurrency, parse_duration(lease), parse_duration(grace), queues, only_queues
    )

    @asynccontextmanager
    async def lifespan(app: object = None) -> AsyncIterator[None]:
        if harness_portals:  # In a test, tasks run only when the harness is told to run them.
            await harness_portals[-1].call_async(partial(_serve_in_harness, workflows))
            yield
            return
        services = Connection.to(checked_settings()).services
        try:
            async with _running(services.new_worker(bundle, options)):
                yield
        finally:
            await services.close()

    return lifespan


async def _serve_in_harness(workflows: Sequence[Declared], connection: Connection) -> None:
    assert connection.driver
    await connection.driver.serve(workflows)


@asynccontextmanager
async def _running(worker: Worker) -> AsyncIterator[None]:
    """Run a worker beside a block. One that cannot start fails the host's start-up."""
    ready = asyncio.get_running_loop().create_future()
    serving = asyncio.create_task(worker.serve(on_ready=partial(ready.set_result, None)))
    try:
        await asyncio.wait([ready, serving], return_when=asyncio.FIRST_COMPLETED)
        if not ready.done():
            await serving
        serving.add_done_callback(_log_failure)
        yield
    finally:
        worker.stop()
        with anyio.CancelScope(shield=True):
            await asyncio.wait([serving])


def _log_failure(serving: "asyncio.Task[None]") -> None:
    if not serving.cancelled() and (error := serving.exception()):
        logger().error("the worker has stopped", exc_info=error)


def _current_settings() -> Settings:
    return harness_portals[-1].settings if harness_portals else read_settings()
