"""Priorities behind a backlog, and a published event among many waits."""

import asyncio
import secrets
import statistics
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from functools import partial

import redis
import rig
from flows import flow
from rig import Row, engine, many, timed

import wakeline

BACKLOG = 100_000


async def priority() -> AsyncIterator[Row]:
    job = flow("noop-1")
    with rig.store() as url:
        async with wakeline.connect_async(url) as client:
            await many(lambda: client.start(job, priority=-10), BACKLOG + 20_000)
            with rig.workers(url, ["noop-1"], 1):
                highs = [await (await client.start(job, priority=10)).wait() for _ in range(20)]
                left = await client.count(status="pending")
            starts = client.subscribe("bench", "run.started", until_idle=True)
            times = [event.time async for event in starts]
    passed = max(sum(high.created_at < time < high.started_at for time in times) for high in highs)
    wait = statistics.median((high.started_at - high.created_at).total_seconds() for high in highs)
    title = f"low-priority jobs that begin while a high one waits, with {left:,} or more waiting"
    value = f"at most {passed} in 20 tries, in a median wait of {wait * 1000:.0f} ms"
    slots = int(rig.CONCURRENCY)
    yield title, value, f"≤ {slots}, which its slots had already taken", passed <= slots


async def publish() -> AsyncIterator[Row]:
    async with AsyncExitStack() as stack:
        stores = []
        for waiting in (100, BACKLOG):
            client, url, _ = await stack.enter_async_context(engine("listen-1"))
            await many(partial(start_another, client), waiting)
            server = stack.enter_context(redis.Redis.from_url(url))
            await until_waiting(server, waiting)
            stores.append((client, server, waiting, []))
        for id in range(200):  # In turns, so that a change in the machine's speed falls on both.
            for client, server, waiting, times in stores:
                run = await client.start("listen-1", {"id": id})
                await until_waiting(server, waiting + 1)
                times.append(await timed(partial(deliver, client, run, id)))
                await until_waiting(server, waiting)
    few, most = (statistics.median(times) for *_, times in stores)
    title = "time from a `publish` to the end of the run that matches, with 100 and 100,000 waiting"
    yield title, f"{few * 1000:.1f} ms, {most * 1000:.1f} ms", "≤ 1.25×", most <= 1.25 * few


async def start_another(client: wakeline.AsyncClient) -> None:
    await client.start("listen-1", {"id": secrets.token_hex(8)})


async def until_waiting(server: redis.Redis, count: int) -> None:
    while server.zcard("wakeline:{default:0}:waiters:event.paid") != count:
        await asyncio.sleep(0.005)


async def deliver(client: wakeline.AsyncClient, run: wakeline.AsyncRun, id: int) -> None:
    await client.publish("paid", {"id": id})
    if (await run.result(60))["id"] != id:
        raise RuntimeError("wrong result of a wait")
