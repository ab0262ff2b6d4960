"""taskiq on a Redis stream, with the Redis result backend. It acknowledges once that has saved."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from job_rig import SLOTS, Client, job
from redis.asyncio import Redis
from taskiq.formatters.json_formatter import JSONFormatter
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

URL = os.environ["JOBS_URL"]
WORKER = ["-m", "taskiq", "worker", "peer_taskiq:broker", "--workers=1", "--log-level=WARNING"]
WORKER += [f"--max-async-tasks={SLOTS}", f"--max-prefetch={SLOTS}", "--no-parse"]

# A connection for every slot, and no timer around each read and write.
POOL: dict[str, Any] = {"max_connection_pool_size": 1000, "socket_timeout": None}
results = RedisAsyncResultBackend[None](URL, **POOL)
broker = RedisStreamBroker(URL, xread_count=SLOTS, **POOL).with_result_backend(results)
broker = broker.with_formatter(JSONFormatter())
task = broker.register_task(job, "job")


@asynccontextmanager
async def connect() -> AsyncIterator[Client]:
    async def submit(number: int) -> str:
        return (await task.kiq(number)).task_id

    async def drained() -> bool:  # The keys are the stream, and a result for each of its entries.
        return await redis.dbsize() > await redis.xlen(broker.queue_name)

    async def succeeded(task_id: str) -> bool:
        return not (await results.get_result(task_id)).is_err

    await broker.startup()
    async with Redis.from_url(URL) as redis:
        yield Client(submit, drained, succeeded)
    await broker.shutdown()
