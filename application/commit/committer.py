"""The one path by which new events are stored: fold, decide, append, and again on a conflict.

A lane has one call in flight. Whatever is asked for meanwhile, for any of its runs, goes into
the next call, so a busy process pays one round trip and one fsync for many tasks. Each partition
has two lanes, so that one decides while the other waits for the disk.
"""

import asyncio
import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import TypeVar

from ...domain.errors import ArchivedError, ClosedError, StoreError, StoreUnavailableError
from ...domain.ids import is_shared_stream
from ...domain.runs.state import FoldedRun, pinned_digest
from ..background import BackgroundTasks
from ..logs import logger
from ..plans import PlanCache
from ..ports.event_store import Commit, CommitResult, CommitStatus
from ..ports.store import Store
from ..retrying import COMMAND_RETRY_SECONDS, RetryDelay
from .writer import Request, StreamWriter, UnitOfWork

_T = TypeVar("_T")
_Lane = deque[StreamWriter]
Observer = Callable[[FoldedRun, Commit], None]

# One call should not keep the server from its other clients for long.
_MOST_RUNS, _MOST_EVENTS, _MOST_BYTES = 256, 4096, 8 * 1024 * 1024
_TURN_PAUSE = 0.002
# From a stored start to its outcome: the slot wakes, the body runs, the slot reports.
_TURNS_OF_A_QUICK_BODY = 3
# The cache is weighed in rough bytes. No one run counts for so much that it could not stay.
_CACHE_BYTES = 64 * 1024 * 1024
_RUN_BYTES, _EVENT_BYTES, _HEAVIEST_RUN = 8192, 400, _CACHE_BYTES // 8


class Committer:
    """Decides on requests against cached folds, and stores the events in groups."""

    def __init__(self, store: Store, plans: PlanCache) -> None:
        self._store = store
        self._plans = plans
        self._desks: OrderedDict[str, StreamWriter] = OrderedDict()
        self._weight = 0
        self._lanes: dict[tuple[int, int], _Lane] = {}
        """Those that have anything to do."""
        self._background = BackgroundTasks()
        self.observers: list[Observer] = []
        """Each is told of the events of runs that this process stored, before their caller is."""
        self.timers: list[Callable[[float], None]] = []
        """Each is told the seconds that a call to the store took, with any repeats."""
        self.conflicts = 0
        """How many commits were decided in vain. It shows whether turns do their job."""

    def submit(
        self,
        run: str,
        intent: Callable[[UnitOfWork], _T],
        actor: str,
        *,
        creates: bool = False,
        patient: bool = False,
    ) -> "asyncio.Future[_T]":
        """Return a future of what `intent` gives on the run as it truly stands, once stored.

        `intent` may be called again after a conflict, so it must only decide and read. A
        patient request outlasts any outage; any other fails after a few seconds of one.
        """
        desk = self._desks.get(run)
        if desk is None:
            desk = self._desks[run] = StreamWriter(run, self._store.audit_key)
        request = Request(intent, actor, creates, math.inf if patient else COMMAND_RETRY_SECONDS)
        desk.waiting.append(request)
        if not desk.busy:
            self._line_up(desk)
        return request.future

    async def close(self) -> None:
        """Stop, and fail whatever is still waiting."""
        await self._background.stop()
        for desk in self._desks.values():
            desk.fail(ClosedError())

    def _line_up(self, desk: StreamWriter) -> None:
        desk.busy = True
        name = (self._store.partition_of(desk.run), hash(desk.run) % 2)
        if name not in self._lanes:
            self._lanes[name] = _Lane()
            self._background.start(self._drive(name))
        self._lanes[name].append(desk)

    async def _drive(self, name: tuple[int, int]) -> None:
        partition, lane = name[0], self._lanes[name]
        try:
            while lane:
                batch = self._gather(partition, lane)
                try:
                    receipts = await self._send(partition, lane, batch) if batch else []
                except Exception as error:
                    for desk in batch:
                        desk.fail(error)
                        self._put_down(desk)
                    continue
                for (desk, commit), receipt in zip(batch.items(), receipts, strict=True):
                    self._receive(desk, commit, receipt)
                # Callers that were just answered get to ask again, and so to share the next call.
                for _ in range(_TURNS_OF_A_QUICK_BODY):
                    await asyncio.sleep(0)
        finally:
            del self._lanes[name]

    def _gather(self, partition: int, lane: _Lane) -> dict[StreamWriter, Commit]:
        batch, events, size = dict[StreamWriter, Commit](), 0, 0
        now = self._store.now(partition)
        while lane and len(batch) < _MOST_RUNS and events < _MOST_EVENTS and size < _MOST_BYTES:
            desk = lane.popleft()
            try:
                commit = batch[desk] = desk.prepare(now)
            except Exception as error:  # A fault in one run must not stop the lane.
                desk.fail(error)
                self._put_down(desk)
                continue
            events += len(commit.events)
            size += desk.fold.size
        return batch

    async def _send(
        self, partition: int, lane: _Lane, batch: dict[StreamWriter, Commit]
    ) -> list[CommitResult]:
        """Send the very same commits until the store answers, since a lost call may have worked."""
        backoff, began = RetryDelay(), time.monotonic()
        while True:
            try:
                receipts = await self._store.events.commit(partition, [*batch.values()])
            except StoreError as error:
                passing = isinstance(error, StoreUnavailableError)
                by = time.monotonic() + (0 if passing else COMMAND_RETRY_SECONDS)
                for desk in lane:
                    desk.expire(error, by)
                awaited = [desk for desk in batch if desk.expire(error, by)]
                if not awaited:
                    raise
                for desk in batch.keys() - awaited:  # It may be the one that the store chokes on.
                    del batch[desk]
                    desk.fail(error)
                    self._put_down(desk)
                waiting = (request for desk in awaited for request in desk.deciding + desk.waiting)
                patient = any(request.deadline == math.inf for request in waiting)
                await backoff.wait(error if patient else None)
            else:
                for timer in self.timers:
                    timer(time.monotonic() - began)
                return receipts

    def _receive(self, desk: StreamWriter, commit: Commit, receipt: CommitResult) -> None:
        if receipt.status is CommitStatus.STORED:
            self._confirm(desk, commit)
        elif receipt.status is CommitStatus.DIVERGED:
            desk.forget()
        elif receipt.status is CommitStatus.ARCHIVED:
            desk.fail(ArchivedError(f"run {desk.run} has been archived."))
        else:
            self.conflicts += bool(commit.turn and commit.events)
            desk.take_back(commit)
            self._background.start(self._catch_up(desk, receipt))
            return
        self._put_down(desk)

    def _confirm(self, desk: StreamWriter, commit: Commit) -> None:
        if not desk.deciding:  # It only asked for news, and there was none.
            desk.checked, desk.contended = True, False
        if commit.events:
            self._weigh(desk, len(commit.events), desk.fold.size)
            desk.fold.confirm()
        if commit.events and isinstance(desk.fold, FoldedRun):
            for observer in self.observers:
                try:
                    observer(desk.fold, commit)
                except Exception as error:  # The events are stored, and their callers must hear.
                    logger().error("an observer of commits failed", exc_info=error)
        desk.settle()

    async def _catch_up(self, desk: StreamWriter, receipt: CommitResult) -> None:
        try:
            if receipt.missed:
                if not desk.fold.position and isinstance(desk.fold, FoldedRun):
                    partition = self._store.partition_of(desk.run)
                    digest = pinned_digest(receipt.missed[0])
                    desk.fold.plan = await self._plans.get(partition, digest)
                desk.fold.apply(receipt.missed)
                size = sum(len(event.data) for event in receipt.missed)
                self._weigh(desk, len(receipt.missed), size)
            desk.checked = receipt.status is CommitStatus.BEHIND
            if not desk.checked:
                desk.contended = True
                await asyncio.sleep(_TURN_PAUSE)
        except StoreError as error:
            desk.forget()
            desk.expire(error, time.monotonic())
            await RetryDelay().wait()
        except Exception as error:
            desk.fail(error)
        self._put_down(desk)

    def _weigh(self, desk: StreamWriter, events: int, size: int) -> None:
        added = events * _EVENT_BYTES + 2 * size
        weight = min((desk.weight or _RUN_BYTES) + added, _HEAVIEST_RUN)
        self._weight += weight - desk.weight
        desk.weight = weight

    def _put_down(self, desk: StreamWriter) -> None:
        """Line a desk up again if anything waits at it, and otherwise leave it to the cache."""
        if desk.waiting and any(not request.future.done() for request in desk.waiting):
            self._line_up(desk)
            return
        desk.busy = desk.checked = False
        if not desk.is_worth_keeping:
            self._weight -= self._desks.pop(desk.run).weight
            return
        self._desks.move_to_end(desk.run)
        if self._weight > _CACHE_BYTES:
            self._evict()

    def _evict(self) -> None:
        for _ in range(len(self._desks)):
            if self._weight <= _CACHE_BYTES:
                break
            oldest = next(iter(self._desks.values()))
            if oldest.busy or is_shared_stream(oldest.run):  # Folding one again would be slow.
                self._desks.move_to_end(oldest.run)
            else:
                self._weight -= self._desks.pop(oldest.run).weight
