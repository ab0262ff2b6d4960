"""The part of the decision for durable functions: their steps, their waits and their endings.

A function's attempt lasts while it is loaded in a worker. That worker records what the function
asks for, and tells it the outcomes in the order of its journal. A function that only waits is
suspended: it stays running, on no worker, until one of its steps gives it something to do.
"""

from datetime import timedelta

from ..definitions.graph import TaskNode
from ..definitions.steps import MAX_STEPS, StepKind, step_node
from ..errors import RefusedError
from ..failures import LIMIT_DEADLOCK, Error
from ..statuses import RunStatus, TaskStatus
from ..times import format_time
from ..values import json_equal
from . import attempts, commands, scheduling, step_events
from .state import FoldedRun
from .task import DROPPED, FUNCTION_ENDED, UNWOUND, Task

# While no worker has a recorded patch, the wait between tries doubles.
_MIN_PATCH_WAIT = timedelta(seconds=1)
_MAX_PATCH_WAIT = timedelta(minutes=10)


def call_step(state: FoldedRun, command: commands.CallStep) -> None:
    """Add a step, and let it go as far as it can without a worker."""
    function = state.tasks[command.task]
    if function.status is not TaskStatus.RUNNING or not function.worker:
        return
    if len(state.steps) >= MAX_STEPS:
        raise RefusedError(
            f"a run has at most {MAX_STEPS:,} steps. Go on in a new run, with ctx.restart."
        )
    name = command.name
    call = command.call
    numbers = state.steps.journal(function.id).numbers
    step = state.tasks[state.plan.step_name(function.id, name, numbers.lowest_free(name))]
    arguments = call.arguments or None
    if call.kind is StepKind.VALUE:
        step.trigger_event(step_events.Recorded, arguments=arguments, result=command.value)
        return
    known = state.steps.latest_definition(name, call.kind)
    definition = call.definition or known or {}
    node = step_node(name, definition)
    is_held = not node.is_inline or bool(node.limits) or state.run.status is not RunStatus.RUNNING
    step.trigger_event(
        step_events.Called,
        kind=str(call.kind),
        arguments=arguments,
        definition=None if definition == known else definition,
        plan=call.plan,
        occurrence=numbers.lowest_free((name, call.digest)),
        held=is_held,
    )
    if shared := _limit_shared_with_function(node, state.nodes[function.id]):
        message = (
            f"its function is under the limit {shared} too, and neither could run without the "
            "other's place. Give them different limits."
        )
        step.fail_with(Error(LIMIT_DEADLOCK, message))
    scheduling.release_if_due(state, step)


def drop_step(state: FoldedRun, command: commands.DropStep) -> None:
    """Skip a step, unless it has ended meanwhile."""
    step = state.tasks[command.task]
    if step.call and not step.has_ended:
        step.skip(DROPPED)


def report_status(state: FoldedRun, command: commands.ReportStatus) -> None:
    """Set the run's `status_detail`, unless it is that already."""
    if not json_equal(state.run.status_detail, command.detail):
        state.run.report(command.detail)


def suspend(state: FoldedRun, command: commands.SuspendTask) -> None:
    """Take a function off its worker. It is woken at once if a step needs its process."""
    function = state.tasks[command.task]
    if not function.is_held(command.started_position, command.holder):
        return
    function.trigger_event(step_events.Suspended, started=function.started_position)
    attempts.end_steps_of(state, function)
    _record_cancel(state, function)
    if state.steps.journal(function.id).startable:
        scheduling.wake(state, function)


def wake(state: FoldedRun, command: commands.WakeFunction) -> None:
    """Make a suspended function ready."""
    scheduling.wake(state, state.tasks[command.task])


def diverge(state: FoldedRun, command: commands.DivergeTask) -> None:
    """Pause the run or, if the worker only lacks a patch, leave the function to another."""
    function = state.tasks[command.task]
    if not function.is_held(command.started_position, command.holder):
        return
    lacks_patch = command.divergence.get("patch") is not None
    function.trigger_event(
        step_events.Diverged,
        started=function.started_position,
        divergence=command.divergence,
        due=_next_try_for_patch(state, function) if lacks_patch else None,
    )
    attempts.end_steps_of(state, function)
    if not lacks_patch and state.run.pause(task=function.id):
        scheduling.requeue_all(state)


def restart(state: FoldedRun, command: commands.RestartRun) -> None:
    """Complete the run with a successor. A cancelled run has none, and a paused one has to wait."""
    function = state.tasks[command.task]
    if not function.is_held(command.started_position, command.holder):
        return
    if state.run.status is RunStatus.PAUSED:
        function.give_back(0, commands.REQUESTED)
    elif state.run.cancelling_position:
        function.skip(UNWOUND)
    else:
        state.run.begin_restart(command.input, command.unread)
        function.complete(None)
    attempts.end_steps_of(state, function)
    scheduling.advance_from(state, function)


def reopen_steps(state: FoldedRun, function: Task, failed_step: str | None) -> None:
    """Give fresh attempts to the steps that a function's failure had ended, as it begins again.

    The step whose error it let through is among them, unless it has called others since: those
    were its answer to that error, and a replay must come to them again.
    """
    steps = state.steps.of(function.id)
    failed = state.tasks[failed_step] if failed_step in state.steps.journal_of else None
    if failed and not (failed.error and steps[-1].decided_position <= failed.ended_position):
        failed = None
    failed_at = failed.ended_position if failed else state.position
    for step in steps:
        went_with_it = step.skip_reason == DROPPED and step.ended_position > failed_at
        if step is failed or went_with_it or step.skip_reason == FUNCTION_ENDED:
            step.reopen()
            scheduling.release_if_due(state, step)


# Cancellation


def functions_to_unwind(state: FoldedRun) -> list[Task]:
    """Return the durable functions that stand somewhere. One that waits for its retry does not."""
    if not state.plan.is_durable:
        return []
    return [
        task
        for task in state.all_tasks()
        if state.nodes[task.id].is_durable
        and task.attempts
        and not (task.has_ended or (task.error and task.due))
    ]


def begin_unwinding(state: FoldedRun, functions: list[Task]) -> None:
    """Let a cancel reach the functions that no worker has, and end any pause of them all.

    A function's worker may have told it more than is recorded yet, so only that worker can say
    where in the journal the cancel belongs.
    """
    for function in functions:
        if function.status is not TaskStatus.RUNNING or not function.worker:
            _record_cancel(state, function)
    for task in state.with_steps(functions):
        scheduling.release_if_due(state, task)


def cancel_function(state: FoldedRun, command: commands.CancelFunction) -> None:
    """Add the cancel to a function's journal, if the run has been cancelled."""
    _record_cancel(state, state.tasks[command.task])


def unwind(state: FoldedRun, command: commands.UnwindTask) -> None:
    """End a function that has been cancelled."""
    function = state.tasks[command.task]
    if function.is_held(command.started_position, command.holder):
        function.skip(UNWOUND)
        attempts.end_steps_of(state, function)
        scheduling.advance_from(state, function)


def _limit_shared_with_function(step: TaskNode, function: TaskNode) -> str | None:
    if not (step.limits and step.is_inline):
        return None
    names = {limit.name for limit in function.limits if limit.concurrency}
    return next((limit.name for limit in step.limits if limit.name in names), None)


def _record_cancel(state: FoldedRun, function: Task) -> None:
    is_news = state.run.cancelling_position and not function.setbacks.cancel_position
    if is_news and not function.has_ended:
        function.trigger_event(step_events.Cancelling)
        scheduling.wake(state, function)


def _next_try_for_patch(state: FoldedRun, function: Task) -> str:
    stalled_for = state.now - state.steps.journal(function.id).entries[-1].time
    wait = min(max(stalled_for, _MIN_PATCH_WAIT), _MAX_PATCH_WAIT)
    return format_time(state.now + wait)
