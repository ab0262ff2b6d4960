"""Replaces the process with a fresh one that runs the same command."""

import os
import sys
from collections.abc import Callable
from typing import NoReturn

from .output import reserve_stdout

_STDOUT_DESCRIPTOR = 1


class RestartError(Exception):
    """Ends a command whose process is to be replaced, once its connections are closed."""

    def __init__(self, folder: str) -> None:
        super().__init__(folder)
        self.folder = folder


class Shutdown:
    """Tells a stop that a signal asked for from one after which the process starts afresh."""

    def __init__(self, stop: Callable[[], None]) -> None:
        self._stop = stop
        self._folder = os.getcwd()  # A body may change it.
        self._was_signalled = False
        self._wants_restart = False

    def on_signal(self) -> None:
        """Stop for good. A stop for a restart does not count as a first signal."""
        is_stopping_anyway = self._wants_restart and not self._was_signalled
        self._was_signalled = True
        if not is_stopping_anyway:
            self._stop()

    def restart(self) -> None:
        """Stop, and then start afresh."""
        if not (self._was_signalled or self._wants_restart):
            self._wants_restart = True
            self._stop()

    def raise_if_restarting(self) -> None:
        """Raise `RestartError` if the stop was for a restart, and no signal has come since."""
        if self._wants_restart and not self._was_signalled:
            raise RestartError(self._folder)


def replace_process(folder: str) -> NoReturn:
    """Execute this process's command again. It keeps its id, so a supervisor notices nothing."""
    stdout = reserve_stdout()
    stdout.flush()
    sys.stderr.flush()
    os.dup2(stdout.fileno(), _STDOUT_DESCRIPTOR)
    os.chdir(folder)
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
