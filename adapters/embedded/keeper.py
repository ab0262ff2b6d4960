"""Runs the embedded server for as long as any process uses it.

This file is run as a script, in the data folder, and imports only the standard library. Users
hold a shared lock on `users.lock`. The system drops a lock however its holder ends, so the
keeper can tell that all have gone without their help.
"""

import contextlib
import ctypes
import fcntl
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

_LINGER = 2.0
_TICK = 0.1
_PR_SET_PDEATHSIG = 1


def main(server_lock: int, socket: str, command: list[str]) -> None:
    """Keep the server, under a lock that the starter took and that the server inherits."""
    if os.fork():  # The starter reaps this process at once, and the keeper belongs to nobody.
        return
    users = os.open("users.lock", os.O_RDWR)
    server = subprocess.Popen(command, pass_fds=[server_lock], preexec_fn=_end_with_parent)
    signal.signal(signal.SIGTERM, lambda *_: server.terminate())
    used_at = time.monotonic()
    while time.monotonic() - used_at < _LINGER and _runs_on(server):
        if _in_use(users):
            used_at = time.monotonic()
    server.terminate()
    try:
        server.wait(30)
    except subprocess.TimeoutExpired:  # Every acknowledged write is already on the disk.
        server.kill()
        server.wait()
    with contextlib.suppress(OSError):
        Path(socket).unlink(missing_ok=True)
        Path(socket).parent.rmdir()  # Only a folder that was made for the socket is empty.


def _runs_on(server: "subprocess.Popen[bytes]") -> bool:
    try:
        server.wait(_TICK)
    except subprocess.TimeoutExpired:
        return True
    return False


def _in_use(users: int) -> bool:
    try:
        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(users, fcntl.LOCK_UN)
    return False


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
