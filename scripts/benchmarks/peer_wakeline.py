"""wakeline through its public API, on a Redis that syncs every write."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

import common
import rig
import uvloop
from common import Engine, Job, State
from entities import command_all
from flows import flow

import wakeline

SUFFIXES = {"queued": "", "queued, sync bodies": "-sync", "inline": "-durable"}


@contextmanager
def start(job: Job) -> Iterator[Engine]:
    if job.workload in common.KEYS_OF_WORKLOAD:
        with rig.store() as url, asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
            client = wakeline.connect_async(url)
            yield Engine(None, None, lambda keys: runner.run(command_all(client, keys)))
            runner.run(client.close())
        return
    suffix = SUFFIXES[job.mode]
    sizes = [common.size_of(job.workload, scale) for scale in (job.scale / 4, job.scale)]
    shape = "fan" if job.workload == "fan" else "chain"
    names = {f"{shape}-{10 if job.workload == 'chains' else size}{suffix}" for size in sizes}
    with (
        rig.store() as url,
        rig.workers(url, names, job.workers),
        asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner,
    ):
        client = wakeline.connect_async(url)
        for name in names:
            flow(name)

        async def outputs(name: str, count: int, n: int) -> list[State]:
            async def one() -> State:
                run = await client.start(flow(name), {"n": n})
                return await run.result()

            return await asyncio.gather(*(one() for _ in range(count)))

        yield Engine(
            chains=lambda count, length: runner.run(outputs(f"chain-{length}{suffix}", count, 0)),
            fan=lambda width: runner.run(outputs(f"fan-{width}{suffix}", 1, -1))[0],
        )
        runner.run(client.close())


if __name__ == "__main__":
    common.main(start)
