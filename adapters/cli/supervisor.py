"""Keeps several worker processes running, and stops them together."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from functools import partial
from multiprocessing.process import BaseProcess

import anyio

from ...application.logs import logger
from ..settings import Settings
from ..threads import in_thread
from .failures import guarded
from .session import with_client
from .working import Job, on_stop_signal, serve

_RESTART_PAUSE = 1.0


async def supervise(job: Job, settings: Settings, count: int) -> int:
    """Run workers until all have stopped, replacing any that dies. Return the exit status."""
    alive: set[BaseProcess] = set()
    stopping = asyncio.Event()

    def stop() -> None:
        stopping.set()
        for process in alive:
            process.terminate()

    async def keep_one(number: int) -> None:
        own = job._replace(metrics_port=job.metrics_port and job.metrics_port + number)
        while not stopping.is_set():
            process = multiprocessing.get_context("spawn").Process(
                target=_work, args=(own, settings)
            )
            process.start()
            alive.add(process)
            await in_thread(process.join)
            alive.remove(process)
            if stopping.is_set() or (process.exitcode == 0 and job.until_idle):
                return
            logger().error("replacing a worker", pid=process.pid, exit_status=process.exitcode)
            with anyio.move_on_after(_RESTART_PAUSE):
                await stopping.wait()

    on_stop_signal(stop)
    await asyncio.gather(*map(keep_one, range(count)))
    return 0


def _work(job: Job, settings: Settings) -> None:
    if sys.platform != "win32":
        os.setsid()  # Ctrl-C would otherwise come twice: from the terminal, and passed on.
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    sys.exit(guarded(lambda: with_client(settings, partial(serve, job))))


def _stop_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
