"""One attempt of a durable function: from its loading, until it ends or is unloaded."""

from collections.abc import Sequence

from ...domain.definitions.plan import Plan
from ...domain.definitions.steps import MAX_STEPS
from ...domain.failures import TOO_MANY_STEPS, Error
from ...domain.runs.commands import (
    AbandonTask,
    DivergeTask,
    FailTask,
    RestartRun,
    SuspendTask,
    UnwindTask,
    WakeFunction,
)
from ...domain.runs.journal import OutcomeEntry
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from ...domain.values import Json
from ...projections.divergence import Divergence
from ..code.bodies import AttemptError, Body
from ..code.context import Context
from ..commit.unit_of_work import UnitOfWork
from ..durable.calls import Restart
from ..durable.endings import Leaving
from ..logs import logger
from .attempt import Attempt, BodyHost
from .step_recorder import Receipt, StartStep
from .step_runner import StepHost, StepRunner

_RUN_IS_FULL = Error(
    TOO_MANY_STEPS, f"a run has at most {MAX_STEPS:,} steps. Go on in a new one, with ctx.restart."
)


class FunctionAttempt(Attempt):
    """Its steps that have no queue run in its slot, and cannot outlive it."""

    def __init__(
        self,
        state: FoldedRun,
        task_name: str,
        body: Body,
        own_plan: Plan,
        host: BodyHost,
        step_host: StepHost,
        start_step: StartStep,
    ) -> None:
        self._steps = StepRunner(state, task_name, host, step_host, start_step)
        self._function = host.durable_code.in_execution(
            body, self._steps.execution, state.plan.is_durable_job
        )
        self._own_plan = own_plan
        super().__init__(state, task_name, body, host, is_isolated=False)

    def with_steps(self) -> Sequence[Attempt]:
        """Return the attempt, and those of its steps."""
        return (self, *self._steps.attempts.values())

    def notice_change(self) -> None:
        """Tell the function of any new outcome, or of a cancel."""
        self._steps.notice_change()

    async def execute(self, is_stopping: bool) -> None:
        """Run the function until it ends, or only waits."""
        steps = self._steps
        steps.on_lost = self.abandon
        steps.on_full = lambda: self._end(FailTask, error=_RUN_IS_FULL)
        steps.begin(is_stopping)
        try:
            await super().execute(is_stopping)
            await steps.close()
        except BaseException:
            steps.abort()
            raise
        self.was_cut_short |= steps.has_cut_a_step_short

    def report(self, unit: UnitOfWork) -> None:
        """Decide on what the function did last, and on its outcome."""
        outcome = self.outcome
        receipt = self._steps.record_rest(unit, with_abandoned=self.was_abandoned)
        if receipt is None:
            # What the function has been told may not be recorded, so it must find out again.
            attempt = outcome.model_dump(include={"task", "started_position", "holder"})
            unit.decide(AbandonTask(**attempt, stopped=True))
        elif isinstance(outcome, RestartRun):
            unread = self._unread_waits(unit.state, receipt)
            unit.decide(outcome.model_copy(update={"unread": unread}))
            if unit.state.run.restarting:
                unit.successor_plan = self._own_plan
        else:
            super().report(unit)
            if isinstance(outcome, SuspendTask) and self._has_more_to_do(receipt):
                unit.decide(WakeFunction(task=outcome.task))

    def ask_to_stop(self) -> None:
        """Start no more steps, and unload the function once those that run have ended."""
        super().ask_to_stop()
        self._steps.stop()

    async def _call(self, body: Body) -> Json:
        return await super()._call(self._call_function)

    async def _call_function(self, context: Context, max_payload: int) -> Json:
        """Call the function. An ending that is not its own overrides what it returns or raises."""
        try:
            result = await self._function(context, max_payload)
        except AttemptError:
            self._end_as_execution_did()
            raise
        self._end_as_execution_did()
        return result

    def _end_as_execution_did(self) -> None:
        ending = self._steps.execution.ending
        if ending is Leaving.UNLOADED:
            self._end(SuspendTask)
        elif ending is Leaving.UNWOUND:
            self._end(UnwindTask)
        elif isinstance(ending, Restart):
            self._end(RestartRun, input=ending.input)
        elif isinstance(ending, Divergence):
            logger().warning("a replay has diverged", run=self.run, cause=str(ending))
            self._end(DivergeTask, divergence=ending.to_json())

    def _has_more_to_do(self, receipt: Receipt) -> bool:
        return bool(receipt.entries) or not self._steps.execution.was_only_waiting

    def _unread_waits(self, state: FoldedRun, receipt: Receipt) -> tuple[str, ...]:
        late = [entry.step for entry in receipt.entries if type(entry) is OutcomeEntry]
        steps = [state.tasks[name] for name in (*self._steps.execution.unread_steps(), *late)]
        return tuple(
            step.id
            for step in sorted(steps, key=lambda step: step.ended_position)
            if step.status is TaskStatus.COMPLETED and state.nodes[step.id].definition.wait
        )
