"""Where a worker's work comes from: the queues of its workflows, or one run and its children."""

import asyncio
from functools import partial
from itertools import count
from typing import NamedTuple

import anyio

from ...domain.errors import NotFoundError, StoreError
from ...domain.statuses import RUN_ENDED, RunStatus
from ...projections.updates import queues_with_work
from ..code.registry import CodeRegistry
from ..commit.writer import UnitOfWork
from ..engine import Engine
from ..logs import logger
from ..ports.work_queue import QueueEntry
from ..reading import RECHECK
from ..retrying import RetryDelay
from .dispatcher import Dispatcher

# A worker with many slots takes a burst of runs in parts, so that others get their share.
_MOST_AT_ONCE = 16
# How long an entry may wait here for a slot, while another worker could be idle.
_SLOT_PATIENCE = 0.05
# How long a run that this worker has no code for is kept, so that it does not go round and round.
_LACKING_PAUSE = 0.5


class QueueIntake:
    """Takes runs from the queues, no more than there are free slots for."""

    def __init__(
        self, engine: Engine, dispatcher: Dispatcher, worker: str, library: CodeRegistry
    ) -> None:
        self._queue = engine.store.queue
        self._dispatcher = dispatcher
        self._worker = worker
        self._library = library
        self._lacking: set[str] = set()

    async def serve(self, partition: int) -> None:
        """Take from one partition until cancelled."""
        backoff = RetryDelay()
        for turn in count():
            try:
                if not self._queues(turn):
                    await asyncio.sleep(_LACKING_PAUSE)
                elif await self._take(partition, turn):
                    await self._wait(partition, turn)
                backoff = RetryDelay()
            except StoreError as error:
                await backoff.wait(error)

    async def _take(self, partition: int, turn: int) -> bool:
        """Fill the free slots, and tell whether that emptied the queues."""
        slots = self._dispatcher.slots
        await slots.acquire()
        room, runs = 1 + slots.take(_MOST_AT_ONCE - 1), list[QueueEntry]()
        try:
            runs = await self._queue.take(partition, self._queues(turn), self._worker, room)
        finally:
            slots.release(room - len(runs))
        for entry in runs:
            self._begin(entry)
        return len(runs) < room

    async def _wait(self, partition: int, turn: int) -> None:
        """Block on the empty queues. That holds no slot, so one is found when an entry comes."""
        slots = self._dispatcher.slots
        for entry in await self._queue.wait(partition, self._queues(turn), self._worker):
            with anyio.move_on_after(_SLOT_PATIENCE) as patience:
                await slots.acquire()
            if patience.cancelled_caught:
                self._dispatcher.work.start(self._dispatcher.hand_back(*entry))
            else:
                self._begin(entry)

    def _queues(self, turn: int) -> list[str]:
        """Return the queues, with another in front at each turn: one slot goes to the first."""
        names = self._library.queues(self._dispatcher.queues)
        first = turn % (len(names) or 1)
        return names[first:] + names[:first]

    def _begin(self, entry: QueueEntry) -> None:
        self._dispatcher.work.start(self._take_up(*entry, self._dispatcher.widen(entry[0])))

    async def _take_up(self, run: str, queue: str, room: int) -> None:
        if await self._dispatcher.take_up(run, room, queue):
            return
        if run not in self._lacking and len(self._lacking) < 1000:
            self._lacking.add(run)
            logger().warning("leaving a task to a worker that has its code", run=run)
        await asyncio.sleep(_LACKING_PAUSE)
        await self._dispatcher.hand_back(run, queue)


class _Look(NamedTuple):
    status: RunStatus | None
    offers: set[str]
    children: list[str]


class RunIntake:
    """Takes only the tasks of one run and its children, and leaves the queues alone."""

    def __init__(self, engine: Engine, dispatcher: Dispatcher, worker: str) -> None:
        self._engine = engine
        self._dispatcher = dispatcher
        self._worker = worker
        self._mentioned: set[str] = set()

    async def follow(self, run: str, is_child: bool = False) -> None:
        """Work on a run until it ends or, unless it is a child, pauses."""
        followed: set[str] = set()
        status = None
        async with anyio.create_task_group() as children:
            with self._engine.store.notifications.on_commit(run) as bell:
                while True:
                    look = await self._look(run, is_child)
                    if look.status in RUN_ENDED:
                        break
                    if look.status is RunStatus.PAUSED and not is_child:
                        break
                    if look.status is RunStatus.PAUSED and status is not look.status:
                        logger().warning(
                            "a child run is paused", run=run, cure="wakeline resume RUN"
                        )
                    status = look.status
                    for child in look.children:
                        if child not in followed:
                            followed.add(child)
                            children.start_soon(partial(self.follow, child, is_child=True))
                    self._mention(look.offers.difference(self._dispatcher.queues))
                    if not (look.offers and await self._take_up(run)):
                        await bell.wait(RECHECK)
            children.cancel_scope.cancel()

    def _mention(self, queues: set[str]) -> None:
        for queue in queues - self._mentioned:
            logger().warning("a task waits for a worker of its queue", cure=f"--queue {queue}")
        self._mentioned |= queues

    async def _look(self, run: str, is_child: bool) -> _Look:
        try:
            return await self._engine.committer.submit(run, _look, self._worker, patient=True)
        except NotFoundError:
            if not is_child:
                raise
            return _Look(None, set(), [])  # Its start is still in the outbox.

    async def _take_up(self, run: str) -> bool:
        dispatcher = self._dispatcher
        await dispatcher.slots.acquire()
        # A stop must not come between a stored start and its body.
        taking = dispatcher.take_up(run, dispatcher.widen(run), None)
        return await asyncio.shield(dispatcher.work.start(taking))


def _look(unit: UnitOfWork) -> _Look:
    fold = unit.fold
    return _Look(fold.run.status, queues_with_work(fold), fold.running_children())
