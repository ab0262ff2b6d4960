"""The queues: for each workflow, a stream of the runs that have work, with one consumer group."""

from collections.abc import Sequence
from functools import partial

import anyio

from ...application.concurrency import map_concurrently
from ...application.logs import logger
from ...application.ports.work_queue import ParkedRuns, QueueEntry, Taken, queue_name
from ...domain.ids import RUN_ID
from ...domain.wording import quote
from .connection import Command
from .errors import ReplyError, damaged_key_error
from .keys import CONSUMER_GROUP
from .namespace import RedisNamespace
from .parking import consumer_for, parking_of

_BLOCK_SECONDS = 2


class RedisQueue:
    """Hands out entries, which are only hints: a worker takes a task by storing `task.started`."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace
        self._router = namespace.router
        self._damaged_queues: set[str] = set()
        """Waiting on one of these would fail, and so stop the work of all the others."""

    async def take(
        self, partition: int, workflows: Sequence[str], worker: str, limit: int
    ) -> Taken:
        keys = self._namespace.keys[partition]
        queues = self._queue_keys(partition, workflows)
        taken, damaged, next_priority = await self._namespace.run_script(
            "take_entries", partition, [keys.queue_entries, keys.ranked, *queues], [worker, limit]
        )
        if damaged or self._damaged_queues:
            for queue in set(damaged) - self._damaged_queues:
                logger().error("cannot take from a queue", cause=str(damaged_key_error(queue)))
            self._damaged_queues = self._damaged_queues.difference(queues).union(damaged)
        return Taken(_sound_entries(taken), next_priority)

    async def wait(
        self, partition: int, workflows: Sequence[str], worker: str, limit: int
    ) -> list[QueueEntry]:
        routing_key = self._namespace.keys[partition].prefix
        queues = self._queue_keys(partition, workflows)
        queues = [queue for queue in queues if queue not in self._damaged_queues]
        if not queues:
            await anyio.sleep(_BLOCK_SECONDS)
            return []
        options = ("GROUP", CONSUMER_GROUP, worker, "COUNT", limit, "BLOCK", _BLOCK_SECONDS * 1000)
        only_new_entries = [">"] * len(queues)
        command: Command = ("XREADGROUP", *options, "STREAMS", *queues, *only_new_entries)
        try:
            reply = await self._router.execute_blocking(routing_key, command, _BLOCK_SECONDS)
        except ReplyError as error:
            if error.code not in ("NOGROUP", "WRONGTYPE"):
                raise
            return []  # The next `take` creates the group again, or finds the damaged key.
        if not reply:
            return []

        return _sound_entries([fields[1] for _, entries in reply for _, fields in entries])

    async def parked(self, partition: int, workflows: Sequence[str]) -> list[ParkedRuns]:
        queues = self._queue_keys(partition, workflows)
        groups = await self._namespace.run_script("list_parked", partition, queues, [])
        return [
            ParkedRuns(*_parse_entry(workflows[number - 1]), parking_of(consumer), size)
            for number, consumer, size in groups
        ]

    async def take_parked(
        self, partition: int, parked: ParkedRuns, worker: str, limit: int
    ) -> list[QueueEntry]:
        queues = self._queue_keys(partition, [queue_name(parked.workflow, parked.queue)])
        arguments = (consumer_for(parked.parking), worker, limit)
        taken = await self._namespace.run_script("take_parked", partition, queues, arguments)
        return [_parse_entry(text) for text in taken]

    async def backlog(self, workflow: str) -> tuple[int, float]:
        partitions = range(len(self._namespace.keys))
        backlogs = await map_concurrently(partial(self._partition_backlog, workflow), partitions)
        total_length = sum(length for length, _ in backlogs)
        longest_wait = max(seconds for _, seconds in backlogs)
        return total_length, longest_wait

    async def sweep(
        self, partition: int, workflows: Sequence[str], idle: float, leaving_worker: str = ""
    ) -> None:
        keys = self._namespace.keys[partition]
        await self._namespace.run_script(
            "sweep_queues",
            partition,
            keys=[keys.queue_entries, keys.ranked, *self._queue_keys(partition, workflows)],
            arguments=[int(idle * 1000), leaving_worker],
        )

    async def _partition_backlog(self, workflow: str, partition: int) -> tuple[int, float]:
        keys = self._namespace.keys[partition]
        queue = keys.queue(workflow)
        now = self._namespace.now(partition).timestamp()
        commands: list[Command] = [
            ("XLEN", queue),
            ("XRANGE", queue, "-", "+", "COUNT", 1),
            ("ZLEXCOUNT", keys.ranked, f"[{workflow} ", f"({workflow}!"),
        ]
        try:
            length, oldest, ranked = await self._router.pipeline(keys.prefix, commands)
        except ReplyError as error:
            if error.code != "WRONGTYPE":
                raise
            return 0, 0  # `doctor` names the key.
        times = [int(entry_id.partition("-")[0]) / 1000 for entry_id, _ in oldest]
        if ranked:
            times += await self._oldest_of_each_priority(partition, workflow)
        return length + ranked, max(0, now - min(times, default=now))

    async def _oldest_of_each_priority(self, partition: int, workflow: str) -> list[float]:
        """Return when those entries were made. `lua/queues.lua` describes the members."""
        keys = self._namespace.keys[partition]
        times = []
        lower_bound = f"[{workflow} "
        while members := await self._router.execute(
            keys.prefix, "ZRANGE", keys.ranked, lower_bound, f"({workflow}!", "BYLEX", "LIMIT", 0, 1
        ):
            _, rank, time, _ = members[0].split()
            times.append(float(time))
            lower_bound = f"({workflow} {rank}!"
        return times

    def _queue_keys(self, partition: int, workflows: Sequence[str]) -> list[str]:
        keys = self._namespace.keys[partition]
        return [keys.queue(workflow) for workflow in workflows]


def _sound_entries(texts: Sequence[str]) -> list[QueueEntry]:
    """Parse some entries. One that names no run is left out, and the next sweep deletes it."""
    entries = []
    for run, queue in map(_parse_entry, texts):
        if RUN_ID.fullmatch(run):
            entries.append((run, queue))
        else:
            logger().error("a queue has an entry that is not wakeline's", entry=quote(run))
    return entries


def _parse_entry(text: str) -> QueueEntry:
    """Split the text that `queue_name` made of a run's id, or a workflow's name, and a queue."""
    run, _, queue = text.partition("@")
    return run, queue
