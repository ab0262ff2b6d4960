"""One execution of one body, from its durable start to its outcome."""

import asyncio
import time

from ...domain.runs import commands
from ...domain.runs.decision import timed_out
from ...domain.runs.state import FoldedRun
from ..background import BackgroundTasks
from ..code.bodies import AttemptError, Body, GraphResult
from ..code.context import Context
from ..tracing import attempt_span


class Attempt:
    """The first of a result, an error, a timeout and an interruption settles it."""

    def __init__(self, fold: FoldedRun, task: str, body: Body) -> None:
        state = fold.tasks[task]
        self.run = fold.id
        self.task = task
        self.started = state.started_position
        self._holder = state.worker or ""
        self._body = body
        self._fold, self._number = fold, state.attempts
        self._timeout = fold.plan.nodes[task].timeout
        self._outcome: asyncio.Future[commands.Command] = asyncio.Future()

    async def perform(self, bodies: BackgroundTasks, max_payload: int) -> commands.Command:
        """Run the body, and return the command that reports what became of it.

        The body has a task of its own, so one that ignores its cancellation holds up nothing.
        """
        if self._outcome.done():
            return self._outcome.result()
        running = bodies.start(self._call(max_payload))
        loop = asyncio.get_running_loop()
        timer = loop.call_later(self._timeout, self._expire) if self._timeout else None
        try:
            return await self._outcome
        finally:
            running.cancel()
            if timer:
                timer.cancel()

    @property
    def has_siblings_waiting(self) -> bool:
        """Tell whether other tasks of the run were enqueued when last seen."""
        return any(self._fold.readiness.enqueued.values())

    def abandon(self) -> None:
        """Interrupt the body. If the attempt still counts, it counts as crashed."""
        self._settle(commands.AbandonTask)

    async def _call(self, max_payload: int) -> None:
        began = time.monotonic()
        try:
            with attempt_span(self._fold, self.task, self._number):
                result = await self._body(Context(self._fold, self.task, self._number), max_payload)
        except AttemptError as failure:
            self._settle(commands.FailTask, **vars(failure))
        else:
            if self._timeout and time.monotonic() - began > self._timeout:  # It held up its timer.
                self._expire()
            result, nodes = result if type(result) is GraphResult else (result, None)
            self._settle(commands.CompleteTask, result=result, nodes=nodes)
        finally:
            self.abandon()

    def _expire(self) -> None:
        self._settle(commands.FailTask, error=timed_out(self._timeout or 0))

    def _settle(self, kind: type[commands.Command], **outcome: object) -> None:
        if not self._outcome.done():
            outcome.update(task=self.task, started_position=self.started, holder=self._holder)
            self._outcome.set_result(kind.model_validate(outcome))
