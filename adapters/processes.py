"""What all child processes share: how they are ended, and how their end is told."""

import asyncio
import os
import signal
import sys
from contextlib import suppress

from anyio.abc import Process


def kill_group(process: Process | asyncio.subprocess.Process) -> None:
    """End a process that leads a group, and all that it started."""
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)


def ending(status: int) -> str:
    """Say how a process ended, given its return code."""
    return f"exited with status {status}" if status >= 0 else f"got signal {-status}"
