"""One execution of one body, from its stored start to its outcome."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...domain.failures import ISOLATION_FAILED, Error, is_built_in
from ...domain.runs.commands import (
    NO_PROCESS,
    AbandonTask,
    AttemptOutcome,
    CompleteTask,
    FailTask,
    RequeueTask,
)
from ...domain.runs.decision import timeout_error
from ...domain.runs.state import FoldedRun
from ...domain.values import MISSING, Json
from ...projections.output import AttemptKey
from ...projections.output_buffer import Entry
from ..background import BackgroundTasks, start_task
from ..code.bodies import COMMAND_STOP_SECONDS, AttemptError, Body, GraphResult
from ..code.context import Context
from ..code.control import AttemptControl
from ..code.resources import WorkerResources, current_resources
from ..commit.unit_of_work import UnitOfWork
from ..output.attempt_output import AttemptOutput
from ..output.capture import begin_capture
from ..payloads import PayloadValidator
from ..ports.body_hosting import CrashReport, DurableCode, Isolation
from ..ports.output import Outputs
from ..tracing import AttemptSpans
from .checkpoints import STORE_INTERVAL_SECONDS, AttemptId, CheckpointKeeper
from .child_definitions import ChildDefinitions
from .output_writer import OutputWriter

_INTERRUPTED = Error("interrupted", "the attempt was cancelled, or its worker stopped")


@dataclass(frozen=True)
class BodyHost:
    """What all attempts of one worker share."""

    payloads: PayloadValidator
    checkpoints: CheckpointKeeper
    outputs: Outputs
    isolation: Isolation
    crash_report: CrashReport
    resources: WorkerResources
    durable_code: DurableCode
    children: ChildDefinitions
    interrupted_bodies: BackgroundTasks = field(default_factory=BackgroundTasks)
    """The bodies that have outlived their attempts."""
    spans: AttemptSpans = field(default_factory=AttemptSpans)


class Attempt:
    """The first of a result, an error, a timeout and an interruption is its outcome."""

    def __init__(
        self, state: FoldedRun, task_name: str, body: Body, host: BodyHost, is_isolated: bool
    ) -> None:
        task = state.tasks[task_name]
        self.run = state.id
        self.priority = state.run.priority
        self.was_cut_short = False
        """Whether the body was still running when the attempt ended."""
        self._task = task_name
        self._started_position = task.started_position
        self._state = state
        self._body = body
        self._host = host
        self._is_isolated = is_isolated
        self._worker = task.worker
        self._number = task.attempts
        self._node = state.nodes[task_name]
        self._control: AttemptControl | None = None
        self._output_writer: OutputWriter | None = None
        self._outcome: asyncio.Future[AttemptOutcome] = asyncio.Future()

    @property
    def id(self) -> AttemptId:
        """Return what tells this attempt from every other."""
        return AttemptId(self.run, self._task, self._started_position)

    @property
    def has_enqueued_siblings(self) -> bool:
        """Return whether other tasks of the run were enqueued, as far as this process knows."""
        return any(self._state.readiness.enqueued.values())

    @property
    def may_be_interrupted(self) -> bool:
        """Return whether the task would begin again at no cost if this attempt were interrupted."""
        return self._state.has_interruptions_left(self._task)

    @property
    def outcome(self) -> AttemptOutcome:
        """Return the outcome of an attempt that has been executed."""
        return self._outcome.result()

    @property
    def was_abandoned(self) -> bool:
        """Return whether an attempt that has been executed was ended from outside."""
        return isinstance(self.outcome, AbandonTask)

    def with_steps(self) -> Sequence["Attempt"]:
        """Return the attempt, and those of the steps that run in its slot."""
        return (self,)

    def notice_change(self) -> None:
        """Take note that another process may have changed the run."""

    async def execute(self, is_stopping: bool) -> None:
        """Run the body until the attempt has an outcome.

        The body has a task of its own, so one that ignores its cancellation holds nothing up.
        """
        if self._outcome.done():
            return
        host = self._host
        output = AttemptOutput(self._node.logs, host.payloads.value, self._store_output)
        control = AttemptControl(
            host.payloads.value, self._store_checkpoint, STORE_INTERVAL_SECONDS, output
        )
        control.is_stopping = is_stopping
        self._control = control
        report_entry = host.crash_report.add(self.run, self._task)
        body_task = start_task(self._prepare_and_call(output))
        try:
            await self._outcome
        finally:
            host.crash_report.remove(report_entry)
            control.close()
            body_task.cancel()
            if not _has_ended_cleanly(body_task):
                self.was_cut_short = True
                host.interrupted_bodies.adopt(body_task)
        if self.was_cut_short and self._node.definition.run is not None:
            # The next attempt must not begin while this command is cleaning up.
            await asyncio.wait([body_task], timeout=COMMAND_STOP_SECONDS)
        output.close()
        if self._output_writer:
            await self._output_writer.finish()

    def report(self, unit: UnitOfWork) -> None:
        """Decide on the outcome, and store the latest checkpoint with it."""
        outcome = self._outcome.result()
        control = self._control
        if control and control.latest is not MISSING and type(outcome) is not CompleteTask:
            self._host.checkpoints.store_in(unit, self.id, control.latest)
        unit.decide(outcome)

    def ask_to_stop(self) -> None:
        """Let the body see `ctx.stopping`."""
        if self._control:
            self._control.stop()

    def abandon(self) -> None:
        """End the body. If the attempt still counts in its run, it counts as interrupted."""
        if not self._outcome.done():
            self._end(AbandonTask, stopped=True)

    async def _prepare_and_call(self, output: AttemptOutput) -> None:
        begin_capture(output)
        current_resources.set(self._host.resources)
        try:
            if self._number > 1:
                self._state = await self._host.checkpoints.restore(self.id) or self._state
            if self._is_isolated:
                is_requested = self._node.definition.isolate is not None
                async with self._host.isolation.isolated(self._body, is_requested) as body:
                    result = await self._call(body)
            else:
                result = await self._call(self._body)
        except AttemptError as failure:
            self._fail(failure)
        else:
            if type(result) is GraphResult:
                self._end(CompleteTask, result=result.result, nodes=result.nodes)
            else:
                self._end(CompleteTask, result=result)
        finally:
            self.abandon()  # It has an effect only if the body was cancelled from outside.

    async def _call(self, body: Body) -> Json:
        """Call a body. The timeout counts from here, so starting a process does not use it up."""
        timeout = self._node.timeout
        timer = asyncio.get_running_loop().call_later(timeout, self._time_out) if timeout else None
        began = time.monotonic()
        try:
            with self._host.spans.of(self._state, self._task, self._number, self._error_for_span):
                context = Context(self._state, self._task, self._number, self._control)
                result = await body(context, self._host.payloads.max_bytes)
                if timeout and time.monotonic() - began > timeout:
                    self._time_out()  # The body blocked the event loop, and so the timer too.
        finally:
            if timer:
                timer.cancel()
        return result

    def _error_for_span(self, raised: BaseException | None) -> Error | None:
        """Return the attempt's error, given what its body raised. An earlier outcome stands."""
        if self._outcome.done() and not self._outcome.cancelled():
            outcome = self._outcome.result()
            if isinstance(outcome, FailTask):
                return outcome.error
            return _INTERRUPTED if isinstance(outcome, AbandonTask) else None
        if isinstance(raised, AttemptError):
            return raised.error if raised.requeue_after is None else None
        return _INTERRUPTED if raised or self._outcome.cancelled() else None

    async def _store_checkpoint(self, value: Json) -> None:
        await self._host.checkpoints.store(self.id, value)

    def _store_output(self, entries: list[Entry]) -> None:
        if self._output_writer is None:
            key = AttemptKey(self._task, self._number)
            self._output_writer = OutputWriter(self._host.outputs, self.run, key)
        self._output_writer.add(entries)

    def _fail(self, failure: AttemptError) -> None:
        if failure.requeue_after is not None:
            self._end(RequeueTask, after=failure.requeue_after)
            return
        if is_built_in(failure.error, ISOLATION_FAILED) and not self._node.definition.isolate:
            # The body has not begun. Its next attempt runs alone in the worker instead.
            self._end(RequeueTask, after=0, reason=NO_PROCESS)
            return
        self._end(
            FailTask,
            error=failure.error,
            classes=failure.classes,
            nodes=failure.nodes,
            retry_after=failure.retry_after,
            step=failure.step,
            exception=failure.exception,
        )

    def _time_out(self) -> None:
        self._end(FailTask, error=timeout_error(self._node.timeout or 0))

    def _end(self, command_class: type[AttemptOutcome], **fields: object) -> None:
        if self._outcome.done():
            return
        fields.update(task=self._task, started_position=self._started_position, holder=self._worker)
        self._outcome.set_result(command_class.model_validate(fields))


def _has_ended_cleanly(task: "asyncio.Task[None]") -> bool:
    return task.done() and not task.cancelled() and task.exception() is None
