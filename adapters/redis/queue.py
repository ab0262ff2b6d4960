"""The queues: for each workflow, a stream of the runs that have work, with one consumer group."""

from collections.abc import Sequence

from .keys import GROUP
from .namespace import Namespace
from .wire import ReplyError

_BLOCK = 2


class RedisQueue:
    """An entry is only a hint. A task is taken by the append of `task.started`."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def take(
        self, partition: int, workflows: Sequence[str], worker: str, most: int
    ) -> list[str]:
        queues = self._queues(partition, workflows)
        runs: list[str] = await self._namespace.script("take", partition, queues, [worker, most])
        return runs

    async def wait(self, partition: int, workflows: Sequence[str], worker: str) -> list[str]:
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
        return [fields[1] for _, entries in reply or () for _, fields in entries]

    async def sweep(
        self, partition: int, workflows: Sequence[str], idle: float, leaver: str = ""
    ) -> None:
        keys = [self._namespace.keys[partition].offers, *self._queues(partition, workflows)]
        await self._namespace.script("sweep", partition, keys, [int(idle * 1000), leaver])

    def _queues(self, partition: int, workflows: Sequence[str]) -> list[str]:
        return list(map(self._namespace.keys[partition].queue, workflows))
