"""Keeps several worker processes running, and stops them together."""

import multiprocessing
import os
import signal
import sys
import threading
from functools import partial
from multiprocessing.process import BaseProcess

import anyio

from ...application.concurrency import task_group
from ...application.logs import logger
from ..settings import Settings
from ..threads import in_thread
from .app import run_with_app
from .errors import EXIT_FAILED, EXIT_OK, exit_status_of
from .exits import RestartError, exit_at_once, exit_process
from .signals import on_stop_signal
from .worker import WorkerArguments, run_worker

_RESTART_DELAY_SECONDS = 1.0


class Supervisor:
    """Starts worker processes, replaces any that dies, and passes stop signals on to them."""

    def __init__(self, settings: Settings, arguments: WorkerArguments) -> None:
        self._settings = settings
        self._arguments = arguments
        self._processes: set[BaseProcess] = set()
        self._stopping = anyio.Event()

    async def run(self, process_count: int) -> None:
        """Run that many workers, and return when all of them have stopped."""
        on_stop_signal(self._stop)
        async with task_group() as group:
            for index in range(process_count):
                group.start_soon(self._keep_running, index)

    def _stop(self) -> None:
        self._stopping.set()
        for process in self._processes:
            process.terminate()

    async def _keep_running(self, index: int) -> None:
        arguments = self._arguments
        if arguments.metrics_port:
            arguments = arguments._replace(metrics_port=arguments.metrics_port + index)
        while not self._stopping.is_set():
            process = await self._run_process(arguments)
            became_idle = arguments.until_idle and process.exitcode == EXIT_OK
            if became_idle or self._stopping.is_set():
                return
            logger().error("replacing a worker", pid=process.pid, exit_status=process.exitcode)
            with anyio.move_on_after(_RESTART_DELAY_SECONDS):
                await self._stopping.wait()

    async def _run_process(self, arguments: WorkerArguments) -> BaseProcess:
        """Start a worker process, and return it once it has exited."""
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=_worker_main, args=(self._settings, arguments))
        process.start()
        self._processes.add(process)
        # There may be more processes than anyio's thread pool has threads.
        await in_thread(process.join)
        self._processes.remove(process)
        return process


def _worker_main(settings: Settings, arguments: WorkerArguments) -> None:
    if sys.platform != "win32":
        # Otherwise Ctrl-C would arrive twice, from the terminal and from the supervisor, and the
        # second signal would end the grace period.
        os.setsid()
    threading.Thread(target=_stop_when_parent_exits, daemon=True).start()
    # Being spawned has made that this process's way of starting others, which a body would notice.
    multiprocessing.set_start_method(None, force=True)
    work = partial(run_worker, arguments=arguments)
    try:
        exit_process(exit_status_of(lambda: run_with_app(settings, work)))
    except RestartError:
        exit_at_once(EXIT_FAILED)  # The supervisor replaces it.


def _stop_when_parent_exits() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
