"""What more workers and more Cluster primaries add, and the CPU that each takes for a task."""

import asyncio
import signal
import subprocess
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import common
import redis
import rig
from common import cpu_seconds
from flows import flow
from rig import Row

import wakeline

TASKS_PER_RUN = 10
BACKLOG = 20_000
WINDOW_SECONDS = 6
CLUSTER_SLOTS = 16384
PARTITIONS = 16
# Two cores cannot keep even one primary busy, so each is held to a share of a core.
PRIMARY_SHARE = 0.1

Process = subprocess.Popen[bytes]


class Throughput(NamedTuple):
    """Tasks a second, and µs for a task."""

    rate: float
    workers: float
    redis: float
    busiest_primary: float


class Store(NamedTuple):
    url: str
    servers: dict[int, Process]
    """By port."""


async def scaling() -> AsyncIterator[Row]:
    for name, bodies in (("chain-10", "that do nothing"), ("chain-10-slow", "that wait 50 ms")):
        for count in (1, 2, 4):
            with single_server() as store:
                found = await clear_backlog(store, name, count)
            value = (
                f"{found.rate:,.0f} tasks/s; workers {found.workers:.0f}, Redis {found.redis:.0f}"
            )
            yield f"workers: {count}, with bodies {bodies}", value, "", True
    for share in (None, PRIMARY_SHARE):
        for count in (1, 2, 4):
            with cluster(count) as store:
                found = await clear_backlog(store, "chain-10", 2, share)
            value = f"{found.rate:,.0f} tasks/s; workers {found.workers:.0f}, "
            value += f"Redis {found.redis:.0f}, its busiest primary {found.busiest_primary:.0f}"
            held = f", each held to {share:.0%} of a core" if share else ""
            yield f"primaries: {count}{held}", value, "", True


async def clear_backlog(
    store: Store, name: str, workers: int, primary_share: float | None = None
) -> Throughput:
    """Measure a few seconds in which workers have more runs than they can take."""
    async with wakeline.connect_async(store.url) as client:
        await rig.many(lambda: client.start(flow(name), {"n": 0}), BACKLOG)
    primaries = list(store.servers.values())
    with rig.workers(store.url, [name], workers) as processes:
        async with asyncio.TaskGroup() as group:
            holders = [
                group.create_task(hold_to(primary_share, one)) for one in primaries if primary_share
            ]
            await asyncio.sleep(1)
            before = sample(store, [*primaries, *processes])
            await asyncio.sleep(WINDOW_SECONDS)
            after = sample(store, [*primaries, *processes])
            for holder in holders:
                holder.cancel()
    seconds, tasks, *cpu = (late - early for early, late in zip(before, after, strict=True))
    if after[1] >= 0.95 * BACKLOG * TASKS_PER_RUN:
        raise RuntimeError("the backlog ran out. Raise BACKLOG")
    costs = [spent * 1e6 / tasks for spent in cpu]
    of_primaries, of_workers = costs[: len(primaries)], costs[len(primaries) :]
    return Throughput(tasks / seconds, sum(of_workers), sum(of_primaries), max(of_primaries))


def sample(store: Store, processes: Sequence[Process]) -> list[float]:
    """Return the time, the tasks of the completed runs, and each process's CPU time."""
    runs = 0
    for port, server in store.servers.items():
        server.send_signal(signal.SIGCONT)
        with redis.Redis(common.HOST, port) as client:
            for partition in range(PARTITIONS):
                with suppress(redis.ResponseError):  # Another primary has that partition.
                    runs += client.zcard(f"wakeline:{{default:{partition}}}:list:completed")
    tasks = runs * TASKS_PER_RUN
    return [time.perf_counter(), tasks, *(cpu_seconds(one.pid) for one in processes)]


async def hold_to(share: float, process: Process) -> None:
    """Stop a process whenever it has had more than a share of a core, until cancelled."""
    began, used_before = time.perf_counter(), cpu_seconds(process.pid)
    try:
        while True:
            is_ahead = cpu_seconds(process.pid) - used_before > share * (
                time.perf_counter() - began
            )
            process.send_signal(signal.SIGSTOP if is_ahead else signal.SIGCONT)
            await asyncio.sleep(0.005)
    finally:
        process.send_signal(signal.SIGCONT)


@contextmanager
def single_server() -> Iterator[Store]:
    with rig.redis_server() as (port, process):
        yield Store(f"redis://{common.HOST}:{port}", {port: process})


@contextmanager
def cluster(primaries: int) -> Iterator[Store]:
    """Yield a Cluster whose primaries have equal ranges of slots."""
    with ExitStack() as stack:
        buses = [common.free_port() for _ in range(primaries)]
        options = [("--cluster-enabled", "yes", "--cluster-port", str(bus)) for bus in buses]
        servers = dict(stack.enter_context(rig.redis_server(*one)) for one in options)
        clients = [stack.enter_context(redis.Redis(common.HOST, port)) for port in servers]
        for number, client in enumerate(clients):
            first, end = (CLUSTER_SLOTS * part // primaries for part in (number, number + 1))
            client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
            client.execute_command("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
        for client in clients[1:]:
            client.execute_command("CLUSTER", "MEET", common.HOST, next(iter(servers)), buses[0])
        while not all(b"state:ok" in one.execute_command("CLUSTER", "INFO") for one in clients):
            time.sleep(0.1)
        addresses = ",".join(f"{common.HOST}:{port}" for port in servers)
        yield Store(f"redis+cluster://{addresses}", servers)
