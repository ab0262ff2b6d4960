"""Why a run has its status, and where its time went."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from ...domain.runs.kept_steps import may_have_been_undone
from ...domain.runs.state import FoldedRun
from ...domain.statuses import RUN_RETRYABLE, RunStatus, TaskStatus
from ...domain.times import format_duration
from ...domain.wording import count, listing
from ..divergence import divergence_of
from ..history import History
from ..record import JsonRecord
from ..run_state import status_of, tasks_in_declared_order
from .critical_path import PathStep, critical_path, round_seconds
from .missing_worker import MissingWorker
from .sentences import (
    MAX_LISTED_TASKS,
    describe_hold,
    describe_missing_worker,
    describe_task,
    short_id,
    worker_command,
)

_MAX_PRINTED_STEPS = 12
_MAX_NOTES = 5


@dataclass(frozen=True, slots=True)
class WhyRun(JsonRecord):
    """The explanation of a run's status. `str` gives it as `wakeline why` prints it."""

    run: str
    status: RunStatus
    reason: str
    causes: list[str]
    """The tasks that a running run is waiting for. In any other run, the tasks that failed."""
    notes: list[str]
    critical_path: list[PathStep]
    waiting: float
    """The seconds that the tasks on the critical path spent waiting."""
    working: float
    """The seconds that the attempts of the tasks on the critical path took."""
    next: str | None
    """The command to type next."""

    def __str__(self) -> str:
        lines = [self.reason]
        lines += [f"  {note}" for note in self.notes]
        if self.critical_path:
            lines += self._critical_path_lines()
        if self.next:
            lines.append(f"Next: {self.next}")
        return "\n".join(lines)

    def _critical_path_lines(self) -> list[str]:
        path = self.critical_path
        by_duration = sorted(path, key=lambda step: step.waiting + step.working, reverse=True)
        slowest = by_duration[:_MAX_PRINTED_STEPS]

        totals = f"{format_duration(self.working)} working, {format_duration(self.waiting)} waiting"
        title = f"Critical path ({totals})"
        if len(slowest) < len(path):
            title += f", the slowest {len(slowest)} of {len(path):,}"

        lines = [f"{title}:"]
        width = max(len(step.task) for step in slowest)
        for step in path:
            if step in slowest:
                waited = format_duration(step.waiting)
                worked = format_duration(step.working)
                lines.append(f"  {step.task:<{width}}  waited {waited:<8}  worked {worked}")
        return lines


def explain_run(
    history: History,
    missing: MissingWorker | None = None,
    now: datetime | None = None,
    holders: Sequence[str] = (),
) -> WhyRun:
    """Explain a run's status.

    An unfinished run is timed up to `now` or, without that, up to its last event. `holders`
    are the runs that have the places for which it waits.
    """
    state = history.state
    causes = _causes(state)
    end = state.run.ended_at or now or state.time or datetime.min
    path = critical_path(history, end)
    notes = [describe_task(state, name, missing) for name in causes[:_MAX_NOTES]]
    return WhyRun(
        run=state.id,
        status=status_of(state),
        reason=f"Run {state.id} {_reason(history, causes, missing)}{_holders_clause(holders)}.",
        causes=causes,
        notes=notes + _warnings(state),
        critical_path=path,
        waiting=round_seconds(sum(step.waiting for step in path)),
        working=round_seconds(sum(step.working for step in path)),
        next=f"wakeline why {short_id(holders[0])}" if holders else _next_command(state, missing),
    )


def _causes(state: FoldedRun) -> list[str]:
    """Return the tasks that a running run is waiting for, or else the tasks that have failed."""
    if state.run.status is RunStatus.RUNNING:
        statuses = [TaskStatus.RUNNING, TaskStatus.ENQUEUED, TaskStatus.READY]
    else:
        statuses = [TaskStatus.FAILED]
    tasks = tasks_in_declared_order(state)
    # A step's error counts only if its function has let it through.
    let_through = {task.setbacks.failed_step for task in tasks}
    tasks = [task for task in tasks if not (task.call and task.has_ended) or task.id in let_through]
    names = []
    for status in statuses:
        names += [task.id for task in tasks if task.status is status]

    # The task that failed or paused the run is the one to read about first.
    blamed = (state.run.failed_task, state.run.paused_by)
    first = [name for name in names if name in blamed]
    others = [name for name in names if name not in blamed]
    return first + others


def _reason(history: History, causes: list[str], missing: MissingWorker | None) -> str:
    """Return the rest of the sentence that begins with the run's id."""
    state = history.state
    status = state.run.status
    if successor := state.run.successor_id:
        return f"completed at position {state.position}: it restarted as run {successor}"
    if status is RunStatus.COMPLETED:
        return f"completed at position {state.position}: {_completion_reason(state, causes)}"
    if status is RunStatus.FAILED:
        return f"failed at position {state.position}: {_failure_reason(state)}"
    if status is RunStatus.CANCELLED:
        return f"{_cancel_reason(history)}{_compensations_clause(state)}"
    if status is RunStatus.PAUSED:
        return f"was paused at position {state.run.paused_position} {_pause_reason(history)}"
    if state.run.is_held:
        return f"is pending: it {describe_hold(state)}"
    if missing:
        return f"is {status}: {describe_missing_worker(state, missing)}"
    if state.is_unwinding():
        return f"{_cancel_reason(history)}, and is unwinding"
    if state.compensations.under_way:
        total = len(state.compensable)
        ended = state.compensations.ended
        cause = _cancel_reason(history) if state.run.cancelling_position else "has failed"
        return f"{cause}, and is compensating: {ended:,} of {total:,} are done"
    if status is RunStatus.PENDING:
        return "is pending: no worker has taken it up yet"
    total = len(state.plan.nodes)
    return f"is running: {state.readiness.ended_count:,} of {total:,} tasks have ended"


def _warnings(state: FoldedRun) -> list[str]:
    if state.run.status in RUN_RETRYABLE and (function := may_have_been_undone(state)):
        return [
            f"{function} called steps on its way out. If those undid its work, do not retry the "
            "run, which would keep that work as done."
        ]
    if state.run.status is RunStatus.PAUSED and state.run.cancelling_position:
        return ['It has been cancelled, and unwinds once it is resumed. "cancel --force" ends it.']
    return []


def _holders_clause(holders: Sequence[str]) -> str:
    return f", behind {listing(map(short_id, holders), MAX_LISTED_TASKS)}" if holders else ""


def _completion_reason(state: FoldedRun, failed_tasks: list[str]) -> str:
    if state.run.case:
        return f'it met the success case "{state.run.case}"'
    if failed_tasks:
        tasks = listing(failed_tasks, MAX_LISTED_TASKS)
        subject = "that task" if len(failed_tasks) == 1 else "those tasks"
        return f"{tasks} failed, but the workflow allows {subject} to fail"
    return "no task failed"


def _failure_reason(state: FoldedRun) -> str:
    if state.run.expired_position:
        reason = f"its timeout passed at position {state.run.expired_position}"
    elif state.plan.definition.success.cases:
        reason = "no success case has all of its required tasks completed"
    else:
        reason = f"{state.run.failed_task} failed"
    return reason + _compensations_clause(state)


def _cancel_reason(history: History) -> str:
    position = history.state.run.cancelling_position or history.state.position
    return f"was cancelled by {history.events[position - 1].actor} at position {position}"


def _compensations_clause(state: FoldedRun) -> str:
    ended = state.compensations.ended
    return f", and {count(ended, 'compensation')} ran" if ended else ""


def _pause_reason(history: History) -> str:
    run = history.state.run
    if run.paused_by and (divergence := divergence_of(history.state, run.paused_by)):
        return f"because the replay of {run.paused_by} diverged: {divergence}"
    if run.paused_by:
        return f"because {run.paused_by} failed, and on_error is pause"
    pause_event = history.events[run.paused_position - 1]
    return f"by {pause_event.actor}"


def _next_command(state: FoldedRun, missing: MissingWorker | None) -> str | None:
    """Return the command that lets the run go on, or that tells more about it."""
    run_id = short_id(state.id)
    status = state.run.status
    if status in RUN_RETRYABLE:
        if function := may_have_been_undone(state):
            return f"wakeline fork {run_id} --from {shlex.quote(function)}"
        return f"wakeline retry {run_id}"
    if status is RunStatus.PAUSED:
        if state.run.paused_by and not divergence_of(state, state.run.paused_by):
            return f"wakeline resume {run_id} --retry"
        return f"wakeline resume {run_id}"
    if successor := state.run.successor_id:
        return f"wakeline why {short_id(successor)}"
    if signals := [state.nodes[task.id].definition.signal or "" for task in state.waiting_tasks()]:
        return f"wakeline signal {run_id} {min(signals)}"
    children = state.running_children()
    if children:
        return f"wakeline why {short_id(children[0])}"
    if missing and status is not RunStatus.COMPLETED:
        return missing.next_command(state.plan) or worker_command(state)
    return None
