"""What sleeping durable functions cost a worker, and what a step costs late in a long run."""

import asyncio
import time
from collections.abc import AsyncIterator

import redis
from rig import Row, engine, many, resident_mib

SLEEPERS = 100_000
STEPS = 50_000
WINDOW = 2000


async def dormant() -> AsyncIterator[Row]:
    async def add_sleepers(count: int) -> None:
        await many(lambda: client.start("dormant-1-durable"), count)
        while await client.runs(status="pending", limit=1):
            await asyncio.sleep(0.25)
        await asyncio.sleep(3)

    async with engine("dormant-1-durable") as (client, _, [worker]):
        await add_sleepers(1)
        before = resident_mib(worker)
        await add_sleepers(SLEEPERS)
        added = resident_mib(worker) - before
        latest = (await (await client.get("last")).history())[-1]
    if latest.type != "task.suspended":
        raise RuntimeError(f"a function is not asleep, but at {latest.type}")
    title = f"memory that {SLEEPERS:,} sleeping durable functions add to a worker"
    yield title, f"{added:.1f} MiB (from {before:.0f} MiB)", "< 20 MB", added * 2**20 < 20e6


async def steps() -> AsyncIterator[Row]:
    name = f"clocked-{STEPS + 1}-durable"
    async with engine(name) as (client, url, _):
        run = await client.start(name)
        # Only the latest event is polled, since reading the run would slow it more and more.
        with redis.Redis.from_url(url, decode_responses=True) as store:
            stream = f"wakeline:{{default:0}}:run:{run.id}"
            while store.xrevrange(stream, count=1)[0][1]["type"] != "task.suspended":
                await asyncio.sleep(1)
        events = await run.history()
        began = time.monotonic()
        await run.signal("wake")
        woken = await run.result()
    times = [event.data["result"] for event in events if event.type == "task.completed"]
    early, late = (
        (times[start + WINDOW] - times[start]) / WINDOW * 1e6 for start in (100, STEPS - WINDOW)
    )
    title = f"time per step, over the {WINDOW:,} after the 100th and before the {STEPS:,}th"
    value = f"{late / early:.2f}× ({early:.0f} µs, {late:.0f} µs)"
    yield title, value, "≤ 1.25×", late <= 1.25 * early
    yield "waking that function, until its next step begins", f"{woken - began:.1f} s", "", True
