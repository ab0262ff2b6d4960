"""The runs that a round of chaos starts, and the commands that it gives them."""

import asyncio
import time
from contextlib import suppress
from functools import partial

import redis

import wakeline
from tests.chaos.witness import PREFIX
from tests.chaos.workflows import GAINS, poison, renamed

SECONDS_BETWEEN_POISONS = 30
SIGNALLED = ("waiting", "restarting")
JOBS_AT_ONCE = 100
# Jobs are started only while Redis has fewer runs than these, so that they pile up nowhere.
MAX_PENDING = 500
MAX_IN_REDIS = 30_000


async def until_acknowledged(command):
    while True:
        try:
            return await command()
        except wakeline.StoreUnavailableError:
            await asyncio.sleep(0.1)


async def emit(client, rng, numbers, rate):
    """Start a run for each number at a steady rate, and steer a few. Return the acknowledged."""
    starts, cancels = {}, set()

    async def one(n, workflow, luck):
        what = workflow.name if workflow is renamed else workflow
        run = await until_acknowledged(lambda: client.start(what, {"n": n}, key=f"k{n}"))
        starts[run.id] = (n, GAINS.get(workflow))
        if workflow.name == "listener":
            await until_acknowledged(lambda: client.publish("paid", {"n": n}, key=f"k{n}"))
        with suppress(wakeline.RefusedError, wakeline.NotFoundError):
            if workflow.name in SIGNALLED:
                await until_acknowledged(lambda: run.signal("go", {"items": [1, 2]}, key="k"))
            if luck < 0.02:
                await until_acknowledged(run.cancel)
                cancels.add(run.id)
            elif luck < 0.05:
                await until_acknowledged(run.pause)
                await until_acknowledged(run.resume)

    began = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for index, n in enumerate(numbers):
            await asyncio.sleep(began + index / rate - time.monotonic())
            if index % int(SECONDS_BETWEEN_POISONS * rate) == 0:
                group.create_task(one(n, poison, luck=1))
            else:
                group.create_task(one(n, rng.choice([*GAINS]), rng.random()))
    return starts, cancels


async def start_jobs(client, store, seconds, rate):
    """Start jobs that have no key, at up to this rate. Return them as `emit` returns its starts."""
    starts = {}

    async def one(n):
        with suppress(wakeline.StoreUnavailableError):
            starts[(await client.start("errand", {"n": n})).id] = (n, 1)

    began, sent = time.monotonic(), 0
    while rate and (elapsed := time.monotonic() - began) < seconds:
        if sent <= elapsed * rate and _has_room(store.primary.client):
            await asyncio.gather(*map(one, range(sent, sent + JOBS_AT_ONCE)))
            sent += JOBS_AT_ONCE
        else:
            await asyncio.sleep(0.05)
    return starts


def _has_room(server):
    with suppress(redis.RedisError):
        pending = server.zcard(f"{PREFIX}list:pending:errand")
        return pending < MAX_PENDING and server.hlen(f"{PREFIX}summaries") < MAX_IN_REDIS
    return False


async def repeat_lost_commands(client):
    """Do what an operator would, since a fail-over may have lost a signal, an event or a resume."""
    for row in [row for row in await until_acknowledged(client.runs) if not row.ended_at]:
        run = await until_acknowledged(partial(client.get, row.id))
        with suppress(wakeline.RefusedError):
            await until_acknowledged(run.resume)
            if row.workflow in SIGNALLED:
                await until_acknowledged(partial(run.signal, "go", {"items": [1, 2]}, key="k"))
            if row.workflow == "listener":
                payload = {"n": int(row.key[1:])}
                await until_acknowledged(partial(client.publish, "paid", payload, key=row.key))
