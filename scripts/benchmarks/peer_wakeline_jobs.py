"""wakeline's jobs, through its public API."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import job_rig
from job_rig import SLOTS, Client

import wakeline
from wakeline.adapters.jobs.default_client import close_default

URL = os.environ["JOBS_URL"]
WORKER = ["-m", "wakeline", "worker", __file__, "--url", URL, "--concurrency", str(SLOTS)]

job = wakeline.job(job_rig.job)


@asynccontextmanager
async def connect() -> AsyncIterator[Client]:
    wakeline.configure(URL)
    async with wakeline.connect_async(URL) as client:

        async def drained() -> bool:
            unfinished = ("pending", "running")
            return not any([await client.runs(status=status, limit=1) for status in unfinished])

        async def submit(number: int) -> str:
            return (await job.start_async(number)).id

        async def succeeded(run: str) -> bool:
            return (await (await client.get(run)).state()).status == "completed"

        yield Client(submit, drained, succeeded)
    close_default()  # Memory is measured once no connection is left.
