"""A server that syncs every write, and wakeline's workers on it, each in a process of its own."""

import asyncio
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import common
from common import cpu_seconds

import wakeline
from wakeline.adapters.embedded.server import server_binary

# Enough slots that a worker is never short of work while a commit is on its way to the disk.
CONCURRENCY = "128"
Row = tuple[str, str, str, bool]
"""What was measured, its value, its target, and whether that is met."""
WAKELINE = [sys.executable, "-m", "wakeline"]


@contextmanager
def redis_server(*options: str) -> Iterator[tuple[int, subprocess.Popen[bytes]]]:
    """Yield a new server's port and process. Celery gets the same program, if it is installed."""
    port, folder = common.free_port(), tempfile.mkdtemp(dir=".")
    command = [shutil.which("redis-server") or str(server_binary()), "--dir", folder, "--save", ""]
    command += ["--bind", common.HOST, "--port", str(port)]
    command += ["--appendonly", "yes", "--appendfsync", "always", *options]
    with common.server("redis", command, lambda: common.listening(port)) as process:
        yield port, process


@contextmanager
def store() -> Iterator[str]:
    """Yield the URL of a new server."""
    with redis_server() as (port, _):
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


@asynccontextmanager
async def engine(*flows: str, count: int = 1):
    with store() as url, workers(url, flows, count) as processes:
        async with wakeline.connect_async(url) as client:
            yield client, url, processes


async def timed(call: Callable[[], Awaitable[object]], repeat: int = 1) -> float:
    times = []
    for _ in range(repeat):
        began = time.perf_counter()
        await call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


async def finish(client: wakeline.AsyncClient, name: str) -> wakeline.RunState:
    """Run a flow, and check its output."""
    shape, size = name.split("-")[0], int(name.split("-")[1])
    state = await (await client.start(name, {"n": -1 if shape == "fan" else 0})).wait()
    expected = {
        "fan": {"count": size, "sum": size * (size + 1) // 2},
        "chain": {"n": size},
        "wide": {"join": 2},
        "deep": {f"t{size - 1}": size},
        "noop": None,
        "nodes": {"last": size},
    }
    if (state.status, state.output) != ("completed", expected[shape]):
        raise RuntimeError(f"wrong result of {name}: {state.status} {state.output}")
    return state


async def many(call: Callable[[], Awaitable[object]], count: int) -> None:
    for done in range(0, count, 500):
        await asyncio.gather(*(call() for _ in range(min(500, count - done))))


async def idle_share(process: subprocess.Popen[bytes]) -> float:
    """Return the share of a core that a process uses over the next 20 seconds."""
    before = cpu_seconds(process.pid)
    await asyncio.sleep(20)
    return (cpu_seconds(process.pid) - before) / 20


def resident_mib(process: subprocess.Popen[bytes]) -> float:
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20
