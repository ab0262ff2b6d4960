"""The one decision: which events follow from a command, given a run's events so far.

Running, recovery, replay and what-if all come through `decide`. It depends on nothing but
the fold, the command and the time that it is handed, so it always gives the same events.
"""

from collections.abc import Callable
from typing import Any

from ..definitions.retry import next_wait
from ..errors import KeyTakenError, RefusedError
from ..failures import TIMEOUT, WORKER_CRASHED, Error
from ..statuses import RUN_ENDED, TASK_ENDED, RunStatus, TaskStatus
from ..times import format_duration
from ..values import json_equal
from ..wording import listing, quote, suggestion
from . import commands
from .folded import COMPENSATIONS, Folded, MapProgress
from .progress import advance, enqueue, every_task, fail, follow, hear, offer_if_due, requeue_all
from .run import RunCreated, RunExpired, RunSignalled, WorkflowRun
from .task import CANCELLED, EXPIRED, Task, TaskKept


def decide(state: Folded, command: commands.Command) -> None:
    """Record all that follows from `command`, or raise `RefusedError` before recording anything.

    A command that is already satisfied, or that comes too late to matter, records nothing.
    """
    _HANDLERS[type(command)](state, command)


def _create(state: Folded, command: commands.CreateRun) -> None:
    if state.run.status is not None:
        if command.key is not None and not json_equal(state.run.created.input, command.input):
            raise KeyTakenError(command.key, state.run.id)
        return
    state.plan = plan = command.plan
    state.record(
        state.run,
        RunCreated,
        workflow=plan.name,
        definition=plan.digest,
        input=command.input,
        key=command.key,
        parent=command.parent,
        origin=command.origin,
        changes=command.changes,
        key_seed=command.key_seed,
        trace=command.trace,
        cause=command.cause,
        signals=command.signals,
        renewed=command.renewed,
    )
    for name, kept in command.kept.items():
        state.record(state.tasks[name], TaskKept, **kept)


def _start_run(state: Folded, _: commands.StartRun) -> None:
    if state.run.status is RunStatus.PENDING:
        state.run.start(state, state.plan.definition.timeout)
        advance(state, state.plan.order if state.run.created.origin else state.plan.roots)


def _pause(state: Folded, command: commands.PauseRun) -> None:
    if state.run.status is RunStatus.PENDING:
        state.run.start(state, state.plan.definition.timeout)
    if state.run.pause(state, relayed=command.relayed):
        requeue_all(state)


def _resume(state: Folded, command: commands.ResumeRun) -> None:
    run = state.run
    if not run.resume(state, command.retry, command.relayed):
        return
    for task in every_task(state):
        in_this_pause = task.ended_position > run.paused_position or task.id == run.paused_by
        if command.retry and task.status is TaskStatus.FAILED and in_this_pause:
            task.reopen(state)
        offer_if_due(state, task)
    advance(state, state.plan.order)


def _cancel(state: Folded, _: commands.CancelRun) -> None:
    if state.run.may_cancel():
        _skip_all(state, CANCELLED)
        state.run.cancel(state)


def can_expire(run: WorkflowRun, undone: MapProgress) -> bool:
    """Tell whether a run's timeout still applies. It does not cut compensations short."""
    return not (run.status in RUN_ENDED or run.expired_position or undone.under_way or undone.ended)


def _wake_run(state: Folded, _: commands.WakeRun) -> None:
    run = state.run
    if run.due and run.due <= state.now and can_expire(run, state.map_progress(COMPENSATIONS)):
        state.record(state.run, RunExpired)
        _skip_all(state, EXPIRED)
        advance(state, ())


def _skip_all(state: Folded, reason: str) -> None:
    for task in every_task(state):
        if task.status not in TASK_ENDED:
            task.skip(state, reason)


def _signal(state: Folded, command: commands.SignalRun) -> None:
    run, name, known = state.run, command.name, state.plan.signals
    if (name, command.key) in run.signal_keys:
        return
    names = f"Its signals are {listing(known, 20)}." if known else 'No task of it has "wait_for".'
    if name not in known:
        raise RefusedError(
            f"run {run.id} never waits for {quote(name)}.{suggestion(name, known)} {names}"
        )
    if run.status in RUN_ENDED:
        raise RefusedError(f"run {run.id} takes no more signals: it is {run.status}. {names}")
    state.record(run, RunSignalled, name=name, payload=command.payload, key=command.key)
    if task := state.waiter(name):
        hear(state, task, name)
        follow(state, task)


def _admit_task(state: Folded, command: commands.AdmitTask) -> None:
    task = state.tasks[command.task]
    if task.blocked_position == command.blocked_position and task.is_blocked(state.run):
        enqueue(state, state.plan.nodes[task.id], task)
        follow(state, task)


def _start_task(state: Folded, command: commands.StartTask) -> None:
    task = state.tasks[command.task]
    if task.status is TaskStatus.ENQUEUED:
        task.start(state, worker=command.worker, body=command.body)


def _complete_task(state: Folded, command: commands.CompleteTask) -> None:
    task = state.tasks[command.task]
    if task.is_held(command.started_position, command.holder):
        task.complete(state, command.result, command.nodes)
        follow(state, task)


def _fail_task(state: Folded, command: commands.FailTask) -> None:
    task = state.tasks[command.task]
    if task.is_held(command.started_position, command.holder):
        fail(state, task, command)


def _abandon_task(state: Folded, command: commands.AbandonTask) -> None:
    task = state.tasks[command.task]
    if not task.is_held(command.started_position, command.holder):
        return
    message = f"worker {command.holder} was lost while it ran this task, so the body may have run."
    policy = state.plan.nodes[command.task].retry
    if next_wait(policy, task.attempts - task.uncounted_attempts, WORKER_CRASHED, (), "") is None:
        message += ' No attempt is left; a "retry" policy with one would have run it again.'
    _fail_with(state, task, Error(WORKER_CRASHED, message))


def _wake_task(state: Folded, command: commands.WakeTask) -> None:
    node, task = state.plan.nodes[command.task], state.tasks[command.task]
    if task.due is None or task.due > state.now:
        return
    if task.status is not TaskStatus.RUNNING:
        offer_if_due(state, task)
        follow(state, task)
    elif node.definition.sleep is not None:
        task.complete(state, None)
        follow(state, task)
    elif signal := node.definition.wait_for:
        within = format_duration(node.timeout or 0)
        _fail_with(
            state, task, Error(TIMEOUT, f'the signal "{signal}" did not come within {within}')
        )
    else:
        _fail_with(state, task, timed_out(node.timeout or 0))


def timed_out(timeout: float) -> Error:
    """Return the error of an attempt that outlasted its timeout."""
    return Error(TIMEOUT, f"the attempt took longer than its timeout of {format_duration(timeout)}")


def _fail_with(state: Folded, task: Task, error: Error) -> None:
    fail(
        state,
        task,
        commands.FailTask(task=task.id, started_position=task.started_position, error=error),
    )


_HANDLERS: dict[type[commands.Command], Callable[[Folded, Any], None]] = {
    commands.CreateRun: _create,
    commands.StartRun: _start_run,
    commands.PauseRun: _pause,
    commands.ResumeRun: _resume,
    commands.CancelRun: _cancel,
    commands.SignalRun: _signal,
    commands.WakeRun: _wake_run,
    commands.AdmitTask: _admit_task,
    commands.StartTask: _start_task,
    commands.CompleteTask: _complete_task,
    commands.FailTask: _fail_task,
    commands.AbandonTask: _abandon_task,
    commands.WakeTask: _wake_task,
}
