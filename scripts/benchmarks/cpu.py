"""The CPU time that one task costs, in the client, the worker and Redis together."""

import os
import statistics
from collections.abc import AsyncIterator

import redis
from rig import Row, cpu_seconds, engine, finish, many

import wakeline

# The flow, how many runs of it are submitted at once, and the tasks in each.
WORKLOADS = {
    "chains": ("chain-10", 200, 10),
    "fan": ("fan-1000", 1, 1002),
    "hop": ("chain-100", 1, 100),
}
ROUNDS = 15


async def cpu() -> AsyncIterator[Row]:
    for workload, (name, runs, tasks) in WORKLOADS.items():
        async with engine(name) as (client, url, [worker]):
            with redis.Redis.from_url(url) as server:
                pids = [os.getpid(), worker.pid, server.info("server")["process_id"]]
            await cost_of_runs(client, name, runs, pids)  # To warm up.
            rounds = [await cost_of_runs(client, name, runs, pids) for _ in range(ROUNDS)]
        microseconds = 1e6 / (runs * tasks)
        total = statistics.median(map(sum, rounds)) * microseconds
        in_client, in_worker, in_redis = (
            statistics.median(seconds) * microseconds for seconds in zip(*rounds, strict=True)
        )
        parts = f"client {in_client:.0f}, worker {in_worker:.0f}, Redis {in_redis:.0f}"
        yield f"CPU for a task: {workload}", f"{total:.0f} µs ({parts})", "", True


async def cost_of_runs(
    client: wakeline.AsyncClient, name: str, runs: int, pids: list[int]
) -> list[float]:
    """Return the CPU seconds that each process spends on some runs of a flow."""
    before = [cpu_seconds(pid) for pid in pids]
    await many(lambda: finish(client, name), runs)
    return [cpu_seconds(pid) - start for pid, start in zip(pids, before, strict=True)]
