"""One execution of one body, from its stored start to its outcome."""

import asyncio
import time

from ...domain.runs.commands import AbandonTask, AttemptOutcome, CompleteTask, FailTask
from ...domain.runs.decision import timeout_error
from ...domain.runs.state import FoldedRun
from ..background import BackgroundTasks, start_task
from ..code.bodies import AttemptError, Body, GraphResult
from ..code.context import Context
from ..tracing import attempt_span


class Attempt:
    """The first of a result, an error, a timeout and an interruption is its outcome."""

    def __init__(self, state: FoldedRun, task_name: str, body: Body) -> None:
        task = state.tasks[task_name]
        self.run = state.id
        self.task = task_name
        self.started_position = task.started_position
        self._state = state
        self._body = body
        self._worker = task.worker
        self._number = task.attempts
        self._timeout = state.plan.nodes[task_name].timeout
        self._outcome: asyncio.Future[AttemptOutcome] = asyncio.Future()

    @property
    def has_enqueued_siblings(self) -> bool:
        """Return whether other tasks of the run were enqueued, as far as this process knows."""
        return any(self._state.readiness.enqueued.values())

    async def execute(self, leftovers: BackgroundTasks, max_payload: int) -> AttemptOutcome:
        """Run the body, and return the command that reports its outcome.

        The body has a task of its own, so one that ignores its cancellation holds nothing up. If
        that task has not ended cleanly by the time of the outcome, it is added to `leftovers`.
        """
        if self._outcome.done():
            return self._outcome.result()
        body_task = start_task(self._call_body(max_payload))
        timer = None
        if self._timeout:
            timer = asyncio.get_running_loop().call_later(self._timeout, self._time_out)
        try:
            return await self._outcome
        finally:
            body_task.cancel()
            if not _has_ended_cleanly(body_task):
                leftovers.adopt(body_task)
            if timer:
                timer.cancel()

    def abandon(self) -> None:
        """Interrupt the body. If the attempt still counts in its run, it counts as crashed."""
        self._end(AbandonTask)

    async def _call_body(self, max_payload: int) -> None:
        began = time.monotonic()
        try:
            with attempt_span(self._state, self.task, self._number):
                context = Context(self._state, self.task, self._number)
                result = await self._body(context, max_payload)
        except AttemptError as failure:
            self._end(
                FailTask,
                error=failure.error,
                classes=failure.classes,
                nodes=failure.nodes,
                retry_after=failure.retry_after,
            )
        else:
            if self._timeout and time.monotonic() - began > self._timeout:
                self._time_out()  # The body blocked the event loop, and so the timer too.
            elif type(result) is GraphResult:
                self._end(CompleteTask, result=result.result, nodes=result.nodes)
            else:
                self._end(CompleteTask, result=result)
        finally:
            self.abandon()  # It has an effect only if the body was cancelled from outside.

    def _time_out(self) -> None:
        self._end(FailTask, error=timeout_error(self._timeout or 0))

    def _end(self, command_class: type[AttemptOutcome], **fields: object) -> None:
        if self._outcome.done():
            return
        fields.update(task=self.task, started_position=self.started_position, holder=self._worker)
        self._outcome.set_result(command_class.model_validate(fields))


def _has_ended_cleanly(task: "asyncio.Task[None]") -> bool:
    return task.done() and not task.cancelled() and task.exception() is None
