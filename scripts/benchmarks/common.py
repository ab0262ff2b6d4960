"""What the peers share: the task bodies, timing, verification and throwaway servers."""

from __future__ import annotations

import asyncio
import json
import os
import random
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

HOST = "127.0.0.1"
State = dict[str, int]
KEYS_OF_WORKLOAD = {"1,000 keys": 1000, "one key": 1}
CALLERS = 200


def add_one(state: State) -> State:
    return {"n": state["n"] + 1}


def summarise(parts: list[State]) -> State:
    return {"count": len(parts), "sum": sum(part["n"] for part in parts)}


@dataclass(frozen=True)
class Job:
    peer: str
    mode: str
    workload: str
    scale: float
    repeat: int
    workers: int
    timeout: int


class Engine(NamedTuple):
    """A started peer. Each call submits its workflows and blocks until the last result."""

    chains: Callable[[int, int], list[State]]  # (workflows, length) -> each final state
    fan: Callable[[int], State]  # width -> the join's summary
    commands: Callable[[list[str]], list[int]] | None = None  # a key for each -> their replies


def size_of(workload: str, scale: float) -> int:
    return max(2, round({"chains": 200, "fan": 1000, "hop": 100}.get(workload, 5000) * scale))


async def from_callers(call: Callable[[str], Awaitable[int]], keys: list[str]) -> list[int]:
    """Make a call for each of the keys, from callers that each wait for their replies."""
    waiting = iter(keys)

    async def caller() -> list[int]:
        return [await call(key) for key in waiting]

    replies = await asyncio.gather(*(caller() for _ in range(CALLERS)))
    return [reply for some in replies for reply in some]


def timed_run(engine: Engine, job: Job, scale: float) -> tuple[int, float]:
    """Run the workload once and verify it; return the number of tasks and the seconds taken."""
    size = size_of(job.workload, scale)
    result: object
    expected: object
    signal.alarm(job.timeout)
    start = time.perf_counter()
    if job.workload in KEYS_OF_WORKLOAD:
        assert engine.commands
        count, prefix = KEYS_OF_WORKLOAD[job.workload], random.randbytes(4).hex()
        result = sorted(engine.commands([f"{prefix}-{n % count}" for n in range(size)]))
        tasks, expected = size, [1 + n // count for n in range(size)]
    elif job.workload == "fan":
        result = engine.fan(size)
        tasks, expected = size + 2, {"count": size, "sum": size * (size + 1) // 2}
    else:
        count, length = (size, 10) if job.workload == "chains" else (1, size)
        result = engine.chains(count, length)
        tasks, expected = count * length, [{"n": length}] * count
    seconds = time.perf_counter() - start
    signal.alarm(0)
    if result != expected:
        raise RuntimeError(f"wrong result: {result!r:.300}")
    return tasks, seconds


def main(start: Callable[[Job], AbstractContextManager[Engine]], shrink: float = 1.0) -> None:
    """Start a peer, warm it up, and print the median of the repeats."""
    job = Job(**json.loads(sys.argv[1]))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"no result after {job.timeout} s"))
    scale = job.scale * shrink
    with start(job) as engine:
        timed_run(engine, job, scale / 4)
        runs = [timed_run(engine, job, scale) for _ in range(job.repeat)]
    if job.workload == "hop":
        unit, values = "ms/hop", [1000 * seconds / tasks for tasks, seconds in runs]
    else:
        unit, values = "tasks/s", [tasks / seconds for tasks, seconds in runs]
    each = " ".join(f"{value:.2f}" for value in values)
    print(f"# {job.peer} {job.mode} {job.workload}, {runs[0][0]} tasks: {each}", file=sys.stderr)
    line = {"peer": job.peer, "mode": job.mode, "workload": job.workload}
    value = round(statistics.median(values), 2)
    print(json.dumps({**line, "value": value, "unit": unit}, separators=(",", ":")), flush=True)


def cpu_seconds(pid: int) -> float:
    """Return the CPU time that the living threads of a process have used."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((HOST, port)) == 0


_candidates = random.sample(range(61000, 65536), 200)  # Above Linux's ephemeral range.


def free_port() -> int:
    while _candidates:
        with socket.socket() as probe:
            try:
                probe.bind((HOST, _candidates.pop()))
            except OSError:
                continue
            return int(probe.getsockname()[1])
    raise RuntimeError("no free port")


@contextmanager
def server(
    name: str,
    command: list[str],
    ready: Callable[[], bool],
    *,
    user: str | None = None,
    stop: signal.Signals = signal.SIGTERM,
) -> Iterator[subprocess.Popen[bytes]]:
    """Keep a process running for the block; show the end of its log if anything fails."""
    log = Path(f"{name}.log")
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, user=user, group=user)
    try:
        deadline = time.monotonic() + 90
        while not ready():
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{name} did not start")
            time.sleep(0.1)
        yield process
    except BaseException:
        print(f"--- {log}\n{log.read_text(errors='replace')[-1500:]}", file=sys.stderr)
        raise
    finally:
        process.send_signal(stop)
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait(10)


@contextmanager
def postgres() -> Iterator[str]:
    """Run a new PostgreSQL cluster that syncs every commit; yield `user@host:port/database`."""
    if initdb := shutil.which("initdb"):
        tools = Path(initdb).resolve().parent
    else:
        found = subprocess.check_output(["pg_config", "--bindir"], text=True, timeout=10)
        tools = Path(found.strip())
    user = "postgres" if os.geteuid() == 0 else None
    data, port = Path.cwd() / "postgres", free_port()
    data.mkdir(0o700)
    if user:
        shutil.chown(data, user, user)
    init = [f"{tools}/initdb", "-D", str(data), "-U", "bench", "-A", "trust"]
    subprocess.run(init, check=True, stdout=subprocess.DEVNULL, user=user, group=user, timeout=90)
    settings = [f"listen_addresses={HOST}", f"port={port}", "unix_socket_directories="]
    settings += ["fsync=on", "synchronous_commit=on", "shared_buffers=512MB", "jit=off"]
    settings += ["max_connections=500", "max_wal_size=4GB"]
    command = [f"{tools}/postgres", "-D", str(data), *(f"--{setting}" for setting in settings)]
    probe = [f"{tools}/pg_isready", "-q", "-h", HOST, "-p", str(port), "-U", "bench"]

    def ready() -> bool:
        return subprocess.run([*probe, "-d", "postgres"], timeout=10).returncode == 0

    with server("postgres", command, ready, user=user, stop=signal.SIGINT):
        yield f"bench@{HOST}:{port}/postgres"
