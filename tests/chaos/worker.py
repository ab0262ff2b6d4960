"""The `wakeline` command, with one of the engine's guards broken if the checker is to be tried."""

import asyncio
import sys
from dataclasses import replace

from wakeline.adapters.cli.main import main
from wakeline.adapters.redis.event_store import RedisEventStore
from wakeline.domain.runs.task import Task


def break_fence():
    """Accept an outcome from any attempt."""
    Task.is_held = lambda task, started, holder: task.status == "running"


def break_append():
    """Store events first, and what follows from them a moment later."""
    commit = RedisEventStore.commit

    async def in_two_steps(log, partition, commits):
        receipts = await commit(log, partition, [replace(one, updates=None) for one in commits])
        await asyncio.sleep(0.02)
        rest = [
            replace(one, position=last.position, head=last.hash, events=())
            if (last := one.events and one.events[-1])
            else one
            for one, receipt in zip(commits, receipts, strict=True)
            if receipt.status.value == "stored"
        ]
        await commit(log, partition, rest)
        return receipts

    RedisEventStore.commit = in_two_steps


if __name__ == "__main__":
    {"none": lambda: None, "fence": break_fence, "append": break_append}[sys.argv.pop(1)]()
    main()
