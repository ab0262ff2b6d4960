"""Why a run has its status, and where its time went."""

from dataclasses import dataclass
from datetime import datetime

from ...domain.runs.state import FoldedRun
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.times import format_duration
from ...domain.wording import count, listing
from ..history import History
from ..record import JsonRecord
from ..run_state import status_of
from ..task_detail import has_context
from .task import sentence, unserved, worker_command

_LONGEST_PATH, _MOST_NOTES = 12, 5


@dataclass(frozen=True, slots=True)
class PathStep(JsonRecord):
    """A task on the critical path, with the seconds from the end of the one before to its own."""

    task: str
    status: TaskStatus
    waiting: float
    working: float


@dataclass(frozen=True, slots=True)
class WhyRun(JsonRecord):
    """The account of a run. `str` gives it as `wakeline why` prints it."""

    run: str
    status: RunStatus
    reason: str
    causes: list[str]
    notes: list[str]
    critical_path: list[PathStep]
    waiting: float
    working: float
    next: str | None

    def __str__(self) -> str:
        lines = [self.reason, *(f"  {note}" for note in self.notes)]
        if path := self.critical_path:
            totals = (
                f"{format_duration(self.working)} working, {format_duration(self.waiting)} waiting"
            )
            slowest = sorted(path, key=lambda step: -step.waiting - step.working)[:_LONGEST_PATH]
            part = f", the slowest {len(slowest)} of {len(path):,}" if path[len(slowest) :] else ""
            lines.append(f"Critical path ({totals}){part}:")
            width = max(len(step.task) for step in slowest)
            lines += (
                f"  {step.task:<{width}}  waited {format_duration(step.waiting):<8}"
                f"  worked {format_duration(step.working)}"
                for step in path
                if step in slowest
            )
        return "\n".join(lines + ([f"Next: {self.next}"] if self.next else []))


def explain_run(
    history: History, served: bool | None = None, now: datetime | None = None
) -> WhyRun:
    """Return the account of a run. What has not ended is timed up to `now`, or the last event."""
    state = history.state
    status, causes = status_of(state), _causes(state)
    notes = [sentence(state, name, served) for name in causes[:_MOST_NOTES]]
    path = _critical_path(history, state.run.ended_at or now or state.time or datetime.min)
    waiting = round(sum(step.waiting for step in path), 6)
    working = round(sum(step.working for step in path), 6)
    reason = f"Run {state.id} {_reason(history, causes, served)}."
    return WhyRun(
        state.id, status, reason, causes, notes, path, waiting, working, _next_step(state, served)
    )


def _causes(state: FoldedRun) -> list[str]:
    """Return the tasks that have failed, or in a run that is going on, those that hold it up."""
    going = (TaskStatus.RUNNING, TaskStatus.ENQUEUED, TaskStatus.READY)
    wanted = going if state.run.status is RunStatus.RUNNING else (TaskStatus.FAILED,)
    tasks = [one for node in state.plan.nodes.values() for one in state.tasks_of(node)]
    names = [task.id for status in wanted for task in tasks if task.status is status]
    return sorted(names, key=lambda name: name not in (state.run.failed_task, state.run.paused_by))


def _reason(history: History, causes: list[str], served: bool | None) -> str:
    state = history.state
    run, at = state.run, f"at position {state.position}"
    if run.status is RunStatus.COMPLETED:
        cause = f"{listing(causes, 4)} failed, but may" if causes else "no task failed"
        return f"completed {at}: " + (
            f'it met the success case "{run.case}"' if run.case else cause
        )
    if run.status is RunStatus.FAILED:
        cause = f"{run.failed_task} failed"
        if state.plan.definition.success.cases:
            cause = "no success case has all of its required tasks completed"
        cause = (
            f"its timeout passed at position {run.expired_position}"
            if run.expired_position
            else cause
        )
        undone = state.compensations.ended
        return f"failed {at}: {cause}" + (
            f", and {count(undone, 'compensation')} ran" if undone else ""
        )
    if run.status is RunStatus.CANCELLED:
        return f"was cancelled by {history.events[-1].actor} {at}"
    if run.status is RunStatus.PAUSED:
        by = f"by {history.events[run.paused_position - 1].actor}"
        cause = f"because {run.paused_by} failed, and on_error is pause" if run.paused_by else by
        return f"was paused at position {run.paused_position} {cause}"
    if state.compensations.under_way and served is not False:
        done, due = state.compensations.ended, len(state.compensable)
        return f"has failed, and is compensating: {done:,} of {due:,} are done"
    if served is False:
        return f"is {run.status}: {unserved(state)}"
    if run.status is RunStatus.PENDING:
        return "is pending: no worker has taken it up yet"
    return (
        f"is running: {state.readiness.ended_count:,} of {len(state.plan.nodes):,} tasks have ended"
    )


def _critical_path(history: History, end: datetime) -> list[PathStep]:
    """Go back from the task that ended last, each time to the dependency that released it."""
    state = history.state

    def lateness(name: str) -> tuple[float, int]:
        task = state.tasks[name]
        return task.ended_position or float("inf"), task.started_position

    def is_here(name: str) -> bool:
        return has_context(state, name) and state.tasks[name].generation is None

    names, candidates = [], [name for name in state.plan.nodes if is_here(name)]
    while candidates:
        names.append(max(candidates, key=lateness))
        candidates = list(filter(is_here, state.contexts.upstream(names[-1])))
    steps, since = [], state.run.created.timestamp
    for name in reversed(names):
        task, attempts = state.tasks[name], history.attempts[name]
        until = task.modified_on if task.ended_position else max(end, task.modified_on)
        working = sum(
            ((one.ended_at or until) - one.started_at).total_seconds() for one in attempts
        )
        waiting = max(0, (until - since).total_seconds() - working)
        if attempts or waiting:
            steps.append(PathStep(name, task.status, round(waiting, 6), round(working, 6)))
        since = until
    return steps


def _next_step(state: FoldedRun, served: bool | None) -> str | None:
    run, status = state.id[:8], state.run.status
    if status in (RunStatus.FAILED, RunStatus.CANCELLED):
        return f"wakeline retry {run}"
    if status is RunStatus.PAUSED:
        return f"wakeline resume {run}" + (" --retry" if state.run.paused_by else "")
    for signal in filter(state.task_waiting_for, state.plan.signals):
        return f"wakeline signal {run} {signal}"
    if children := state.running_children():
        return f"wakeline why {children[0][:8]}"
    return worker_command(state) if served is False and status is not RunStatus.COMPLETED else None
