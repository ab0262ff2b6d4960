"""What a large map costs for each element, and what sleeping runs cost a worker."""

import asyncio
from collections.abc import AsyncIterator

from rig import Row, engine, idle_share, many, timed


async def maps() -> AsyncIterator[Row]:
    async def run(size: int) -> None:
        state = await (await client.start("map-1", {"items": list(range(size))})).wait()
        if state.output != list(range(0, 2 * size, 2)):
            raise RuntimeError(f"wrong result of a map: {state.status} {state.error}")

    async with engine("map-1") as (client, _, _):
        await run(1000)
        few = await timed(lambda: run(10_000), 3) * 100
        most = await timed(lambda: run(100_000)) * 10
    value = f"{most / few:.2f}× ({few:.0f} µs, {most:.0f} µs)"
    yield "time per element, in a map of 10,000 and of 100,000", value, "≤ 1.5×", most <= 1.5 * few


async def sleepers() -> AsyncIterator[Row]:
    async with engine("sleep-1") as (client, _, [worker]):
        alone = await idle_share(worker)
        await many(lambda: client.start("sleep-1"), 100_000)
        while await client.runs(status="pending", limit=1):
            await asyncio.sleep(0.25)
        share = await idle_share(worker)
    title = "a worker's CPU use, as a share of one core, with 0 and 100,000 sleeping runs"
    yield title, f"{alone:.2%}, {share:.2%}", "no growth", share < alone + 0.001
