"""Why a run has its status, and where its time went."""

from dataclasses import dataclass
from datetime import datetime

from ...domain.folded import COMPENSATIONS
from ...domain.statuses import RunStatus, TaskStatus
from ...domain.times import format_duration
from ...domain.wording import count, listing
from ..fold import Fold
from ..state import Record, status_of
from .detail import has_context
from .history import History
from .why_task import sentence, unserved, worker_command

_LONGEST_PATH, _MOST_NOTES = 12, 5


@dataclass(frozen=True, slots=True)
class PathStep(Record):
    """A task on the critical path, with the seconds from the end of the one before to its own."""

    task: str
    status: TaskStatus
    waiting: float
    working: float


@dataclass(frozen=True, slots=True)
class WhyRun(Record):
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
    fold = history.fold
    status, causes = status_of(fold), _causes(fold)
    notes = [sentence(fold, name, served) for name in causes[:_MOST_NOTES]]
    path = _critical_path(history, fold.run.ended_at or now or fold.time or datetime.min)
    waiting = round(sum(step.waiting for step in path), 6)
    working = round(sum(step.working for step in path), 6)
    reason = f"Run {fold.id} {_reason(history, causes, served)}."
    return WhyRun(
        fold.id, status, reason, causes, notes, path, waiting, working, _next_step(fold, served)
    )


def _causes(fold: Fold) -> list[str]:
    """Return the tasks that have failed, or in a run that is going on, those that hold it up."""
    going = (TaskStatus.RUNNING, TaskStatus.ENQUEUED, TaskStatus.READY)
    wanted = going if fold.run.status is RunStatus.RUNNING else (TaskStatus.FAILED,)
    tasks = [one for node in fold.plan.nodes.values() for one in fold.members(node)]
    names = [task.id for status in wanted for task in tasks if task.status is status]
    return sorted(names, key=lambda name: name not in (fold.run.culprit, fold.run.paused_by))


def _reason(history: History, causes: list[str], served: bool | None) -> str:
    fold = history.fold
    run, at = fold.run, f"at position {fold.position}"
    if run.status is RunStatus.COMPLETED:
        cause = f"{listing(causes, 4)} failed, but may" if causes else "no task failed"
        return f"completed {at}: " + (
            f'it met the success case "{run.case}"' if run.case else cause
        )
    if run.status is RunStatus.FAILED:
        cause = f"{run.culprit} failed"
        if fold.plan.definition.success.cases:
            cause = "no success case has all of its required tasks completed"
        cause = f"its timeout passed at position {run.expired}" if run.expired else cause
        undone = fold.spread(COMPENSATIONS).ended
        return f"failed {at}: {cause}" + (
            f", and {count(undone, 'compensation')} ran" if undone else ""
        )
    if run.status is RunStatus.CANCELLED:
        return f"was cancelled by {history.events[-1].actor} {at}"
    if run.status is RunStatus.PAUSED:
        by = f"by {history.events[run.paused - 1].actor}"
        cause = f"because {run.paused_by} failed, and on_error is pause" if run.paused_by else by
        return f"was paused at position {run.paused} {cause}"
    if fold.spread(COMPENSATIONS).under_way and served is not False:
        done, due = fold.spread(COMPENSATIONS).ended, len(fold.compensable)
        return f"has failed, and is compensating: {done:,} of {due:,} are done"
    if served is False:
        return f"is {run.status}: {unserved(fold)}"
    if run.status is RunStatus.PENDING:
        return "is pending: no worker has taken it up yet"
    return f"is running: {fold.readiness.ended:,} of {len(fold.plan.nodes):,} tasks have ended"


def _critical_path(history: History, end: datetime) -> list[PathStep]:
    """Go back from the task that ended last, each time to the dependency that released it."""
    fold = history.fold

    def lateness(name: str) -> tuple[float, int]:
        task = fold.tasks[name]
        return task.ended or float("inf"), task.started

    def is_here(name: str) -> bool:
        return has_context(fold, name) and fold.tasks[name].generation is None

    names, candidates = [], [name for name in fold.plan.nodes if is_here(name)]
    while candidates:
        names.append(max(candidates, key=lateness))
        candidates = list(filter(is_here, fold.contexts.upstream(names[-1])))
    steps, since = [], fold.run.created.timestamp
    for name in reversed(names):
        task, attempts = fold.tasks[name], history.attempts[name]
        until = task.modified_on if task.ended else max(end, task.modified_on)
        working = sum(
            ((one.ended_at or until) - one.started_at).total_seconds() for one in attempts
        )
        waiting = max(0, (until - since).total_seconds() - working)
        if attempts or waiting:
            steps.append(PathStep(name, task.status, round(waiting, 6), round(working, 6)))
        since = until
    return steps


def _next_step(fold: Fold, served: bool | None) -> str | None:
    run, status = fold.id[:8], fold.run.status
    if status in (RunStatus.FAILED, RunStatus.CANCELLED):
        return f"wakeline retry {run}"
    if status is RunStatus.PAUSED:
        return f"wakeline resume {run}" + (" --retry" if fold.run.paused_by else "")
    for signal in filter(fold.waiter, fold.plan.signals):
        return f"wakeline signal {run} {signal}"
    if children := fold.running_children():
        return f"wakeline why {children[0][:8]}"
    return worker_command(fold) if served is False and status is not RunStatus.COMPLETED else None
