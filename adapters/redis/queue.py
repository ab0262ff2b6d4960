"""The queues: for each workflow, a stream of the runs that have work, with one consumer group."""

import asyncio
from collections.abc import Sequence

from ...application.ports.work_queue import QueueEntry
from .connection import Call, ReplyError
from .keys import GROUP
from .namespace import RedisNamespace

_BLOCK = 2


class RedisQueue:
    """An entry is only a hint. A task is taken by the append of `task.started`."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def take(
        self, partition: int, workflows: Sequence[str], worker: str, most: int
    ) -> list[QueueEntry]:
        queues = self._queues(partition, workflows)
        return list(
            map(_entry, await self._namespace.script("take", partition, queues, [worker, most]))
        )

    async def wait(self, partition: int, workflows: Sequence[str], worker: str) -> list[QueueEntry]:
        queues = self._queues(partition, workflows)
        call = ("XREADGROUP", "GROUP", GROUP, worker, "COUNT", 1, "BLOCK", _BLOCK * 1000, "STREAMS")
        route = self._namespace.keys[partition].prefix
        try:
            reply = await self._namespace.link.block(
                route, (*call, *queues, *">" * len(queues)), _BLOCK
            )
        except ReplyError as error:
            if error.code != "NOGROUP":
                raise
            return []  # The next take makes the group again.
        return [_entry(fields[1]) for _, entries in reply or () for _, fields in entries]

    async def backlog(self, workflow: str) -> tuple[int, float]:
        async def of_partition(partition: int) -> tuple[int, float]:
            keys = self._namespace.keys[partition]
            queue, now = keys.queue(workflow), self._namespace.now(partition).timestamp()
            calls: list[Call] = [("XLEN", queue), ("XRANGE", queue, "-", "+", "COUNT", 1)]
            depth, oldest = await self._namespace.link.pipeline(keys.prefix, calls)
            return depth, now - int(oldest[0][0].partition("-")[0]) / 1000 if oldest else 0

        found = await asyncio.gather(*map(of_partition, range(len(self._namespace.keys))))
        return sum(depth for depth, _ in found), max(0, *(age for _, age in found))

    async def sweep(
        self, partition: int, workflows: Sequence[str], idle: float, leaver: str = ""
    ) -> None:
        keys = [self._namespace.keys[partition].offers, *self._queues(partition, workflows)]
        await self._namespace.script("sweep", partition, keys, [int(idle * 1000), leaver])

    def _queues(self, partition: int, workflows: Sequence[str]) -> list[str]:
        return list(map(self._namespace.keys[partition].queue, workflows))


def _entry(text: str) -> QueueEntry:
    run, _, queue = text.partition("@")
    return run, queue
