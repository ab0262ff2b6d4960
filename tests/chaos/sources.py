"""The sources of a chaos run, the deliveries to them, and the promise of one run for each."""

import asyncio
import json
from collections import Counter
from contextlib import suppress
from datetime import datetime

import httpx

SOURCES = {
    "clock": {"type": "cron", "expression": "* * * * * *", "missed": "all"},
    "hook": {"type": "webhook"},
}


def define(folder):
    sources = {
        name: {"workflow": "payment", "trigger": trigger, "input": {"n": 0}}
        for name, trigger in SOURCES.items()
    }
    (folder / "workflow.yaml").write_text(
        json.dumps({"sources": sources, "retention": {"hot": "1s"}})
    )


async def post(web, rng, ports, path, **options):
    """Repeat a request, at any of the servers, until one acknowledges it."""
    while True:
        with suppress(httpx.TransportError):
            reply = await web.post(f"http://127.0.0.1:{rng.choice(ports)}{path}", **options)
            if reply.is_success:
                return
        await asyncio.sleep(0.2)


async def deliver(rng, ports, seconds, count, prefix):
    """Send so many deliveries, of which a tenth are repeats. Return their ids."""
    ids = [f"{prefix}{number}" for number in range(count - count // 10)]
    sent = rng.sample(ids + rng.sample(ids, count // 10), count)
    async with httpx.AsyncClient(trust_env=False, timeout=5) as web, asyncio.TaskGroup() as group:
        for one in sent:
            headers = {"X-GitHub-Delivery": one}
            group.create_task(post(web, rng, ports, "/webhooks/hook", headers=headers))
            await asyncio.sleep(seconds / count)
    return ids


async def switch_clock(rng, ports, action):
    async with httpx.AsyncClient(trust_env=False, timeout=5) as web:
        await post(web, rng, ports, f"/api/v1/sources/clock/{action}")


def violations(histories, deliveries, is_durable):
    inputs = (events[0]["data"]["input"] for events in histories.values())
    roots = Counter(one["source_id"] for one in inputs if "source_id" in one)
    yield from (("doubled", f"{one} started {n} runs") for one, n in roots.items() if n > 1)
    if is_durable:
        yield from _losses(roots, deliveries)


def _losses(roots, deliveries):
    for one in deliveries:
        if f"webhook:{one}" not in roots:
            yield "lost", f"the acknowledged delivery {one}"
    ticks = sorted(datetime.fromisoformat(one[5:]) for one in roots if one.startswith("cron:"))
    if not ticks or (ticks[-1] - ticks[0]).total_seconds() != len(ticks) - 1:
        yield "lost", "a tick of the schedule"
