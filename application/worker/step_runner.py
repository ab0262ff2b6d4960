"""Keeps a loaded durable function and its run in step, and runs the function's own steps."""

import asyncio
from collections.abc import Callable
from datetime import datetime
from functools import partial
from itertools import islice
from typing import NamedTuple

from ...domain.errors import HistoryError, NotFoundError
from ...domain.runs.commands import CompleteTask
from ...domain.runs.journal import OutcomeEntry
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from ...domain.values import MISSING
from ..background import BackgroundTasks
from ..commit.committer import Committer
from ..commit.unit_of_work import UnitOfWork
from ..durable.execution import SETTLING_SECONDS, Execution
from ..logs import logger
from .attempt import Attempt, BodyHost
from .step_recorder import Batch, Receipt, StartStep, StepRecorder

_MAX_CALLS_PER_COMMIT = 200
# A race among steps needs them to run side by side, however few slots the worker has.
_MIN_STEPS_AT_ONCE = 8
# A function in a thread has this long to make its next call, and so to share a commit.
_NEXT_CALL_SECONDS = 0.005
# Waking costs a replay, so a function stays loaded the longer, the more steps it has.
_LINGER_SECONDS_PER_STEP = 0.002
_MIN_LINGER_SECONDS = 0.02
_MAX_LINGER_SECONDS = 2.0


class StepHost(NamedTuple):
    """What the durable functions of one worker share."""

    worker: str
    committer: Committer
    clock: Callable[[], datetime]
    concurrency: int
    lingers: bool
    """Whether a function that only waits may stay loaded for a moment."""


class StepRunner:
    """It has one commit in flight at most. `on_lost` and `on_full` must end the attempt."""

    def __init__(
        self,
        state: FoldedRun,
        function: str,
        host: BodyHost,
        step_host: StepHost,
        start_step: StartStep,
    ) -> None:
        journal = state.steps.journal(function)
        self.execution = Execution(
            state.journal_since(function, 0), step_host.clock, host.payloads.max_bytes
        )
        self.attempts: dict[str, Attempt] = {}
        """The attempts of its steps whose start is stored and whose outcome is not."""
        self.on_lost: Callable[[], None] = lambda: None
        self.on_full: Callable[[], None] = lambda: None
        self.has_cut_a_step_short = False
        self._run = state.id
        self._host = host
        self._step_host = step_host
        self._recorder = StepRecorder(state, function, start_step)
        self._steps_at_once = max(step_host.concurrency, _MIN_STEPS_AT_ONCE)
        self._step_count = len(journal.steps)
        self._ended: list[Attempt] = []
        self._anticipated: Attempt | None = None
        self._must_read = bool(journal.startable or state.run.cancelling_position)
        self._is_storing = False
        self._is_stopping = False
        self._is_closed = False
        self._is_lost = False
        self._wakeup: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._tasks = BackgroundTasks()

    def begin(self, is_stopping: bool) -> None:
        """Start to follow the function."""
        self._is_stopping = is_stopping
        self.execution.on_change = self._review
        self._tasks.start(self._store_batches())

    def notice_change(self) -> None:
        """Read the journal again."""
        self._must_read = True
        self._review()

    def stop(self) -> None:
        """Let the running steps finish, and then unload the function."""
        self._is_stopping = True
        for attempt in self.attempts.values():
            attempt.ask_to_stop()
        self._review()

    async def close(self) -> None:
        """End the function and its steps, and wait for the commit that is in flight."""
        self._is_closed = True
        self.execution.unload()
        self.execution.on_change = self.on_lost = self.on_full = lambda: None
        self._cancel_timer()
        self._wake()
        for attempt in self.attempts.values():
            attempt.abandon()
        await self._tasks.drain()

    def abort(self) -> None:
        """Do the same without waiting, because nothing more will be recorded."""
        self._is_closed = True
        self.execution.unload()
        self._tasks.cancel()

    def record_rest(self, unit: UnitOfWork, with_abandoned: bool) -> Receipt | None:
        """Decide on all that is left, as part of the function's outcome."""
        if self._is_lost:
            return None
        ended = [one for one in self._ended if with_abandoned or not one.was_abandoned]
        batch = self._next_batch(max_calls=None)._replace(ended=ended, room=0, is_last=True)
        return self._recorder.record(batch, {}, unit)

    def _review(self) -> None:
        """Store what there is to store. If there is nothing, the function may have to leave."""
        execution = self.execution
        if self._is_closed or self._is_storing or execution.ending:
            return
        if self._anticipated and (execution.is_busy or not execution.has_caught_up):
            if self._timer is None:
                self._set_timer(_NEXT_CALL_SECONDS, self._wake)
            return
        self._cancel_timer()
        if self._ended or self._has_requests():
            self._wake()
        elif not self.attempts:
            self._leave_if_idle()

    def _has_requests(self) -> bool:
        execution = self.execution
        calls = execution.calls
        has_status = execution.status is not MISSING
        has_any = calls.unrecorded or calls.cancelled or has_status or self._must_read
        return bool(has_any) and execution.has_caught_up

    def _leave_if_idle(self) -> None:
        execution = self.execution
        if self._is_stopping and execution.calls.awaited and not execution.is_busy:
            execution.unload()
        elif execution.only_waits:
            seconds = min(self._step_count * _LINGER_SECONDS_PER_STEP, _MAX_LINGER_SECONDS)
            if seconds < _MIN_LINGER_SECONDS or not self._step_host.lingers:
                seconds = 0
            if execution.loop.may_be_woken_from_outside():
                seconds = SETTLING_SECONDS
            self._set_timer(seconds, execution.unload)

    async def _store_batches(self) -> None:
        while not self._is_closed:
            self._wakeup = asyncio.get_running_loop().create_future()
            self._review()
            await self._wakeup
            if self._is_closed or self.execution.ending:
                return
            self._cancel_timer()
            self._is_storing = True
            try:
                await self._store(self._next_batch(_MAX_CALLS_PER_COMMIT))
            except (NotFoundError, HistoryError) as error:
                logger().error("a step was dropped", run=self._run, cause=str(error))
                self._lose()
            except Exception:
                self._lose()
                raise
            self._is_storing = False

    def _next_batch(self, max_calls: int | None) -> Batch:
        execution = self.execution
        batch = Batch(ended=list(self._ended), anticipated=self._anticipated)
        if execution.is_replaying:
            return batch
        calls = execution.calls
        unrecorded = list(islice(calls.unrecorded, max_calls))
        # A step may start only for a call that has seen all that could cancel it.
        may_start = execution.has_caught_up and not self._is_stopping
        running = len(self.attempts) - len(self._ended)
        return batch._replace(
            calls=unrecorded,
            cancelled=list(calls.cancelled),
            status=execution.status,
            room=max(self._steps_at_once - running, 0) if may_start else 0,
        )

    async def _store(self, batch: Batch) -> None:
        execution = self.execution
        calls = execution.calls
        self._must_read = not execution.has_caught_up
        for call in batch.calls:
            if call.child:
                digest = await self._host.children.prepare(call.child)
                call.request = call.request._replace(plan=digest)
        step_host = self._step_host
        decision = partial(self._recorder.record, batch, calls.by_step)
        receipt = await step_host.committer.submit(
            self._run, decision, step_host.worker, forever=True
        )
        if receipt is None:
            self._lose()
        else:
            self._accept(batch, receipt)

    def _accept(self, batch: Batch, receipt: Receipt) -> None:
        execution = self.execution
        calls = execution.calls
        self._recorder.accept(receipt)
        self._step_count += len(receipt.steps)
        calls.note_recorded(receipt.steps)
        for call in batch.cancelled:
            if call.step:
                calls.cancelled.pop(call, None)
        if execution.status is batch.status:
            execution.status = MISSING
        if batch.anticipated:
            self._anticipated = None
        del self._ended[: len(batch.ended)]
        for attempt in batch.ended:
            del self.attempts[attempt.id.task]
        for entry in receipt.entries:
            if type(entry) is OutcomeEntry and entry.step in self.attempts:
                self.attempts[entry.step].abandon()
        for attempt in receipt.started:
            self.attempts[attempt.id.task] = attempt
            if self._is_closed:
                attempt.abandon()
            self._tasks.start(self._execute(attempt))
        execution.extend(receipt.entries)
        if receipt.is_run_full:
            self.on_full()

    async def _execute(self, attempt: Attempt) -> None:
        await attempt.execute(self._is_stopping)
        self.has_cut_a_step_short |= attempt.was_cut_short
        self._ended.append(attempt)
        outcome = attempt.outcome
        if type(outcome) is CompleteTask and not self._is_storing:
            # The function goes on at once, so that its next call is stored with this result.
            entry = OutcomeEntry(
                0, datetime.min, outcome.task, TaskStatus.COMPLETED, outcome.result
            )
            if self.execution.anticipate(entry):
                self._anticipated = attempt
                return
        self._review()

    def _lose(self) -> None:
        self._is_lost = True
        self._is_closed = True
        self.on_lost()

    def _wake(self) -> None:
        if self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)

    def _set_timer(self, seconds: float, callback: Callable[[], None]) -> None:
        if seconds:
            self._timer = asyncio.get_running_loop().call_later(seconds, callback)
        else:
            callback()

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
