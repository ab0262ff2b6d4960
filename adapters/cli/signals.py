"""Handles the signals that ask a process to stop."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import cache

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_forking = threading.local()


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call `stop` on the running event loop at every SIGINT and SIGTERM from now on."""
    # anyio's signal receiver does not work on Windows. It also restores the default handlers when
    # it closes, so a late signal would kill the process while it closes its connections.
    loop = asyncio.get_running_loop()
    for signal_number in _STOP_SIGNALS:
        if sys.platform == "win32":
            signal.signal(signal_number, lambda *_: loop.call_soon_threadsafe(stop))
        else:
            loop.add_signal_handler(signal_number, stop)
            _keep_handlers_from_forks()


@cache
def _keep_handlers_from_forks() -> None:
    """Give a body's forks the default handlers.

    A fork shares the pipe through which the loop learns of signals. So when `multiprocessing`
    terminated a pool, the pool would go on and the worker would stop.
    """
    os.register_at_fork(
        before=_block_signals, after_in_parent=_unblock_signals, after_in_child=_reset_handlers
    )


def _block_signals() -> None:
    # A signal to the new process must wait until its handlers have been reset.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)


def _unblock_signals() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _reset_handlers() -> None:
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _unblock_signals()
