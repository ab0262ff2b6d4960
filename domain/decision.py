"""The one decision: which events follow from a command, given a run's events so far.

Running, recovery, replay and what-if all come through `decide`. It depends on nothing but
the fold, the command and the time that it is handed, so it always gives the same events.
"""

from collections.abc import Callable
from typing import Any

from . import commands
from .errors import KeyTakenError, RefusedError
from .failures import TIMEOUT, WORKER_CRASHED, Error, next_wait
from .folded import COMPENSATIONS, Folded, Spread
from .progress import advance, enqueue, every_task, fail, follow, hear, offer_if_due, requeue_all
from .run import RunCreated, RunExpired, RunSignalled, WorkflowRun
from .statuses import RUN_ENDED, TASK_ENDED, RunStatus, TaskStatus
from .task import CANCELLED, EXPIRED, Task, TaskKept
from .times import format_duration
from .values import same
from .wording import listing, quote, suggestion


def decide(fold: Folded, command: commands.Command) -> None:
    """Record all that follows from `command`, or raise `RefusedError` before recording anything.

    A command that is already satisfied, or that comes too late to matter, records nothing.
    """
    _HANDLERS[type(command)](fold, command)


def _create(fold: Folded, command: commands.CreateRun) -> None:
    if fold.run.status is not None:
        if command.key is not None and not same(fold.run.created.input, command.input):
            raise KeyTakenError(command.key, fold.run.id)
        return
    fold.plan = plan = command.plan
    fold.record(
        fold.run,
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
        fold.record(fold.tasks[name], TaskKept, **kept)


def _start_run(fold: Folded, _: commands.StartRun) -> None:
    if fold.run.status is RunStatus.PENDING:
        fold.run.start(fold, fold.plan.definition.timeout)
        advance(fold, fold.plan.order if fold.run.created.origin else fold.plan.roots)


def _pause(fold: Folded, command: commands.PauseRun) -> None:
    if fold.run.status is RunStatus.PENDING:
        fold.run.start(fold, fold.plan.definition.timeout)
    if fold.run.pause(fold, relayed=command.relayed):
        requeue_all(fold)


def _resume(fold: Folded, command: commands.ResumeRun) -> None:
    run = fold.run
    if not run.resume(fold, command.retry, command.relayed):
        return
    for task in every_task(fold):
        in_this_pause = task.ended > run.paused or task.id == run.paused_by
        if command.retry and task.status is TaskStatus.FAILED and in_this_pause:
            task.reopen(fold)
        offer_if_due(fold, task)
    advance(fold, fold.plan.order)


def _cancel(fold: Folded, _: commands.CancelRun) -> None:
    if fold.run.may_cancel():
        _skip_all(fold, CANCELLED)
        fold.run.cancel(fold)


def can_expire(run: WorkflowRun, undone: Spread) -> bool:
    """Tell whether a run's timeout still applies. It does not cut compensations short."""
    return not (run.status in RUN_ENDED or run.expired or undone.under_way or undone.ended)


def _wake_run(fold: Folded, _: commands.WakeRun) -> None:
    run = fold.run
    if run.due and run.due <= fold.now and can_expire(run, fold.spread(COMPENSATIONS)):
        fold.record(fold.run, RunExpired)
        _skip_all(fold, EXPIRED)
        advance(fold, ())


def _skip_all(fold: Folded, reason: str) -> None:
    for task in every_task(fold):
        if task.status not in TASK_ENDED:
            task.skip(fold, reason)


def _signal(fold: Folded, command: commands.SignalRun) -> None:
    run, name, known = fold.run, command.name, fold.plan.signals
    if (name, command.key) in run.signal_keys:
        return
    names = f"Its signals are {listing(known, 20)}." if known else 'No task of it has "wait_for".'
    if name not in known:
        raise RefusedError(
            f"run {run.id} never waits for {quote(name)}.{suggestion(name, known)} {names}"
        )
    if run.status in RUN_ENDED:
        raise RefusedError(f"run {run.id} takes no more signals: it is {run.status}. {names}")
    fold.record(run, RunSignalled, name=name, payload=command.payload, key=command.key)
    if task := fold.waiter(name):
        hear(fold, task, name)
        follow(fold, task)


def _admit_task(fold: Folded, command: commands.AdmitTask) -> None:
    task = fold.tasks[command.task]
    if task.ticket == command.ticket and task.is_blocked(fold.run):
        enqueue(fold, fold.plan.nodes[task.id], task)
        follow(fold, task)


def _start_task(fold: Folded, command: commands.StartTask) -> None:
    task = fold.tasks[command.task]
    if task.status is TaskStatus.ENQUEUED:
        task.start(fold, worker=command.worker, body=command.body)


def _complete_task(fold: Folded, command: commands.CompleteTask) -> None:
    task = fold.tasks[command.task]
    if task.is_held(command.started, command.holder):
        task.complete(fold, command.result, command.nodes)
        follow(fold, task)


def _fail_task(fold: Folded, command: commands.FailTask) -> None:
    task = fold.tasks[command.task]
    if task.is_held(command.started, command.holder):
        fail(fold, task, command)


def _abandon_task(fold: Folded, command: commands.AbandonTask) -> None:
    task = fold.tasks[command.task]
    if not task.is_held(command.started, command.holder):
        return
    message = f"worker {command.holder} was lost while it ran this task, so the body may have run."
    policy = fold.plan.nodes[command.task].retry
    if next_wait(policy, task.attempts - task.forgiven, WORKER_CRASHED, (), "") is None:
        message += ' No attempt is left; a "retry" policy with one would have run it again.'
    _fail_with(fold, task, Error(WORKER_CRASHED, message))


def _wake_task(fold: Folded, command: commands.WakeTask) -> None:
    node, task = fold.plan.nodes[command.task], fold.tasks[command.task]
    if task.due is None or task.due > fold.now:
        return
    if task.status is not TaskStatus.RUNNING:
        offer_if_due(fold, task)
        follow(fold, task)
    elif node.definition.sleep is not None:
        task.complete(fold, None)
        follow(fold, task)
    elif signal := node.definition.wait_for:
        within = format_duration(node.timeout or 0)
        _fail_with(
            fold, task, Error(TIMEOUT, f'the signal "{signal}" did not come within {within}')
        )
    else:
        _fail_with(fold, task, timed_out(node.timeout or 0))


def timed_out(timeout: float) -> Error:
    """Return the error of an attempt that outlasted its timeout."""
    return Error(TIMEOUT, f"the attempt took longer than its timeout of {format_duration(timeout)}")


def _fail_with(fold: Folded, task: Task, error: Error) -> None:
    fail(fold, task, commands.FailTask(task=task.id, started=task.started, error=error))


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
