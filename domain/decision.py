"""The one decision: which events follow from a command, given a run's events so far.

Running, recovery, replay and what-if all come through `decide`. It depends on nothing but
the fold, the command and the time that it is handed, so it always gives the same events.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from . import commands
from .errors import RefusedError
from .failures import SUCCESS_NOT_MET, TIMEOUT, WORKER_CRASHED, Error, next_wait
from .ids import child_run_id
from .joins import Tally, Verdict, judge
from .lifecycle import Journal
from .plan import Node, Plan
from .rules import Facts
from .run import RunCreated, WorkflowRun
from .statuses import TASK_ENDED, RunStatus, TaskStatus
from .success import conclude
from .task import CANCELLED, Task, TaskKept
from .times import format_duration
from .values import same
from .wording import quote


class Folded(Journal, Protocol):
    """A run's events so far, folded. Recording an event brings all of it up to date."""

    plan: Plan
    run: WorkflowRun

    @property
    def tasks(self) -> Mapping[str, Task]:
        """Return the tasks by name."""

    def tally(self, task: str) -> Tally:
        """Return how far a task's dependencies have come."""

    def facts(self, task: str) -> Facts:
        """Return what a task's rule may look at."""

    def all_ended(self) -> bool:
        """Tell whether every task has ended."""


def decide(fold: Folded, command: commands.Command) -> None:
    """Record all that follows from `command`, or raise `RefusedError` before recording anything.

    A command that is already satisfied, or that comes too late to matter, records nothing.
    """
    _HANDLERS[type(command)](fold, command)


def _create(fold: Folded, command: commands.CreateRun) -> None:
    if fold.run.status is not None:
        if command.key is not None and not same(fold.run.created.input, command.input):
            raise key_taken(command.key, fold.run.id)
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
    )
    for name, kept in command.kept.items():
        fold.record(fold.tasks[name], TaskKept, **kept)


def key_taken(key: str, run: str) -> RefusedError:
    """Return the refusal of a start that repeats a key with another input."""
    return RefusedError(
        f"the key {quote(key)} already started run {run}, with another input. "
        "Repeat that input, or choose a new key."
    )


def _start_run(fold: Folded, _: commands.StartRun) -> None:
    if fold.run.status is RunStatus.PENDING:
        fold.run.start(fold)
        _advance(fold, fold.plan.order if fold.run.created.origin else fold.plan.roots)


def _pause(fold: Folded, command: commands.PauseRun) -> None:
    if fold.run.pause(fold, relayed=command.relayed):
        _requeue_all(fold)


def _requeue_all(fold: Folded) -> None:
    for node in fold.plan.order:
        if (task := fold.tasks[node.name]).status is TaskStatus.ENQUEUED:
            task.requeue(fold, "paused")


def _resume(fold: Folded, command: commands.ResumeRun) -> None:
    run = fold.run
    if not run.resume(fold, command.retry, command.relayed):
        return
    for node in fold.plan.order:
        task = fold.tasks[node.name]
        in_this_pause = task.ended > run.paused or node.name == run.paused_by
        if command.retry and task.status is TaskStatus.FAILED and in_this_pause:
            task.reopen(fold)
        _enqueue_if_due(fold, node, task)
    _advance(fold, fold.plan.order)


def _cancel(fold: Folded, _: commands.CancelRun) -> None:
    if fold.run.may_cancel():
        for node in fold.plan.order:
            if (task := fold.tasks[node.name]).status not in TASK_ENDED:
                task.skip(fold, CANCELLED)
        fold.run.cancel(fold)


def _start_task(fold: Folded, command: commands.StartTask) -> None:
    task = fold.tasks[command.task]
    if task.status is TaskStatus.ENQUEUED:
        task.start(fold, worker=command.worker, body=command.body)


def _complete_task(fold: Folded, command: commands.CompleteTask) -> None:
    task = fold.tasks[command.task]
    if task.is_held(command.started, command.holder):
        task.complete(fold, command.result, command.nodes)
        _advance(fold, fold.plan.nodes[command.task].dependants)


def _fail_task(fold: Folded, command: commands.FailTask) -> None:
    task = fold.tasks[command.task]
    if task.is_held(command.started, command.holder):
        _fail(fold, task, command)


def _abandon_task(fold: Folded, command: commands.AbandonTask) -> None:
    task = fold.tasks[command.task]
    if not task.is_held(command.started, command.holder):
        return
    message = f"worker {command.holder} was lost while it ran this task, so the body may have run."
    policy = fold.plan.nodes[command.task].retry
    if next_wait(policy, task.attempts - task.forgiven, WORKER_CRASHED, (), "") is None:
        message += ' No attempt is left; a "retry" policy with one would have run it again.'
    _fail(fold, task, _failure(task, Error(WORKER_CRASHED, message)))


def _wake_task(fold: Folded, command: commands.WakeTask) -> None:
    node, task = fold.plan.nodes[command.task], fold.tasks[command.task]
    if task.status is not TaskStatus.RUNNING:
        _enqueue_if_due(fold, node, task)
    elif task.due and task.due <= fold.now:
        _fail(fold, task, _failure(task, timed_out(node.timeout or 0)))


def timed_out(timeout: float) -> Error:
    """Return the error of an attempt that outlasted its timeout."""
    return Error(TIMEOUT, f"the attempt took longer than its timeout of {format_duration(timeout)}")


def _failure(task: Task, error: Error) -> commands.FailTask:
    return commands.FailTask(task=task.id, started=task.started, holder="", error=error)


def _fail(fold: Folded, task: Task, report: commands.FailTask) -> None:
    node = fold.plan.nodes[task.id]
    task.fail(fold, report, node.retry, seed=f"{fold.run.id} {task.id}")
    if task.status is TaskStatus.READY:
        _enqueue_if_due(fold, node, task)
    elif fold.plan.definition.on_error == "pause" and fold.run.pause(fold, task=task.id):
        _requeue_all(fold)
    else:
        _advance(fold, node.dependants)


def _advance(fold: Folded, candidates: Iterable[Node]) -> None:
    """Decide on these tasks and on all that their ends uncover, then end the run if it is over."""
    if fold.run.status is not RunStatus.RUNNING:
        return
    queue = deque(candidates)
    while queue:
        node = queue.popleft()
        task = fold.tasks[node.name]
        if task.status is not TaskStatus.PENDING:
            continue
        tally = fold.tally(node.name)
        verdict = judge(node, tally, fold.facts)
        if verdict is Verdict.WAIT:
            continue
        needs, after = node.definition.needs, None
        if tally.ended < len(needs):
            after = [name for name in needs if fold.tasks[name].ended]
        if verdict is Verdict.RUN:
            task.make_ready(fold, after)
            _enqueue(fold, node, task)
        else:
            task.skip(fold, verdict.value, after)
        if task.ended:
            queue.extend(node.dependants)
    if fold.all_ended():
        _end(fold)


def _enqueue_if_due(fold: Folded, node: Node, task: Task) -> None:
    waiting = task.status is TaskStatus.READY and fold.run.status is RunStatus.RUNNING
    if waiting and (task.due is None or task.due <= fold.now):
        _enqueue(fold, node, task)


def _enqueue(fold: Folded, node: Node, task: Task) -> None:
    """Enqueue a task. One that needs no worker goes straight on."""
    task.enqueue(fold)
    if node.has_body:
        return
    if node.definition.workflow is None:
        task.start(fold)
        task.complete(fold, None)
    else:
        child = child_run_id(fold.run.id, node.name, task.attempts + 1)
        task.start(fold, child=child, timeout=node.timeout)


def _end(fold: Folded) -> None:
    ending = conclude(fold.plan, lambda name: fold.tasks[name].status)
    if ending.completed:
        fold.run.complete(fold, ending.case)
        return
    error = Error(SUCCESS_NOT_MET, "no success case has all of its required tasks completed")
    if ending.culprit and (cause := fold.tasks[ending.culprit].error):
        error = Error(cause.code, cause.message)
    fold.run.fail(fold, error, ending.culprit)


_HANDLERS: dict[type[commands.Command], Callable[[Folded, Any], None]] = {
    commands.CreateRun: _create,
    commands.StartRun: _start_run,
    commands.PauseRun: _pause,
    commands.ResumeRun: _resume,
    commands.CancelRun: _cancel,
    commands.StartTask: _start_task,
    commands.CompleteTask: _complete_task,
    commands.FailTask: _fail_task,
    commands.AbandonTask: _abandon_task,
    commands.WakeTask: _wake_task,
}
