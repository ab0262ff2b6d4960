"""Takes runs from the queues of a worker's workflows, no more than there are free slots for."""

from itertools import count

import anyio

from ...domain.errors import StoreError
from ..code.registry import CodeRegistry
from ..logs import logger
from ..ports.work_queue import QueueEntry, WorkQueue, queue_names
from ..retrying import RetryDelay
from .dispatcher import Dispatcher

# A worker with many slots takes a burst of runs in parts, so that other workers get their share.
_MAX_ENTRIES_PER_TAKE = 16
# How long an entry may wait here for a slot, while another worker could be idle.
_SLOT_WAIT_SECONDS = 0.05
# How long to hold a run that this worker has no code for, so that it is not passed round hotly.
_NO_CODE_SECONDS = 0.5
_MAX_NO_CODE_WARNINGS = 1000


class QueueConsumer:
    """The source of work for `wakeline worker`."""

    def __init__(
        self, worker: str, code: CodeRegistry, queue: WorkQueue, dispatcher: Dispatcher
    ) -> None:
        self._worker = worker
        self._code = code
        self._queue = queue
        self._dispatcher = dispatcher
        self._warned_runs: set[str] = set()

    async def consume(self, partition: int) -> None:
        """Take from one partition until cancelled."""
        delay = RetryDelay()
        for rotation in count():
            try:
                if not self._code.workflows:
                    await anyio.sleep(_NO_CODE_SECONDS)
                elif await self._fill_free_slots(partition, rotation):
                    await self._wait_for_entry(partition, rotation)
            except StoreError as error:
                await delay.wait(error)
            else:
                delay.reset()

    async def _fill_free_slots(self, partition: int, rotation: int) -> bool:
        """Take an entry for each free slot, and return whether that emptied the queues."""
        slots = self._dispatcher.slots
        await slots.acquire()
        held = 1 + slots.take(_MAX_ENTRIES_PER_TAKE - 1)
        entries: list[QueueEntry] = []
        try:
            entries = await self._queue.take(partition, self._queues(rotation), self._worker, held)
        finally:
            slots.release(held - len(entries))
        for entry in entries:
            self._dispatch(entry)
        return len(entries) < held

    async def _wait_for_entry(self, partition: int, rotation: int) -> None:
        """Block on the empty queues. That holds no slot, so one is found when an entry comes."""
        dispatcher = self._dispatcher
        for entry in await self._queue.wait(partition, self._queues(rotation), self._worker):
            with anyio.move_on_after(_SLOT_WAIT_SECONDS) as slot_wait:
                await dispatcher.slots.acquire()
            if slot_wait.cancelled_caught:
                dispatcher.tasks.start(dispatcher.requeue(*entry))
            else:
                self._dispatch(entry)

    def _queues(self, rotation: int) -> list[str]:
        """Return the queues, with another in front each time, as a lone slot goes to the first."""
        names = queue_names(self._code.workflows, self._dispatcher.queues)
        first = rotation % len(names) if names else 0
        return names[first:] + names[:first]

    def _dispatch(self, entry: QueueEntry) -> None:
        run, queue = entry
        self._dispatcher.tasks.start(self._work_on(run, queue, self._dispatcher.slots_for(run)))

    async def _work_on(self, run: str, queue: str, slots: int) -> None:
        if await self._dispatcher.work_on(run, slots, queue):
            return
        if run not in self._warned_runs and len(self._warned_runs) < _MAX_NO_CODE_WARNINGS:
            self._warned_runs.add(run)
            logger().warning("leaving a task to a worker that has its code", run=run)
        await anyio.sleep(_NO_CODE_SECONDS)
        await self._dispatcher.requeue(run, queue)
