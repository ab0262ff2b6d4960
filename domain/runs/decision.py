"""The one decision: which events follow from a command, given a run's events so far.

Running, recovery, replay and what-if all call `decide`. It depends only on the state, the command
and the time that it is given, so it always gives the same events. The messages of the errors made
here are stored in events, and a replay compares them, so their text is part of the format.
"""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from ..definitions.retry import next_wait
from ..errors import KeyTakenError, RefusedError
from ..failures import (
    LIMIT_DEADLOCK,
    TIMEOUT,
    WORKER_CRASHED,
    WORKER_STOPPED,
    Error,
)
from ..statuses import RUN_ENDED, RunStatus, TaskStatus
from ..times import format_duration
from ..values import json_equal
from ..wording import listing, quote, suggestion
from . import attempts, commands, durable, holds, maps, scheduling
from .migration import require_migratable
from .state import FoldedRun
from .task import CANCELLED, EXPIRED, skip_unfinished


def decide(state: FoldedRun, command: commands.Command, now: datetime, actor: str) -> None:
    """Add the events that follow from a command to `state.pending`.

    A command that is already satisfied, or that comes too late to matter, adds none. One that
    does not apply raises `RefusedError`, before any event is added.
    """
    state.begin(now, actor)
    _HANDLERS[type(command)](state, command)


def timeout_error(timeout: float) -> Error:
    """Return the error of an attempt that outlasted its timeout."""
    return Error(TIMEOUT, f"the attempt took longer than its timeout of {format_duration(timeout)}")


def _create_run(state: FoldedRun, command: commands.CreateRun) -> None:
    run = state.run
    if run.status is not None:
        if command.key is not None and not json_equal(run.created.input, command.input):
            raise KeyTakenError(command.key, run.id)
        return
    state.follow(command.plan)
    run.create(command)
    for name, outcome in (command.kept or {}).items():
        state.tasks[name].keep(outcome)
    if not run.not_before:
        holds.ask_for_place(state)


def _debounce_run(state: FoldedRun, command: commands.DebounceRun) -> None:
    holds.debounce(state, command.input)


def _admit_run(state: FoldedRun, _: commands.AdmitRun) -> None:
    if state.run.blocked_at:
        state.run.release()


def _start_run(state: FoldedRun, _: commands.StartRun) -> None:
    if state.run.status is not RunStatus.PENDING or state.run.is_held:
        return
    state.run.start(state.plan.definition.timeout)
    # A fork may have kept any of its tasks, so any other may be the first to run.
    is_fork = state.run.created.origin is not None
    scheduling.advance(state, state.plan.order if is_fork else state.plan.roots)


def _pause_run(state: FoldedRun, command: commands.PauseRun) -> None:
    if state.run.status is RunStatus.PENDING and not state.run.is_held:
        state.run.start(state.plan.definition.timeout)
    if state.run.pause(relayed=command.relayed):
        scheduling.requeue_all(state)


def _resume_run(state: FoldedRun, command: commands.ResumeRun) -> None:
    run = state.run
    if not run.resume(command.retry, command.relayed):
        return
    for task in state.all_tasks():
        ended_in_pause = task.ended_position > run.paused_position or task.id == run.paused_by
        # A step is reopened by its function, and only if its error was let through.
        if command.retry and task.status is TaskStatus.FAILED and ended_in_pause and not task.call:
            task.reopen()
        scheduling.release_if_due(state, task)
    scheduling.advance(state, state.plan.order)


def _cancel_run(state: FoldedRun, command: commands.CancelRun) -> None:
    run = state.run
    if run.status is RunStatus.CANCELLED:
        return
    run.require_unfinished("cancelled")
    unwinding = [] if command.force else durable.functions_to_unwind(state)
    if command.force or not (unwinding or "cancel" in state.plan.definition.compensate_on):
        skip_unfinished(state.all_tasks(), CANCELLED)
        run.cancel()
    elif not run.cancelling_position:
        run.begin_cancel()
        # Once all tasks have ended, only a compensation can be unfinished, and that goes on.
        if state.all_ended():
            for task in state.all_tasks():
                scheduling.release_if_due(state, task)
        else:
            spared = set(state.with_steps(unwinding))
            skip_unfinished((task for task in state.all_tasks() if task not in spared), CANCELLED)
            durable.begin_unwinding(state, unwinding)
        scheduling.advance(state, ())


def _migrate_run(state: FoldedRun, command: commands.MigrateRun) -> None:
    if command.plan.digest == state.plan.digest and state.run.status not in RUN_ENDED:
        return
    require_migratable(state, command.plan)
    state.run.migrate(command.plan)
    scheduling.advance(state, state.plan.order)


def _wake_run(state: FoldedRun, _: commands.WakeRun) -> None:
    run = state.run
    holds.end_delay_if_due(state)
    if run.due and run.due <= state.now and state.can_expire():
        run.expire()
        skip_unfinished(state.all_tasks(), EXPIRED)
        scheduling.advance(state, ())


def _signal_run(state: FoldedRun, command: commands.SignalRun) -> None:
    if (command.name, command.key) in state.run.signal_keys:
        return
    _require_signal_is_accepted(state, command.name)
    task = state.task_waiting_for(command.name)
    to = None
    if task and command.to and command.to != task.id and state.awaits(command.to, command.name):
        to, task = command.to, state.tasks[command.to]
    state.run.receive_signal(command.name, command.payload, command.key, to)
    if task:
        scheduling.take_signal(state, task, command.name)
        scheduling.advance_from(state, task)


def _require_signal_is_accepted(state: FoldedRun, name: str) -> None:
    known = state.plan.signals
    # Which signals a durable function will wait for is not known beforehand.
    is_known = name in known or state.plan.is_durable
    if is_known and state.run.status not in RUN_ENDED:
        return
    if state.plan.is_durable:
        raise RefusedError(f"run {state.id} takes no more signals: it is {state.run.status}.")
    hint = f"Its signals are {listing(known, 20)}." if known else 'No task of it has "wait_for".'
    if any(node.definition.event == name for node in state.plan.order):
        hint = f"It waits for an event of that name: wakeline publish {name}"
    if name not in known:
        raise RefusedError(
            f"run {state.id} never waits for {quote(name)}.{suggestion(name, known)} {hint}"
        )
    raise RefusedError(f"run {state.id} takes no more signals: it is {state.run.status}. {hint}")


def _admit_task(state: FoldedRun, command: commands.AdmitTask) -> None:
    task = state.tasks[command.task]
    if task.blocked_position == command.blocked_position and task.is_blocked(state.run):
        scheduling.admit(state, state.nodes[task.id], task)
        scheduling.advance_from(state, task)


def _deadlock_task(state: FoldedRun, command: commands.DeadlockTask) -> None:
    task = state.tasks[command.task]
    if task.blocked_position == command.blocked_position and task.is_blocked(state.run):
        message = (
            f"every place in the limit {state.awaited_limit(task.id)} is held by a parent run "
            "that waits for this one. Give the parent's task and the child's different limits."
        )
        task.fail_with(Error(LIMIT_DEADLOCK, message))
        scheduling.advance_from(state, task)


def _start_task(state: FoldedRun, command: commands.StartTask) -> None:
    task = state.tasks[command.task]
    if task.status is TaskStatus.ENQUEUED:
        has_failed = task.error is not None
        failed_step = task.setbacks.failed_step
        task.start(worker=command.worker, body=command.body)
        if has_failed and state.nodes[task.id].is_durable:
            durable.reopen_steps(state, task, failed_step)


def _receive_event(state: FoldedRun, command: commands.ReceiveEvent) -> None:
    task = state.tasks[command.task]
    event = state.nodes[task.id].definition.event
    if not event or not task.is_held(command.started_position, None):
        return
    if not state.run.has_taken(event, command.publication, command.published_at):
        state.run.receive_event(event, command)
        task.complete(command.payload)
        scheduling.advance_from(state, task)


def _restore_checkpoint(state: FoldedRun, command: commands.RestoreCheckpoint) -> None:
    task = state.tasks[command.task]
    if task.is_held(command.started_position, command.holder):
        task.restore(command.checkpoint)


def _complete_task(state: FoldedRun, command: commands.CompleteTask) -> None:
    task = state.tasks[command.task]
    if task.is_held(command.started_position, command.holder):
        task.complete(command.result, command.nodes)
        attempts.end_steps_of(state, task)
        scheduling.advance_from(state, task)


def _fail_task(state: FoldedRun, command: commands.FailTask) -> None:
    task = state.tasks[command.task]
    if task.is_held(command.started_position, command.holder):
        attempts.fail(state, task, command)


def _abandon_task(state: FoldedRun, command: commands.AbandonTask) -> None:
    task = state.tasks[command.task]
    if not task.is_held(command.started_position, command.holder):
        return
    fate = "was stopped" if command.stopped else "was lost"
    classes = (WORKER_STOPPED,) if command.stopped else ()
    message = f"worker {command.holder} {fate} while it ran this task, so the body may have run."
    node = state.nodes[task.id]
    wait = next_wait(node.retry, task.counted_attempts, WORKER_CRASHED, classes, seed="")
    if wait is None and not state.has_interruptions_left(task.id):
        message += (
            f' To let it run again, set "interruptions" to more than {node.interruptions}, '
            'or give "retry" more attempts.'
        )
    attempts.fail_with(state, task, Error(WORKER_CRASHED, message), classes)


def _requeue_task(state: FoldedRun, command: commands.RequeueTask) -> None:
    task = state.tasks[command.task]
    if task.is_held(command.started_position, command.holder):
        task.give_back(command.after, command.reason)
        attempts.end_steps_of(state, task)
        scheduling.release_if_due(state, task)


def _check_map_size(state: FoldedRun, command: commands.CheckMapSize) -> None:
    task = state.tasks[command.task]
    if task.status is TaskStatus.RUNNING and maps.stop_if_too_large(state, task):
        scheduling.advance_from(state, task)


def _wake_task(state: FoldedRun, command: commands.WakeTask) -> None:
    task = state.tasks[command.task]
    node = state.nodes[command.task]
    if task.due is None or task.due > state.now:
        return
    if task.status is not TaskStatus.RUNNING:  # Its retry is due.
        scheduling.release_if_due(state, task)
        scheduling.advance_from(state, task)
    elif node.definition.sleeps:
        task.complete(None)
        scheduling.advance_from(state, task)
    elif wait := node.definition.wait:
        awaited = f'the signal "{wait.signal}"' if wait.signal else f'the event "{wait.event}"'
        message = f"{awaited} did not come within {format_duration(node.timeout or 0)}"
        attempts.fail_with(state, task, Error(TIMEOUT, message))
    else:
        attempts.fail_with(state, task, timeout_error(node.timeout or 0))


_HANDLERS: dict[type[commands.Command], Callable[[FoldedRun, Any], None]] = {
    commands.CreateRun: _create_run,
    commands.DebounceRun: _debounce_run,
    commands.AdmitRun: _admit_run,
    commands.StartRun: _start_run,
    commands.PauseRun: _pause_run,
    commands.ResumeRun: _resume_run,
    commands.CancelRun: _cancel_run,
    commands.SignalRun: _signal_run,
    commands.MigrateRun: _migrate_run,
    commands.WakeRun: _wake_run,
    commands.AdmitTask: _admit_task,
    commands.DeadlockTask: _deadlock_task,
    commands.StartTask: _start_task,
    commands.ReceiveEvent: _receive_event,
    commands.RestoreCheckpoint: _restore_checkpoint,
    commands.CompleteTask: _complete_task,
    commands.FailTask: _fail_task,
    commands.AbandonTask: _abandon_task,
    commands.RequeueTask: _requeue_task,
    commands.CheckMapSize: _check_map_size,
    commands.WakeTask: _wake_task,
    commands.CallStep: durable.call_step,
    commands.DropStep: durable.drop_step,
    commands.CancelFunction: durable.cancel_function,
    commands.ReportStatus: durable.report_status,
    commands.SuspendTask: durable.suspend,
    commands.WakeFunction: durable.wake,
    commands.DivergeTask: durable.diverge,
    commands.UnwindTask: durable.unwind,
    commands.RestartRun: durable.restart,
}
