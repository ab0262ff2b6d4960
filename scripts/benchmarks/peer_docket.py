"""pydocket. It keeps each execution's state for 15 minutes."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import uvloop
from docket import Docket, ExecutionState, Worker
from job_rig import SLOTS, Client, job

URL = os.environ["JOBS_URL"] + "?max_connections=1000"  # The default pool is short of the slots.
WORKER = ["-m", "peer_docket"]


@asynccontextmanager
async def connect() -> AsyncIterator[Client]:
    async with Docket(url=URL) as docket:

        async def submit(number: int) -> str:
            return (await docket.add(job)(number)).key

        async def drained() -> bool:  # One script stores the outcome and deletes the entry.
            async with docket.redis() as redis:
                return not await redis.xlen(docket.stream_key)

        async def succeeded(key: str) -> bool:
            execution = await docket.get_execution(key)
            return execution is not None and execution.state == ExecutionState.COMPLETED

        yield Client(submit, drained, succeeded)


async def work() -> None:
    async with Docket(url=URL) as docket:
        docket.register(job)
        async with Worker(docket, concurrency=SLOTS) as worker:
            await worker.run_forever()


if __name__ == "__main__":
    uvloop.run(work())
