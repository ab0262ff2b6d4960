"""Runs a worker in the command's own process."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import NamedTuple

from ...application.code.registry import CodeBundle
from ...application.engine import Engine
from ...application.worker.options import WorkerOptions
from ...application.worker.worker import Worker
from ...domain.statuses import RUN_ACTIVE, RunStatus
from ...projections.run_state import state_of
from ..api.async_client import AsyncClient
from ..workflows.bundles import load_bundle
from .collector import expect_work
from .output import say
from .progress import progress
from .views import show_state


class Job(NamedTuple):
    """What `wakeline worker` was asked to do."""

    files: tuple[str, ...]
    options: WorkerOptions
    until_idle: bool
    metrics_host: str
    metrics_port: int | None


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call `stop`, on the event loop, at each SIGINT or SIGTERM."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
        else:
            loop.add_signal_handler(number, stop)


async def serve(job: Job, client: AsyncClient) -> None:
    """Be a worker until a signal, or until idle."""
    worker = Worker(client._engine, load_bundle(job.files), job.options)
    expect_work()
    if job.metrics_port:
        from ..metrics import Metrics

        Metrics(client._engine).serve(job.metrics_host, job.metrics_port)
    on_stop_signal(worker.stop)
    await worker.serve(job.until_idle)


async def finish_here(
    engine: Engine, start: Callable[[], Awaitable[str]], bundle: CodeBundle, options: WorkerOptions
) -> int:
    """Work on one run with its progress on show, print its state, and return the exit status."""
    worker = Worker(engine, bundle, options)
    expect_work()
    on_stop_signal(worker.stop)
    async with AsyncExitStack() as stack:

        async def start_on_show() -> str:
            # If its key is that of an archived run, this says where it is.
            run = await engine.reader.resolve(await start())
            await stack.enter_async_context(progress(engine, run))
            return run

        run = await worker.finish(start_on_show)
    state = state_of(await engine.reader.fold(run))
    show_state(state)
    if state.status in RUN_ACTIVE:
        again = "Repeat the command" if state.key else "Start a worker on the file"
        say(f"The run is not finished. {again} to carry it on.")
    return int(state.status is not RunStatus.COMPLETED)
