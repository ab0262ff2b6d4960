"""Handles the signals that ask a process to stop."""

import asyncio
import signal
import sys
from collections.abc import Callable


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call `stop` on the running event loop at every SIGINT and SIGTERM from now on."""
    # anyio's signal receiver does not work on Windows. It also restores the default handlers when
    # it closes, so a late signal would kill the process while it closes its connections.
    loop = asyncio.get_running_loop()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        if sys.platform == "win32":
            signal.signal(signal_number, lambda *_: loop.call_soon_threadsafe(stop))
        else:
            loop.add_signal_handler(signal_number, stop)
