"""One measure of single jobs, and what its engines share. This process is the client.

An engine's module has `WORKER`, the interpreter's arguments for one worker process, and
`connect()`, which yields a `Client`. It finds its server in JOBS_URL.
"""

from __future__ import annotations

import asyncio
import functools
import importlib
import json
import mmap
import os
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import common
import uvloop
from common import HOST, cpu_seconds

SLOTS = 128
CALLERS = 64
WARM_UP = 1000
COUNTS = Path("counts")  # A byte for each job, so workers need no lock.


class Client(NamedTuple):
    submit: Callable[[int], Awaitable[str]]  # a job's number -> its id, once acknowledged
    drained: Callable[[], Awaitable[bool]]  # whether every job's outcome is stored; cheap
    succeeded: Callable[[str], Awaitable[bool]]  # id -> what its stored outcome says; untimed


def open_counts() -> mmap.mmap:
    with COUNTS.open("r+b") as file:
        return mmap.mmap(file.fileno(), 0)


@functools.cache
def worker_counts() -> mmap.mmap:
    Path(f"{os.getpid()}.worked").touch()
    return open_counts()


async def job(number: int) -> None:
    """The body, for every engine."""
    worker_counts()[number] += 1


def worker_pids() -> list[int]:
    return [int(file.stem) for file in Path().glob("*.worked")]


def used_memory(port: int) -> int:
    """Return the server's memory, once no other connection's buffers are part of it."""
    with socket.create_connection((HOST, port), 10) as link, link.makefile("rb") as reply:
        while True:
            link.sendall(b"INFO clients memory\r\n")
            lines = reply.read(int(reply.readline()[1:]) + 2).decode().splitlines()
            info = dict(line.split(":", 1) for line in lines if ":" in line)
            if info["connected_clients"] == "1":
                return int(info["used_memory"])
            time.sleep(0.05)


async def timed_run(client: Client, jobs: int, server_pid: int) -> dict[str, float]:
    """Run so many jobs and verify them. Return their rate, and each process's µs for one."""
    counts, numbers = open_counts(), iter(range(jobs))
    counts[:] = bytes(len(counts))
    ids: list[str] = []
    processes = {"client": [os.getpid()], "Redis": [server_pid], "workers": worker_pids()}

    def cpu() -> dict[str, float]:
        return {name: sum(map(cpu_seconds, pids)) for name, pids in processes.items()}

    async def submit() -> None:
        for number in numbers:
            ids.append(await client.submit(number))

    async def verify() -> None:
        while ids:
            if not await client.succeeded(ids.pop()):
                raise RuntimeError("a job has no successful outcome")

    cpu_before, start = cpu(), time.perf_counter()
    await asyncio.gather(*(submit() for _ in range(CALLERS)))
    while counts.find(b"\0", 0, jobs) >= 0 or not await client.drained():
        await asyncio.sleep(0.005)
    figures = {"rate": jobs / (time.perf_counter() - start)}
    figures |= {name: (spent - cpu_before[name]) * 1e6 / jobs for name, spent in cpu().items()}
    await asyncio.gather(*(verify() for _ in range(CALLERS)))
    if (executions := sum(counts[:])) != jobs:
        raise RuntimeError(f"{executions} executions of {jobs} jobs")
    return figures


async def drive(
    engine: ModuleType, jobs: int, workers: int, server_pid: int
) -> tuple[dict[str, float], int]:
    """Return the figures of the timed jobs, and how many jobs ran before them."""
    async with engine.connect() as client:
        warmed = 0
        while len(worker_pids()) < workers:
            await timed_run(client, WARM_UP, server_pid)
            warmed += WARM_UP
        return await timed_run(client, jobs, server_pid), warmed


def main(peer: str, server: str, jobs: int, workers: int, environment: dict[str, str]) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    port = common.free_port()
    os.environ.update(environment, JOBS_URL=f"redis://{HOST}:{port}")
    engine = importlib.import_module(peer)
    COUNTS.write_bytes(bytes(max(jobs, WARM_UP)))
    redis = [server, "--bind", HOST, "--port", str(port), "--save", "", "--latency-tracking", "no"]
    redis += ["--appendonly", "yes", "--appendfsync", "always"]
    with common.server("redis", redis, lambda: common.listening(port)) as process:
        empty = used_memory(port)
        with ExitStack() as stack:
            for index in range(workers):  # The warm-up waits for them.
                worker = [sys.executable, *engine.WORKER]
                stack.enter_context(common.server(f"worker{index}", worker, lambda: True))
            figures, warmed = uvloop.run(drive(engine, jobs, workers, process.pid))
        figures["bytes"] = (used_memory(port) - empty) / (warmed + jobs)
    print(json.dumps({"value": figures}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
