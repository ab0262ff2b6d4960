"""What comes with the decision on a command that arrives now, as opposed to a replayed one.

A deadline passes by the clock, whether or not a worker is up to fire its timer. So a command first
fires the overdue timers that bear on it. Each is a decision of its own, and a replay sees it so.
So is the check of a map's size after an element's result, which older histories lack.
"""

from datetime import datetime

from ..definitions.input_schema import check_payload
from ..errors import RefusedError
from ..statuses import RunStatus
from ..wording import listing, quote
from . import commands, maps
from .decision import decide
from .state import FoldedRun
from .task import Task


def receive(state: FoldedRun, command: commands.Command, now: datetime, actor: str) -> None:
    """Let overdue deadlines pass, and then decide on a command, or raise `RefusedError`."""
    if state.run.due:
        expire_if_overdue(state, now, actor)
    if type(command) is commands.CompleteTask or type(command) is commands.FailTask:
        # A child goes by when it ended, since its report may come late. A worker times its bodies.
        if command.ended_at:
            _wake_if_overdue(state, state.tasks[command.task], command.ended_at, actor)
    elif type(command) is commands.DebounceRun:
        decide(state, commands.WakeRun(), now, actor)
    elif type(command) is commands.SignalRun:
        _end_overdue_waits(state, command.name, now, actor)
        _require_a_taker(state, command)
        _require_its_task_waits(state, command, now, actor)
    decide(state, command, now, actor)
    if type(command) is commands.CompleteTask:
        owner = state.nodes[command.task].owner
        if owner and maps.has_too_large_results(state, owner.name):
            decide(state, commands.CheckMapSize(task=owner.name), now, actor)


def require_fitting_payload(state: FoldedRun, signal: commands.SignalRun) -> None:
    """Raise `InputError` unless a new signal's payload fits the schema of its wait.

    This comes before the payload's secrets are sealed, and so before `receive`.
    """
    if (signal.name, signal.key) not in state.run.signal_keys and not state.run.ended_at:
        check_payload(signal.name, state.signal_schema(signal.name), signal.payload)


def expire_if_overdue(state: FoldedRun, now: datetime, actor: str) -> None:
    """Let the run's timeout pass, if it is due."""
    due = state.run.due
    if due and due <= now:
        decide(state, commands.WakeRun(), now, actor)


def _end_overdue_waits(state: FoldedRun, signal: str, now: datetime, actor: str) -> None:
    """Time out the waits that are in front of the first which may still take a signal."""
    while (task := state.task_waiting_for(signal)) and task.due and task.due <= now:
        decide(state, commands.WakeTask(task=task.id), now, actor)


def _wake_if_overdue(state: FoldedRun, task: Task, now: datetime, actor: str) -> None:
    if task.due and task.due <= now:
        decide(state, commands.WakeTask(task=task.id), now, actor)


def _require_a_taker(state: FoldedRun, signal: commands.SignalRun) -> None:
    """Refuse a signal that no task can take any more. Older histories hold such signals."""
    # In a paused run, `resume --retry` may yet reopen a wait.
    if state.run.status is RunStatus.PAUSED or (signal.name, signal.key) in state.run.signal_keys:
        return
    if state.task_waiting_for(signal.name) or state.plan.is_durable:
        return
    takers = [state.tasks[name] for name in state.plan.signals.get(signal.name, ())]
    if state.run.ended_at or not takers or not all(task.has_ended for task in takers):
        return
    endings = listing(_describe_ending(task) for task in takers)
    raise RefusedError(
        f"no task of run {state.id} can take the signal {quote(signal.name)} any more: {endings}."
    )


def _require_its_task_waits(
    state: FoldedRun, signal: commands.SignalRun, now: datetime, actor: str
) -> None:
    """Refuse the answer to one task's question, if it would go to another task."""
    if signal.to is None or (signal.name, signal.key) in state.run.signal_keys:
        return
    if state.awaits(signal.to, signal.name):
        _wake_if_overdue(state, state.tasks[signal.to], now, actor)
    if not state.awaits(signal.to, signal.name):
        raise RefusedError(
            f"{quote(signal.to)} is not waiting for {quote(signal.name)} now. "
            '"wakeline waiting" lists the tasks that are.'
        )


def _describe_ending(task: Task) -> str:
    if task.error:
        return f'"{task.id}" has failed with {task.error.code}'
    if task.skip_reason:
        return f'"{task.id}" was skipped'
    return f'"{task.id}" has already taken one'
