"""One wide run on many workers."""

import asyncio
from collections import Counter

import pytest

import wakeline
from tests.harness.command_line import write
from tests.harness.waiting import until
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


def test_a_cancel_gets_into_a_wide_run_that_a_worker_keeps_writing_to(cli, client):
    write(
        "wide.py",
        """
        import asyncio, wakeline

        async def body(ctx):
            await asyncio.sleep(0.05 + hash(ctx.task) % 100 / 1000)

        flow = wakeline.Workflow("wide")
        for number in range(20_000):
            flow.add(f"t{number}", body)
        """,
    )
    worker = cli.start("worker", "wide.py", "--concurrency", 8)
    until(lambda: "worker started" in worker.log())
    run = client.start("wide")
    until(lambda: client.runs(status="running"))
    run.cancel()
    assert client.runs()[0].status == "cancelled"
