"""Kills child processes, and describes how they ended."""

import asyncio
import os
import signal
import sys
from contextlib import suppress

from anyio.abc import Process


def kill_group(process: Process | asyncio.subprocess.Process) -> None:
    """Kill a process that leads a process group, together with all that it started."""
    # The group may be gone already. macOS raises PermissionError if only zombies are left in it.
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)


def describe_exit(status: int) -> str:
    """Describe how a process ended. A negative return code is the signal that killed it."""
    if status < 0:
        with suppress(ValueError):  # A real-time signal has no name.
            return f"got signal {-status} ({signal.Signals(-status).name})"
        return f"got signal {-status}"
    return f"exited with status {status}"
