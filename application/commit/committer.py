"""Group commit: fold, decide, append at the expected position, and decide again on a conflict.

Streams queue up in a lane for each partition. Whatever is asked for while a call to the store is in
flight goes into the next, so a busy process pays one round trip and one fsync for many tasks. This
is the hot path, so it uses asyncio's futures and tasks directly.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import anyio

from ...domain.backoff import Backoff
from ...domain.errors import (
    ArchivedError,
    ClosedError,
    HistoryError,
    MissingHistoryError,
    StoreError,
)
from ...domain.events import StoredEvent
from ...domain.ids import is_transient_stream
from ...domain.runs.state import FoldedRun
from ...domain.stream import StreamState
from ..background import BackgroundTasks
from ..history.events import AllEvents
from ..paused_workflows import PausedWorkflows
from ..plans import PlanCache
from ..ports.event_store import (
    MAX_CALL_SIZE,
    MAX_CALL_STREAMS,
    MAX_COMMIT_BYTES,
    Commit,
    CommitResult,
    CommitStatus,
    EventStore,
)
from ..retrying import RetryDelay, retry_forever
from ..session import StoreSession
from .cache import WriterCache
from .observers import CommitObservers
from .request import Request
from .unit_of_work import UnitOfWork
from .writer import StreamWriter

_T = TypeVar("_T")
_Batch = dict[StreamWriter, Commit]

# With two senders, one decides while the other waits for the disk. That is worth the cost of more
# calls only when a whole batch is waiting.
_MAX_SENDERS = 2
# A larger batch saves little CPU, and its streams wait for each other.
_STREAMS_PER_BATCH = 64
_TURN_BACKOFF = Backoff("exponential", first=0.002, longest=0.05)
_REFUSAL_BACKOFF = Backoff("fixed", first=0.25, longest=0.25)
# From a stored start to the outcome of a quick body: the slot wakes, the body runs, it reports.
_LOOP_PASSES_PER_QUICK_BODY = 3


class _Lane(deque[StreamWriter]):
    """The streams of one partition that wait for a call."""

    senders = 0
    """How many tasks are taking batches from it."""


class Committer:
    """Makes decisions on cached states, and stores their events in groups."""

    def __init__(
        self,
        session: StoreSession,
        events: EventStore,
        all_events: AllEvents,
        plans: PlanCache,
        paused: PausedWorkflows,
        observers: CommitObservers,
    ) -> None:
        self._session = session
        self._events = events
        self._all_events = all_events
        self._plans = plans
        self._paused = paused
        self._observers = observers
        self._writers = WriterCache(session.audit_key)
        self._lanes: defaultdict[int, _Lane] = defaultdict(_Lane)
        self._background = BackgroundTasks()

    def submit(
        self,
        stream_id: str,
        decision: Callable[[UnitOfWork], _T],
        actor: str,
        *,
        creates: bool = False,
        forever: bool = False,
        urgent: bool = False,
    ) -> "asyncio.Future[_T]":
        """Return a future of what `decision` gives on the up-to-date stream, once it is stored.

        `decision` is called again after a conflict, so it must only decide and read. A run must
        exist unless the request `creates` it. A request fails after a few seconds of an outage,
        unless it is to wait `forever`. An `urgent` one holds other processes' commits to the stream
        back from the moment that it is made. The store must have been opened.
        """
        writer = self._writers.get(stream_id)
        request = Request(decision, actor, creates, forever, urgent)
        writer.waiting.append(request)
        if not writer.is_busy:
            self._enqueue(writer)
        return request.future

    async def preload(self, runs: Sequence[str]) -> None:
        """Fold those of a partition's runs that are new, all in one read, for requests to come.

        A first request would otherwise need a commit that checks the head, and a read of its own.
        That is also how it meets whatever goes wrong here.
        """
        unknown = [run for run in runs if not self._writers.has(run)]
        with suppress(StoreError, HistoryError):
            starts = await self._events.read_small_ranges([(run, 1, 2) for run in unknown])
            for run, events in zip(unknown, starts, strict=True):
                if len(events) == 1:
                    plan = await self._plans.pinned_by(run, events[0])
                    self._writers.add_new_run(run, plan, events[0])

    def expect_worker(self, lease: float) -> None:
        """Keep in memory the runs that a worker of this process may need next."""
        self._writers.expect_worker(lease)

    async def close(self) -> None:
        """Stop, and fail whatever is still waiting."""
        await self._background.stop()
        for writer in self._writers.all():
            writer.fail(ClosedError())

    def _enqueue(self, writer: StreamWriter) -> None:
        writer.is_busy = True
        partition = self._session.partition_of(writer.stream_id)
        lane = self._lanes[partition]
        lane.append(writer)
        if not lane.senders or (len(lane) >= _STREAMS_PER_BATCH and lane.senders < _MAX_SENDERS):
            lane.senders += 1
            self._background.start(self._send_batches(partition, lane))

    async def _send_batches(self, partition: int, lane: _Lane) -> None:
        try:
            while lane:
                batch = self._prepare_batch(partition, lane)
                if batch:
                    await self._store(partition, lane, batch)
                # Let the callers that were just answered ask again, to share the next call.
                for _ in range(_LOOP_PASSES_PER_QUICK_BODY):
                    await asyncio.sleep(0)
                if lane.senders > 1 and len(lane) < _STREAMS_PER_BATCH:
                    return
        finally:
            lane.senders -= 1

    def _prepare_batch(self, partition: int, lane: _Lane) -> _Batch:
        now = self._session.now(partition)
        batch: _Batch = {}
        size = 0
        data_size = 0
        # A long lane shows that the store is slow to answer, and then larger batches do pay.
        most = min(max(_STREAMS_PER_BATCH, len(lane) // _MAX_SENDERS), MAX_CALL_STREAMS)
        while lane and len(batch) < most:
            writer = lane.popleft()
            try:
                commit = writer.prepare(now)
            except Exception as error:  # A fault in one stream must not stop the lane.
                self._fail(writer, error)
                continue
            if commit.events and writer.required_format > self._session.format:
                self._background.start(self._raise_format(writer))
                continue
            if commit.is_large:  # It takes many calls, which the lane must not wait for.
                self._background.start(self._store(partition, _Lane(), {writer: commit}))
                continue
            batch[writer] = commit
            size += commit.size
            data_size += commit.data_size
            if size >= MAX_CALL_SIZE or data_size >= MAX_COMMIT_BYTES:
                break
        return batch

    async def _store(self, partition: int, lane: _Lane, batch: _Batch) -> None:
        try:
            results = await self._send(partition, lane, batch)
        except Exception as error:
            for writer in batch:
                self._fail(writer, error)
            return
        for (writer, commit), result in zip(batch.items(), results, strict=True):
            self._handle_result(writer, commit, result)

    async def _send(self, partition: int, lane: _Lane, batch: _Batch) -> list[CommitResult]:
        """Send the same commits until the store answers, since a lost call may have been stored."""
        began = time.monotonic()
        delay = RetryDelay()
        while True:
            try:
                results = await self._events.commit(partition, list(batch.values()))
                break
            except StoreError as error:
                self._fail_overdue(lane, batch, error)
                if not batch:
                    raise
                for writer in batch:
                    writer.resent = batch[writer]
                # A user's command reports the error itself. For a worker, it must be logged.
                is_logged = any(writer.waits_forever for writer in batch)
                await delay.wait(error if is_logged else None)
        for observer in self._observers.on_latency:
            observer(time.monotonic() - began)
        return results

    def _fail_overdue(self, lane: _Lane, batch: _Batch, error: StoreError) -> None:
        """Fail the requests that will not wait for another try, and drop their commits."""
        for writer in (*lane, *batch):
            writer.fail_unless_retried(error)
        # A commit that nobody waits for may be the very one that the store refuses.
        for writer in [writer for writer in batch if not writer.has_callers]:
            del batch[writer]
            self._fail(writer, error)

    def _handle_result(self, writer: StreamWriter, commit: Commit, result: CommitResult) -> None:
        may_be_stored = writer.resent is commit and commit.events
        writer.resent = None
        if result.status is CommitStatus.STORED:
            self._confirm(writer, commit)
        elif result.status is CommitStatus.MOVED and may_be_stored:
            self._background.start(self._ask_history(writer, commit))
            return
        elif result.status in (CommitStatus.DIVERGED, CommitStatus.MOVED):
            writer.reset()
        elif result.status is CommitStatus.ARCHIVED:
            writer.fail(ArchivedError(f"run {writer.stream_id} has been archived or set aside."))
        elif result.status is CommitStatus.PAUSED and commit.plan:
            self._paused.names.add(commit.plan.name)
            writer.undo()
        elif isinstance(result.error, StoreError):
            writer.undo()
            self._background.start(self._retry_later(writer, result.error))
            return
        elif result.error:
            writer.fail(result.error)
        else:
            writer.roll_back(commit)
            self._background.start(self._catch_up(writer, result))
            return
        self._release(writer)

    def _confirm(self, writer: StreamWriter, commit: Commit) -> None:
        state = writer.state
        if not writer.in_flight:  # The commit only checked the head, and nothing was missed.
            writer.is_current = True
            writer.is_contended = False
        if commit.events:
            self._writers.grow(writer, len(commit.events), state.pending_size)
            state.confirm()
            self._observers.notify(state, commit)
        writer.finish()

    async def _catch_up(self, writer: StreamWriter, result: CommitResult) -> None:
        """Fold in the events that a commit had missed, so that its requests can be tried again."""
        state = writer.state
        if result.missed and _has_been_replaced(state, result.missed[0]):
            writer.reset()
            self._release(writer)
            return
        try:
            if missed := result.missed:
                if isinstance(state, FoldedRun) and not state.position:
                    state.follow(await self._plans.pinned_by(state.id, missed[0]))
                state.apply(missed)
                self._writers.grow(writer, len(missed), sum(len(event.data) for event in missed))
            writer.is_current = result.status is CommitStatus.BEHIND
            if missed or writer.is_current:
                writer.idle_polls = 0
            if not writer.is_current:
                writer.is_contended = True
                await self._wait_for_turn(writer, result)
        except StoreError as error:
            writer.reset()
            writer.fail_unless_retried(error)
            await RetryDelay().wait()
        except Exception as error:
            writer.fail(error)
        self._release(writer)

    async def _ask_history(self, writer: StreamWriter, commit: Commit) -> None:
        """Find out whether a commit whose reply was lost has been stored, and has left Redis."""
        last = commit.events[-1]
        place = [(commit.run, last.position, last.position)]
        retry = retry_forever if writer.waits_forever else self._session.read
        try:
            [found] = await retry(self._all_events.read_ranges, place)
        except MissingHistoryError as error:
            # What a worker decides is safe to decide again. A user's command may not be.
            writer.reset()
            writer.fail_unless_retried(error)
        except Exception as error:
            writer.fail(error)
        else:
            if found == [last]:
                self._confirm(writer, commit)
            else:
                writer.reset()
        self._release(writer)

    async def _wait_for_turn(self, writer: StreamWriter, result: CommitResult) -> None:
        if result.status is CommitStatus.IN_PIECES:
            await self._events.wait_for_commit(writer.stream_id)
        else:
            await anyio.sleep(_TURN_BACKOFF.delay(writer.idle_polls))
            writer.idle_polls += 1

    async def _retry_later(self, writer: StreamWriter, error: StoreError) -> None:
        """Have a writer's requests decided again in a moment, if they will wait."""
        writer.fail_unless_retried(error)
        if writer.has_callers:
            await RetryDelay(_REFUSAL_BACKOFF).wait(error if writer.waits_forever else None)
        self._release(writer)

    async def _raise_format(self, writer: StreamWriter) -> None:
        """Make room for a writer's pending events, and then have its requests decided again."""
        version = writer.required_format
        writer.reset()
        try:
            await self._session.require_format(version)
        except StoreError as error:
            await self._retry_later(writer, error)
        else:
            self._release(writer)

    def _fail(self, writer: StreamWriter, error: Exception) -> None:
        writer.fail(error)
        self._release(writer)

    def _release(self, writer: StreamWriter) -> None:
        """Queue a writer up again if it has callers, and otherwise leave it to the cache."""
        if writer.waiting and writer.has_callers:
            self._enqueue(writer)
            return
        writer.is_busy = False
        writer.is_current = False
        self._writers.release(writer)


def _has_been_replaced(state: StreamState, missed: StoredEvent) -> bool:
    """Return whether a transient stream was deleted and begun again just before it was read."""
    is_next = state.position > 0 and missed.position == state.position + 1
    return is_next and is_transient_stream(state.id) and not state.is_followed_by(missed)
