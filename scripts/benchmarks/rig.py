"""A server that syncs every write, and wakeline's workers on it, each in a process of its own."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import common

from wakeline.adapters.embedded.server import server_binary

# Enough slots that a worker is never short of work while a commit is on its way to the disk.
CONCURRENCY = "128"
Row = tuple[str, str, str, bool]
"""What was measured, its value, its aim, and whether that is met."""
WAKELINE = [sys.executable, "-m", "wakeline"]


@contextmanager
def store() -> Iterator[str]:
    """Yield the URL of a new server. It is the one that Celery gets, where that is installed."""
    port, folder = common.free_port(), tempfile.mkdtemp(dir=".")
    command = [shutil.which("redis-server") or str(server_binary()), "--dir", folder, "--save", ""]
    command += ["--bind", common.HOST, "--port", str(port)]
    command += ["--appendonly", "yes", "--appendfsync", "always"]
    with common.server("redis", command, lambda: common.listening(port)):
        yield f"redis://{common.HOST}:{port}"


@contextmanager
def workers(url: str, flows: Iterable[str], count: int) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Yield workers for these flows, once they take work."""
    environment = os.environ | {"FLOWS": " ".join(flows), "PYTHONPATH": str(Path(__file__).parent)}
    logs, processes = [Path(f"worker{number}.log") for number in range(count)], []
    try:
        for log in logs:
            with log.open("wb") as output:
                command = [*WAKELINE, "worker", "flows", "--url", url, "--concurrency", CONCURRENCY]
                processes.append(subprocess.Popen(command, stderr=output, env=environment))
        for log, process in zip(logs, processes, strict=True):
            while "worker started" not in log.read_text():
                if process.poll() is not None:
                    raise RuntimeError(f"a worker did not start: {log.read_text()}")
                time.sleep(0.05)
        yield processes
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.wait(60)
