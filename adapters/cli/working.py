"""Runs a worker in the command's own process."""

import asyncio
import gc
import signal
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ...application.engine import Engine
from ...application.worker.worker import Worker, WorkerOptions
from ...domain.errors import DefinitionError, Problem
from ...domain.statuses import RunStatus
from ...projections.state import state_of
from ..api.async_client import AsyncClient
from ..workflows.assembly import Assembled, assemble, code_of
from ..workflows.sources import find_all
from .output import say
from .progress import progress
from .views import show_state

_YOUNG_OBJECTS = 20_000


class Job(NamedTuple):
    """What `wakeline worker` was asked to do."""

    files: tuple[str, ...]
    options: WorkerOptions
    until_idle: bool
    metrics_host: str
    metrics_port: int | None


def code_in(files: Iterable[str]) -> dict[str, Assembled]:
    """Return the workflows of some files by name, or raise with the problems of all."""
    workflows, problems = list[Assembled](), list[Problem]()
    for file in files:
        try:
            workflows += map(assemble, find_all(file)[0])
        except DefinitionError as error:
            problems += error.problems
    if problems:
        raise DefinitionError(dict.fromkeys(problems))
    return code_of(workflows)


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call `stop`, on the event loop, at each SIGINT or SIGTERM."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
        else:
            loop.add_signal_handler(number, stop)


def spare_the_collector() -> None:
    """Keep the collector off all that is loaded, and off objects that last only one commit."""
    gc.freeze()
    gc.set_threshold(max(gc.get_threshold()[0], _YOUNG_OBJECTS))


async def serve(job: Job, client: AsyncClient) -> None:
    """Be a worker until a signal, or until idle."""
    worker = Worker(client._engine, code_in(job.files), job.options)
    spare_the_collector()
    if job.metrics_port:
        from ..metrics import Metrics

        Metrics(client._engine).serve(job.metrics_host, job.metrics_port)
    on_stop_signal(worker.stop)
    await worker.serve(job.until_idle)


async def finish_here(
    engine: Engine, run: str, code: Mapping[str, Assembled], options: WorkerOptions
) -> int:
    """Work on one run with its progress on show, print its state, and return the exit status."""
    await engine.reader.resolve(
        run
    )  # If its key is that of an archived run, this says where it is.
    worker = Worker(engine, code, options)
    spare_the_collector()
    on_stop_signal(worker.stop)
    async with progress(engine, run):
        await worker.finish(run)
    state = state_of(await engine.reader.fold(run))
    show_state(state)
    if state.status in (RunStatus.PENDING, RunStatus.RUNNING):
        again = "Repeat the command" if state.key else "Start a worker on the file"
        say(f"The run is not finished. {again} to carry it on.")
    return int(state.status is not RunStatus.COMPLETED)
