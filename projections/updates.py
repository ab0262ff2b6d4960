"""What must be stored together with a run's new events, so that none is left without its effect.

All of it follows from the fold, which is why `rebuild` can make it again.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

from ..domain.aggregate import Lifecycle
from ..domain.runs.decision import can_expire
from ..domain.runs.folded import COMPENSATIONS
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import Task
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.stream import Snapshot
from .run_state import RunSummary, summary_of

_RUNNING, _SKIPPED = TaskStatus.RUNNING, TaskStatus.SKIPPED


class OutboxMessage(NamedTuple):
    """Something to be done for a run later or elsewhere. It names the job, and holds no data.

    `wake` is the timer of a task, or of the run. `child` brings the child run of an attempt into
    line with its parent, and `parent` reports a child's end. `watch` does both now and then while
    the attempt lasts, as one partition can lose in a fail-over what another has seen.

    Three have a `limit`, and a ticket for their `attempt`: `claim` tells the limit what has become
    of a blocked task, `as_json` gives the task its place, and `refill` is the limit's own timer.

    `position` keeps an errand apart from an earlier one of its kind that is still being delivered.
    It is 0 in one that was made again, for which no earlier one can be under way.
    """

    kind: Literal["wake", "child", "parent", "watch", "claim", "admit", "refill"]
    run: str
    task: str = ""
    attempt: int = 0
    position: int = 0
    limit: str = ""


class ReactorRow(NamedTuple):
    """A reactor's row: the position of its latest snapshot, and the names of its accumulators."""

    snapshot: int
    accumulators: list[str]


@dataclass(slots=True)
class ProjectionUpdates:
    """The changes to derived data that go with one commit. Empty fields change nothing."""

    summary: RunSummary | None = None
    previous_status: RunStatus | None = None
    offers: dict[str, bool] = field(default_factory=dict)
    """Whether the run must now have an entry in each of these queues. The usual one has no name."""
    holders: dict[str, bool] = field(default_factory=dict)
    """Whether each of these workers now runs any task of the run."""
    timers: dict[OutboxMessage, datetime | None] = field(default_factory=dict)
    outbox: list[OutboxMessage] = field(default_factory=list)
    watches: dict[OutboxMessage, bool] = field(default_factory=dict)
    """Whether each of these is now to be kept."""
    interrupts: bool = False
    """Whether a body is running whose result is no longer wanted."""
    listing: ReactorRow | None = None


def queues_with_work(state: FoldedRun) -> set[str]:
    """Return the queues whose workers could do something for the run, given a free slot."""
    if state.run.status is RunStatus.PENDING:
        return {""}
    return {queue for queue, tasks in state.readiness.enqueued.items() if tasks}


def wake_time(state: FoldedRun, name: str) -> datetime | None:
    """Return when a task, or with no name the run, must be woken. A resume sets a retry's again."""
    if not name:
        return state.run.due if can_expire(state.run, state.map_progress(COMPENSATIONS)) else None
    task = state.tasks[name]
    held_back = task.status is TaskStatus.READY and state.run.status is RunStatus.PAUSED
    return None if held_back else task.due


def updates_since(
    state: FoldedRun, before: Mapping[Lifecycle, Snapshot], offered: Set[str]
) -> ProjectionUpdates:
    """Compare the aggregates in `before` with how they stand now."""
    result = ProjectionUpdates()
    if (offers := queues_with_work(state)) != offered:
        result.offers = {queue: queue in offers for queue in offers ^ offered}
    left: set[str] = set()
    for aggregate, old in before.items():
        if type(aggregate) is Task:
            _of_task(state, aggregate, old, result, left)
    for worker in left:  # Each held the run before, so there is news only if it no longer does.
        if not result.holders.pop(worker, False) and not state.running_on(worker):
            result.holders[worker] = False
    if state.run in before:
        _of_run(state, before[state.run], result)
    return result


def all_updates(state: FoldedRun) -> ProjectionUpdates:
    """Return all the derived data that a run should have."""
    aggregates: Iterable[Lifecycle] = (state.run, *state.tasks.values())
    result = updates_since(state, {aggregate: {} for aggregate in aggregates}, set())
    result.outbox = list(dict.fromkeys(message._replace(position=0) for message in result.outbox))
    result.watches = {message: True for message, is_kept in result.watches.items() if is_kept}
    return result


def _of_task(
    state: FoldedRun, task: Task, old: Snapshot, result: ProjectionUpdates, left: set[str]
) -> None:
    if old.get("status") is _RUNNING and old["worker"]:
        left.add(old["worker"])
        result.interrupts |= task.status is _SKIPPED
    if task.status is _RUNNING and task.worker:
        result.holders[task.worker] = True
    if task.due != old.get("due"):
        result.timers[OutboxMessage("wake", state.id, task.id)] = wake_time(state, task.id)
    if task.blocked_position:
        result.outbox += _claims(state, task, old)
    if task.child:
        # Each attempt that began or was cut short here. A child that completed needs no word.
        first = old.get("attempts", 0) + (old.get("status") is not TaskStatus.RUNNING)
        last = task.attempts - (task.status is TaskStatus.COMPLETED)
        result.watches[OutboxMessage("watch", state.id, task.id)] = task.status is _RUNNING
        for attempt in range(first, last + 1):
            result.outbox.append(OutboxMessage("child", state.id, task.id, attempt, state.position))


def _claims(state: FoldedRun, task: Task, old: Snapshot) -> list[OutboxMessage]:
    """Return word for a limit. It needs none of a place that it has itself just granted."""
    tickets = {old.get("blocked_position") or task.blocked_position, task.blocked_position}
    is_granted = (
        old.get("blocked_position") == task.blocked_position and task.status is TaskStatus.ENQUEUED
    )
    if is_granted or (task.ended_position and "status" not in old):
        return []
    return [
        OutboxMessage("claim", state.id, task.id, one, state.position, task.limit)
        for one in tickets
    ]


def _of_run(state: FoldedRun, old: Snapshot, result: ProjectionUpdates) -> None:
    run = state.run
    if run.status is not old.get("status"):
        result.summary, result.previous_status = summary_of(state), old.get("status")
    if run.due:
        result.timers[OutboxMessage("wake", state.id)] = wake_time(state, "")
    if run.status in RUN_ENDED:
        if run.created.parent:
            result.outbox.append(OutboxMessage("parent", state.id))
    elif run.paused_position != old.get("paused_position", 0) or run.resumed_position != old.get(
        "resumed_position", 0
    ):
        for task in state.tasks.values():
            if task.due:
                result.timers[OutboxMessage("wake", state.id, task.id)] = wake_time(state, task.id)
            if task.child and task.status is TaskStatus.RUNNING:
                message = OutboxMessage("child", state.id, task.id, task.attempts, state.position)
                result.outbox.append(message)
                result.watches[OutboxMessage("watch", state.id, task.id)] = True
