"""The CPU time that one task costs, in the client, the worker and Redis together."""

import asyncio
import json
import os
import statistics
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import redis
import uvloop
from common import cpu_seconds
from rig import Row, engine, finish, many

# The flow, how many runs of it are submitted at once, and the tasks in each.
WORKLOADS = {
    "chains": ("chain-10", 200, 10),
    "fan": ("fan-1000", 1, 1002),
    "hop": ("chain-100", 1, 100),
}
PROCESSES = ("client", "worker", "Redis")
ROUNDS = 15

Cost = dict[str, float]
"""Microseconds for a task: the `total`, and the share of each process."""


async def cpu() -> AsyncIterator[Row]:
    for workload in WORKLOADS:
        async with prepared(workload) as run_round:
            cost = median_cost([await run_round() for _ in range(ROUNDS)])
        yield f"CPU for a task: {workload}", describe(cost), "", True


def describe(cost: Cost) -> str:
    shares = ", ".join(f"{process} {cost[process]:.0f}" for process in PROCESSES)
    return f"{cost['total']:.0f} µs ({shares})"


def median_cost(costs: list[Cost]) -> Cost:
    return {key: statistics.median(cost[key] for cost in costs) for key in costs[0]}


@asynccontextmanager
async def prepared(workload: str) -> AsyncIterator[Callable[[], Awaitable[Cost]]]:
    """Yield a function that runs the workload once, on a warmed-up worker and server."""
    name, runs, tasks = WORKLOADS[workload]
    async with engine(name) as (client, url, [worker]):
        with redis.Redis.from_url(url) as server:
            pids = [os.getpid(), worker.pid, server.info("server")["process_id"]]

        async def run_round() -> Cost:
            before = [cpu_seconds(pid) for pid in pids]
            await many(lambda: finish(client, name), runs)
            cost = {
                process: (cpu_seconds(pid) - start) * 1e6 / (runs * tasks)
                for process, pid, start in zip(PROCESSES, pids, before, strict=True)
            }
            return cost | {"total": sum(cost.values())}

        await run_round()
        yield run_round


async def serve_rounds(workload: str) -> None:
    """Run a round for each line of input, and print its cost. `against.py` drives this."""
    async with prepared(workload) as run_round:
        print("ready", flush=True)
        while await asyncio.to_thread(sys.stdin.readline):
            print(json.dumps(await run_round()), flush=True)


if __name__ == "__main__":
    uvloop.run(serve_rounds(sys.argv[1]))
