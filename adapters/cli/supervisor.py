"""Keeps several worker processes running, and stops them together."""

import multiprocessing
import os
import signal
import sys
import threading
from functools import partial
from multiprocessing.process import BaseProcess

import anyio

from ...application.concurrency import running_alongside, task_group
from ...application.logs import logger
from ..threads import in_thread
from .app import StoreOptions, run_with_app
from .errors import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_OK, exit_status_of
from .exits import RestartError, exit_at_once, exit_process
from .output import print_message
from .signals import on_stop_signal
from .source_changes import changed_sources
from .worker import WorkerArguments, run_worker

_RESTART_DELAY_SECONDS = 1.0


class Supervisor:
    """Starts worker processes, replaces any that dies, and passes stop signals on to them."""

    def __init__(self, store_options: StoreOptions, arguments: WorkerArguments) -> None:
        self._store_options = store_options
        self._arguments = arguments
        self._processes: set[BaseProcess] = set()
        self._is_stopping = False
        self._interrupted = anyio.Event()
        """Is set by a stop or a changed source file. The next process to start replaces it."""

    async def run(self, process_count: int) -> None:
        """Run that many workers, and return when all of them have stopped."""
        on_stop_signal(self._stop)
        async with running_alongside(self._watch_sources), task_group() as group:
            for index in range(process_count):
                group.start_soon(self._keep_running, index)

    def _stop(self) -> None:
        self._is_stopping = True
        self._interrupt()

    def _interrupt(self) -> None:
        self._interrupted.set()
        for process in self._processes:
            process.terminate()

    async def _watch_sources(self) -> None:
        if not self._arguments.reloads:
            await anyio.sleep_forever()
        async for path in changed_sources(self._arguments.files):
            if not self._interrupted.is_set():  # A second signal would end the grace period.
                print_message(f"{path} has changed. Restarting.")
                self._interrupt()

    async def _keep_running(self, index: int) -> None:
        arguments = self._arguments
        if arguments.metrics_port:
            arguments = arguments._replace(metrics_port=arguments.metrics_port + index)
        while not self._is_stopping:
            if self._interrupted.is_set():
                self._interrupted = anyio.Event()
            interrupted = self._interrupted
            process = await self._run_process(arguments)
            if interrupted.is_set():
                continue
            if arguments.until_idle and process.exitcode == EXIT_OK:
                return
            if arguments.reloads and process.exitcode == EXIT_BAD_INPUT:
                print_message("Waiting for a change.")
                await interrupted.wait()
                continue
            logger().error("replacing a worker", pid=process.pid, exit_status=process.exitcode)
            with anyio.move_on_after(_RESTART_DELAY_SECONDS):
                await interrupted.wait()

    async def _run_process(self, arguments: WorkerArguments) -> BaseProcess:
        """Start a worker process, and return it once it has exited."""
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=_worker_main, args=(self._store_options, arguments))
        process.start()
        self._processes.add(process)
        # There may be more processes than anyio's thread pool has threads.
        await in_thread(process.join)
        self._processes.remove(process)
        return process


def _worker_main(store_options: StoreOptions, arguments: WorkerArguments) -> None:
    if sys.platform != "win32":
        # Otherwise Ctrl-C would arrive twice, from the terminal and from the supervisor, and the
        # second signal would end the grace period.
        os.setsid()
    threading.Thread(target=_stop_when_parent_exits, daemon=True).start()
    # Being spawned has made that this process's way of starting others, which a body would notice.
    multiprocessing.set_start_method(None, force=True)
    if arguments.reloads:
        # Python takes a file for unchanged if its size and its time in seconds are the same.
        sys.dont_write_bytecode = True
    work = partial(run_worker, arguments=arguments)
    try:
        exit_process(exit_status_of(lambda: run_with_app(store_options, work)))
    except RestartError:
        exit_at_once(EXIT_FAILED)  # The supervisor replaces it.


def _stop_when_parent_exits() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
