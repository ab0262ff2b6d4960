"""How long a run takes while others keep arriving, and what an idle worker costs."""

import asyncio
import os
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

import redis.asyncio
from rig import Row, engine, finish, idle_share, many, timed

FLOW = "chain-10"
BURST = 500
LOAD_SECONDS = 10
IDLE_RUNS = 200


async def latency() -> AsyncIterator[Row]:
    async with engine(FLOW, count=len(os.sched_getaffinity(0))) as (client, url, processes):
        run = partial(finish, client, FLOW)
        await many(run, BURST)
        capacity = BURST / await timed(partial(many, run, BURST), 5)
        idle = await timed(run, IDLE_RUNS)
        yield "latency of a 10-task run on an idle system", f"{idle * 1000:.1f} ms", "", True

        async def under_load(title: str, share: float) -> Row:
            seconds = await open_loop(run, share * capacity)
            cuts = statistics.quantiles(seconds, n=100)
            median, tail = cuts[49] / idle, cuts[98] / idle
            value = f"p50 {median:.1f}× ({cuts[49] * 1000:.1f} ms), "
            value += f"p99 {tail:.1f}× ({cuts[98] * 1000:.0f} ms)"
            return title, value, "≤ 3×, ≤ 6×", median <= 3 and tail <= 6

        yield await under_load(f"the same at a quarter of {capacity:.0f} runs/s", 0.25)
        yield await under_load("the same at half of that capacity", 0.5)
        await stop_rewrites(url)
        yield await under_load("the same while Redis does not rewrite its append-only file", 0.5)
        used = await idle_share(processes[0])
        yield "an idle worker's CPU use, as a share of one core", f"{used:.2%}", "< 1%", used < 0.01


async def stop_rewrites(url: str) -> None:
    """Let the append-only file grow, since rewriting it takes one of the cores for a while."""
    async with redis.asyncio.from_url(url) as server:
        await server.config_set("auto-aof-rewrite-percentage", 0)
        while (await server.info("persistence"))["aof_rewrite_in_progress"]:
            await asyncio.sleep(0.1)


async def open_loop(call: Callable[[], Awaitable[object]], rate: float) -> list[float]:
    """Make calls on a timetable, however the earlier ones fare, and return each one's seconds.

    They count from when the call was due, so a caller that falls behind hides no waiting.
    """
    seconds: list[float] = []

    async def one(due: float) -> None:
        await call()
        seconds.append(time.perf_counter() - due)

    began = time.perf_counter()
    async with asyncio.TaskGroup() as group:
        for number in range(int(rate * LOAD_SECONDS)):
            due = began + number / rate
            if due > time.perf_counter():
                await asyncio.sleep(due - time.perf_counter())
            group.create_task(one(min(due, time.perf_counter())))
    return seconds
