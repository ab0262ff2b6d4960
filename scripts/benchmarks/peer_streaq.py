"""streaq. It prefetches as many jobs as it has slots, and keeps each result for 5 minutes."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from job_rig import SLOTS, Client, job
from streaq import Worker

URL = os.environ["JOBS_URL"] + "?max_connections=1000"  # The default pool is short of the slots.
WORKER = ["-m", "peer_streaq"]

worker = Worker(URL, concurrency=SLOTS, anyio_kwargs={"use_uvloop": True})
task = worker.task(silent=True)(job)


@asynccontextmanager
async def connect() -> AsyncIterator[Client]:
    async def submit(number: int) -> str:
        return (await task.enqueue(number)).id

    async def drained() -> bool:  # One transaction stores the outcome and deletes the entry.
        return not await worker.queue_size()

    async def succeeded(task_id: str) -> bool:  # `result_by_id` subscribes for each, which is slow.
        stored = await worker.redis.get(worker.results_key + task_id)
        return bool(stored and (await worker.deserialize(stored))["s"])

    async with worker:
        yield Client(submit, drained, succeeded)


if __name__ == "__main__":
    worker.run_sync()
