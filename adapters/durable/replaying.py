"""Replays a durable function on a recorded journal, with no store. No step runs."""

from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from ...application.code.bodies import AttemptError, WorkflowCode
from ...application.code.context import Context
from ...application.code.resources import WorkerResources, current_resources
from ...application.durable.calls import Restart
from ...application.durable.endings import Leaving
from ...application.durable.execution import Execution
from ...application.durable.replay import describe_call, describe_place
from ...domain.errors import TaskError
from ...domain.runs.journal import Entry, OutcomeEntry
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import DROPPED
from ...domain.values import MAX_COMBINED_BYTES
from ...domain.wording import quote
from ...projections.divergence import Divergence
from ...projections.task_detail import body_of
from ..bodies.debugging import break_on_entry, recorded_arguments, run_coroutine
from ..bodies.functions import FunctionBody
from .bodies import Around, as_durable, note_failure


class DebugReplay:
    """The current version of a durable function, with the input and the outcomes that it had."""

    def __init__(self, state: FoldedRun, name: str, body: FunctionBody, pdb: bool) -> None:
        self._state = state
        self.task = name
        self._body = body
        self._around: Around = partial(break_on_entry, body.function) if pdb else nullcontext

    async def call(self) -> Any:
        """Return what the function returns, or raise what it raises.

        Raise `TaskError` if it diverges, restarts, is cancelled, or asks for more than is recorded.
        """
        execution = _new_execution(self._state, self.task)
        awaited = None

        def leave_at_the_end() -> None:
            nonlocal awaited
            calls = execution.calls
            if execution.has_caught_up and not execution.is_busy and calls.awaited:
                awaited = next(iter(calls.awaited))
                execution.unload()

        execution.on_change = leave_at_the_end
        try:
            value = await _replay(self._state, self.task, self._body, execution, self._around)
        except AttemptError as failure:
            if execution.ending is Leaving.FINISHED:
                raise failure.raised or TaskError(
                    failure.error.code, failure.error.message
                ) from None
            value = None
        ending = execution.ending
        if isinstance(ending, Divergence):
            raise TaskError("diverged", f"{ending}.")
        if ending is Leaving.UNWOUND:
            raise TaskError("cancelled", "the function has let the run's cancellation through.")
        if isinstance(ending, Restart):
            raise TaskError("restarted", f"the function restarts with {quote(ending.input, 200)}.")
        if awaited:
            call = describe_call(awaited.name, awaited.request)
            message = f"the run has no outcome of {call}, at {describe_place(awaited.place)}."
            raise TaskError("end_of_record", message)
        return value

    def call_here(self) -> Any:
        """Like `call`, but for a synchronous caller."""
        return run_coroutine(self.call())


async def find_divergence(code: WorkflowCode, state: FoldedRun) -> Divergence | None:
    """Return where today's code first departs from the journal of any function of a run."""
    for name, journal in state.steps.journals.items():
        body = code.bodies.get(state.nodes[name].name)
        if not (journal.steps and isinstance(body, FunctionBody)):
            continue
        execution = _new_execution(state, name)
        execution.on_change = partial(_leave_once_replayed, execution)
        with suppress(AttemptError):
            await _replay(state, name, body, execution, nullcontext)
        if isinstance(execution.ending, Divergence):
            return execution.ending
    return None


def _leave_once_replayed(execution: Execution) -> None:
    if execution.has_caught_up:
        execution.unload()


def _new_execution(state: FoldedRun, name: str) -> Execution:
    def was_given(entry: Entry) -> bool:
        """A step that ended with its function, or with its run, was never given to it."""
        if not isinstance(entry, OutcomeEntry):
            return True
        return state.tasks[entry.step].skip_reason in (None, DROPPED)

    journal = list(filter(was_given, state.journal_since(name, 0)))
    return Execution(journal, partial(datetime.now, UTC), MAX_COMBINED_BYTES)


async def _replay(
    state: FoldedRun, name: str, body: FunctionBody, execution: Execution, around: Around
) -> Any:
    plain = Context(state, name, max(state.tasks[name].attempts, 1))
    function, context = as_durable(
        body.function, plain, execution, state.plan.is_durable_job, around
    )
    bind = partial(recorded_arguments, body_of(state, name), body, context)
    resources = WorkerResources()
    token = current_resources.set(resources)
    try:
        return await function.call_in_context(context, bind, is_attempt=False)
    except AttemptError as failure:
        note_failure(execution, failure)
        raise
    finally:
        execution.unload()
        current_resources.reset(token)
        await resources.close()
