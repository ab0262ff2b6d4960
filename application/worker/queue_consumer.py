"""Takes runs from the queues of a worker's workflows, no more than there are free slots for."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import count

import anyio

from ...domain.definitions.start_policies import MIN_PRIORITY
from ...domain.errors import StoreError
from ...domain.ids import BULK_WORKFLOW
from ..code.registry import CodeRegistry
from ..concurrency import task_group
from ..ports.notifications import Notifications
from ..ports.work_queue import QueueEntry, WorkQueue, queue_names
from ..retrying import RetryDelay
from .dispatcher import Dispatcher
from .fleet_view import FleetView
from .routing import Routing

# A worker with many slots takes a burst of runs in parts, so that other workers get their share.
# The parts grow for as long as the queues can fill them.
_MIN_ENTRIES_PER_TAKE = 16
_MAX_ENTRIES_PER_TAKE = 128
_MAX_ENTRIES_PER_WAIT = 4
# Only a take finds an entry that has a priority, if its notification was lost.
_MAX_SECONDS_BETWEEN_TAKES = 0.5
# How long an entry may wait here for a slot, while another worker could be idle.
_SLOT_WAIT_SECONDS = 0.05
# Bulk actions are rare, and each queue in a take costs the server two commands. It is a prime, so
# that it does not always displace the same queue of the rotation.
_TAKES_PER_LOOK_FOR_BULK = 17
_NO_WORKFLOW_SECONDS = 0.5
# Nothing is checked when this wait ends. Periodic reads make up for a lost notification.
_NOTIFICATION_WAIT_SECONDS = 3600


class QueueConsumer:
    """The source of work for `wakeline worker`."""

    def __init__(
        self,
        worker: str,
        code: CodeRegistry,
        queue: WorkQueue,
        notifications: Notifications,
        fleet: FleetView,
        routing: Routing,
        dispatcher: Dispatcher,
    ) -> None:
        self._worker = worker
        self._code = code
        self._queue = queue
        self._notifications = notifications
        self._fleet = fleet
        self._routing = routing
        self._dispatcher = dispatcher
        self._take_sizes: dict[int, int] = {}
        """For each partition whose last take was full, the size of the next."""
        self._priorities: dict[int, int] = {}
        """For each partition, the highest priority that may be waiting there."""
        self._ranked_arrivals: defaultdict[int, anyio.Event] = defaultdict(anyio.Event)

    async def consume(self, partition: int) -> None:
        """Take from one partition until cancelled."""
        self._priorities[partition] = 0
        async with task_group() as group:
            group.start_soon(self._consume_queues, partition)
            group.start_soon(self._watch_priorities, partition)
            group.start_soon(self._consume_ranked, partition)
            group.start_soon(self._consume_newly_parked, partition)
            # Runs that were parked earlier may be for this worker once another has gone.
            await self._fleet.follow(lambda: self._take_parked(partition, self._queues(0)))

    async def _consume_queues(self, partition: int) -> None:
        delay = RetryDelay()
        for rotation in count():
            take = partial(self._take, partition, rotation)
            try:
                if not self._code.workflows:
                    await anyio.sleep(_NO_WORKFLOW_SECONDS)
                elif await self._fill_free_slots(partition, take):
                    await self._wait_for_entries(partition, rotation)
            except StoreError as error:
                await delay.wait(error)
            else:
                delay.reset()

    async def _take(self, partition: int, rotation: int, limit: int) -> list[QueueEntry]:
        queues = self._queues(rotation, with_bulk=rotation % _TAKES_PER_LOOK_FOR_BULK == 0)
        if not queues:
            return []
        # The reply may be older than a notification that comes meanwhile, so the higher counts.
        self._priorities[partition] = MIN_PRIORITY
        next_priority = 0
        try:
            entries, next_priority = await self._queue.take(partition, queues, self._worker, limit)
        finally:
            self._note_priority(partition, next_priority)
        return entries

    async def _watch_priorities(self, partition: int) -> None:
        with self._notifications.on_priority(partition) as arrivals:
            while True:
                messages = set(await arrivals.wait(_NOTIFICATION_WAIT_SECONDS))
                queues = set(self._queues(0))
                for message in messages:
                    priority, _, queue = message.partition(" ")
                    if queue in queues or not message:
                        self._note_priority(partition, int(priority or 0))
                        if priority != "0":
                            self._ranked_arrivals[partition].set()

    async def _consume_ranked(self, partition: int) -> None:
        """Take the entries that have a priority as they come, since no blocking read sees them."""
        rotations = count()
        while True:
            await self._ranked_arrivals[partition].wait()
            del self._ranked_arrivals[partition]
            with suppress(StoreError):  # `_consume_queues` looks again within seconds.
                has_more = bool(self._code.workflows)
                while has_more:
                    take = partial(self._take, partition, next(rotations))
                    has_more = not await self._fill_free_slots(partition, take)

    def _note_priority(self, partition: int, priority: int) -> None:
        self._priorities[partition] = max(self._priorities[partition], priority)

    async def _consume_newly_parked(self, partition: int) -> None:
        with self._notifications.on_parked(partition) as parkings:
            while True:
                names = set(await parkings.wait(_NOTIFICATION_WAIT_SECONDS))
                with suppress(StoreError):
                    await self._take_parked(
                        partition, [one for one in self._queues(0) if one in names]
                    )

    async def _take_parked(self, partition: int, queues: list[str]) -> None:
        """Take the parked runs that are for this worker, a part of each kind in turn."""
        while queues:
            groups = await self._queue.parked(partition, queues)
            wanted = [parked for parked in groups if self._routing.may_take(parked)]
            if not wanted:
                return
            for parked in wanted:
                take = partial(self._queue.take_parked, partition, parked, self._worker)
                await self._fill_free_slots(partition, take)

    async def _fill_free_slots(
        self, partition: int, take: Callable[[int], Awaitable[list[QueueEntry]]]
    ) -> bool:
        """Take an entry for each free slot, and return whether there were too few."""
        slots = self._dispatcher.slots
        await slots.acquire(lambda: self._priorities[partition])
        size = self._take_sizes.pop(partition, _MIN_ENTRIES_PER_TAKE)
        held = 1 + slots.take(size - 1)
        entries: list[QueueEntry] = []
        try:
            taken = await take(held)
            await self._dispatcher.preload(taken)
            entries = taken
        finally:
            slots.release(held - len(entries))
        for entry in entries:
            self._dispatcher.dispatch(entry)
        if len(entries) == held:
            self._take_sizes[partition] = min(2 * size, _MAX_ENTRIES_PER_TAKE)
        return len(entries) < held

    async def _wait_for_entries(self, partition: int, rotation: int) -> None:
        """Block on the empty queues, and again for as long as each read is sure to empty them."""
        deadline = time.monotonic() + _MAX_SECONDS_BETWEEN_TAKES
        while True:
            partitions = len(self._priorities)  # Each has a read that counts on the free slots.
            limit = max(1, min(self._dispatcher.slots.free // partitions, _MAX_ENTRIES_PER_WAIT))
            entries = await self._queue.wait(partition, self._queues(rotation), self._worker, limit)
            await self._dispatcher.preload(entries)
            for entry in entries:
                await self._dispatch_or_requeue(entry)
            is_empty = 0 < len(entries) < limit and self._dispatcher.slots.free
            if not is_empty or time.monotonic() > deadline:
                return

    async def _dispatch_or_requeue(self, entry: QueueEntry) -> None:
        """Find a slot for an entry. A blocking read holds none."""
        dispatcher = self._dispatcher
        if not dispatcher.slots.take(1):
            with anyio.move_on_after(_SLOT_WAIT_SECONDS) as slot_wait:
                await dispatcher.slots.acquire()
            if slot_wait.cancelled_caught:
                dispatcher.tasks.start(dispatcher.requeue(*entry))
                return
        dispatcher.dispatch(entry)

    def _queues(self, rotation: int, with_bulk: bool = True) -> list[str]:
        """Return the queues, with another in front each time, as a lone slot goes to the first."""
        starter = self._dispatcher.starter
        workflows = [name for name in self._code.workflows if name not in starter.paused.names]
        names = queue_names(workflows, starter.queues)
        first = rotation % len(names) if names else 0
        bulk = [BULK_WORKFLOW] if with_bulk and "" in starter.queues else []
        return bulk + names[first:] + names[:first]
