"""The CPU time that one task costs, in the client, the worker and Redis together."""

import json
import os
import statistics
from collections.abc import AsyncIterator

import redis
import uvloop
from rig import Row, cpu_seconds, engine, finish, many

import wakeline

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
    for workload, cost in (await measure()).items():
        yield f"CPU for a task: {workload}", describe(cost), "", True


def describe(cost: Cost) -> str:
    shares = ", ".join(f"{process} {cost[process]:.0f}" for process in PROCESSES)
    return f"{cost['total']:.0f} µs ({shares})"


def median_cost(costs: list[Cost]) -> Cost:
    return {key: statistics.median(cost[key] for cost in costs) for key in costs[0]}


async def measure() -> dict[str, Cost]:
    """Return the median cost of a task in each workload."""
    costs = {}
    for workload, (name, runs, tasks) in WORKLOADS.items():
        async with engine(name) as (client, url, [worker]):
            with redis.Redis.from_url(url) as server:
                pids = [os.getpid(), worker.pid, server.info("server")["process_id"]]
            await run_round(client, name, runs, tasks, pids)  # To warm up.
            rounds = [await run_round(client, name, runs, tasks, pids) for _ in range(ROUNDS)]
        costs[workload] = median_cost(rounds)
    return costs


async def run_round(
    client: wakeline.AsyncClient, name: str, runs: int, tasks: int, pids: list[int]
) -> Cost:
    before = [cpu_seconds(pid) for pid in pids]
    await many(lambda: finish(client, name), runs)
    cost = {
        process: (cpu_seconds(pid) - start) * 1e6 / (runs * tasks)
        for process, pid, start in zip(PROCESSES, pids, before, strict=True)
    }
    return cost | {"total": sum(cost.values())}


if __name__ == "__main__":
    print(json.dumps(uvloop.run(measure())))
