"""One wide run on many workers."""

import asyncio
from collections import Counter

import pytest

import wakeline
from wakeline import Workflow


@pytest.mark.anyio
async def test_four_workers_share_a_wide_fan_out_without_a_storm_of_conflicts():
    async def part():
        await asyncio.sleep(0.01)
        return 1

    flow, parts = Workflow("fan", output="sum"), [f"part{n}" for n in range(10_000)]
    for name in parts:
        flow.add(name, part)
    flow.add("sum", lambda ctx: sum(result.value for result in ctx.results.values()), needs=parts)
    clients = [wakeline.connect_async() for _ in range(4)]
    run = await clients[0].start(flow)
    await asyncio.gather(*(client.work(flow, lease="1m", until_idle=True) for client in clients))
    starts = Counter(event.actor for event in await run.history() if event.type == "task.started")
    conflicts = sum(client._engine.committer.conflicts for client in clients)
    assert ((await run.state()).output, starts.total()) == (10_000, 10_001)
    assert len(starts) == 4
    assert min(starts.values()) > 500
    assert conflicts < 500
    for client in clients:
        await client.close()
