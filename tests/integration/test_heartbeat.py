"""The thread that renews a worker's lease."""

import asyncio
from contextlib import asynccontextmanager
from itertools import chain, repeat

import anyio
import pytest

from wakeline.adapters.redis.locators import UrlLocator
from wakeline.adapters.redis.store import RedisStore
from wakeline.adapters.redis.urls import parse_url
from wakeline.adapters.settings import read_settings
from wakeline.application.ports.leases import Member, WorkerDetails, WorkerInfo
from wakeline.application.session import StoreSession
from wakeline.application.worker.heartbeat import Heartbeat

pytestmark = pytest.mark.anyio


@asynccontextmanager
async def connect():
    settings = read_settings()
    store = RedisStore(settings, UrlLocator(parse_url(settings.url)))
    await StoreSession(store).open(writing=True)
    yield store.leases
    await store.close()


async def test_a_beat_that_was_overtaken_by_a_change_is_made_again_at_once():
    starting, ready = (
        Member(WorkerInfo("worker", 3600, concurrency, [], None, []), WorkerDetails({}))
        for concurrency in (0, 8)
    )
    descriptions = chain([starting] * 2, repeat(ready))
    heartbeat = Heartbeat(connect, lambda call: asyncio.create_task(asyncio.to_thread(call)))
    async with connect() as leases, heartbeat.beating(range(1), descriptions.__next__, print):
        while not await leases.live():
            await anyio.sleep(0.01)
        assert await leases.live() == [ready.info]
