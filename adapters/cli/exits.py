"""Ends or replaces the process, whatever abandoned bodies are still doing in it."""

import os
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from .output import reserve_stdout

_STDOUT_DESCRIPTOR = 1
_EXIT_SECONDS = 1.0


class RestartError(Exception):
    """Ends a command whose process is to be replaced, once its connections are closed."""

    def __init__(self, folder: str) -> None:
        super().__init__(folder)
        self.folder = folder
        """The working folder that the command began in, which a body may have changed."""


def exit_process(status: int) -> NoReturn:
    """Exit. Python first waits for every executor, but an abandoned body's gets only a moment."""
    if _has_abandoned_threads():
        timer = threading.Timer(_EXIT_SECONDS, exit_at_once, [status])
        timer.daemon = True
        timer.start()
    sys.exit(status)


def exit_at_once(status: int) -> NoReturn:
    """Exit without waiting for anything."""
    _end_children()
    os._exit(status)


def replace_process(folder: str) -> NoReturn:
    """Execute this process's command again. It keeps its id, so a supervisor notices nothing."""
    _end_children()
    os.dup2(reserve_stdout().fileno(), _STDOUT_DESCRIPTOR)
    os.chdir(folder)
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _has_abandoned_threads() -> bool:
    if threading.active_count() == 1:  # Most commands have no thread, and need not import this.
        return False
    from ..threads import count_abandoned_threads

    return count_abandoned_threads() > 0


def _end_children() -> None:
    import multiprocessing

    for child in multiprocessing.active_children():
        child.kill()
    with suppress(OSError, ValueError):
        reserve_stdout().flush()
        sys.stderr.flush()
