"""What must be stored together with a run's new events, so that none is left without its effect.

All of it follows from the fold, which is why `rebuild` can make it again.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

from ..domain.decision import can_expire
from ..domain.folded import COMPENSATIONS
from ..domain.lifecycle import Lifecycle
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.task import Task
from .fold import Fold
from .state import RunSummary, summary_of
from .stream import Snapshot

_RUNNING, _SKIPPED = TaskStatus.RUNNING, TaskStatus.SKIPPED


class Errand(NamedTuple):
    """Something to be done for a run later or elsewhere. It names the job, and holds no data.

    `wake` is the timer of a task, or of the run. `child` brings the child run of an attempt into
    line with its parent, and `parent` reports a child's end. `watch` does both now and then while
    the attempt lasts, as one partition can lose in a fail-over what another has seen.

    Three have a `limit`, and a ticket for their `attempt`: `claim` tells the limit what has become
    of a blocked task, `admit` gives the task its place, and `refill` is the limit's own timer.

    `position` keeps an errand apart from an earlier one of its kind that is still being delivered.
    It is 0 in one that was made again, for which no earlier one can be under way.
    """

    kind: Literal["wake", "child", "parent", "watch", "claim", "admit", "refill"]
    run: str
    task: str = ""
    attempt: int = 0
    position: int = 0
    limit: str = ""


class Listing(NamedTuple):
    """A reactor's row: the position of its latest snapshot, and the names of its accumulators."""

    snapshot: int
    accumulators: list[str]


@dataclass(slots=True)
class Consequences:
    """The changes to derived data that go with one commit. Empty fields change nothing."""

    summary: RunSummary | None = None
    old_status: RunStatus | None = None
    offers: dict[str, bool] = field(default_factory=dict)
    """Whether the run must now have an entry in each of these queues. The usual one has no name."""
    holders: dict[str, bool] = field(default_factory=dict)
    """Whether each of these workers now runs any task of the run."""
    timers: dict[Errand, datetime | None] = field(default_factory=dict)
    outbox: list[Errand] = field(default_factory=list)
    watches: dict[Errand, bool] = field(default_factory=dict)
    """Whether each of these is now to be kept."""
    interrupts: bool = False
    """Whether a body is running whose result is no longer wanted."""
    listing: Listing | None = None


def offers_of(fold: Fold) -> set[str]:
    """Return the queues whose workers could do something for the run, given a free slot."""
    if fold.run.status is RunStatus.PENDING:
        return {""}
    return {queue for queue, tasks in fold.readiness.enqueued.items() if tasks}


def timer_of(fold: Fold, name: str) -> datetime | None:
    """Return when a task, or with no name the run, must be woken. A resume sets a retry's again."""
    if not name:
        return fold.run.due if can_expire(fold.run, fold.spread(COMPENSATIONS)) else None
    task = fold.tasks[name]
    held_back = task.status is TaskStatus.READY and fold.run.status is RunStatus.PAUSED
    return None if held_back else task.due


def consequences_of(
    fold: Fold, before: Mapping[Lifecycle, Snapshot], offered: Set[str]
) -> Consequences:
    """Compare the aggregates in `before` with how they stand now."""
    result = Consequences()
    if (offers := offers_of(fold)) != offered:
        result.offers = {queue: queue in offers for queue in offers ^ offered}
    left: set[str] = set()
    for aggregate, old in before.items():
        if type(aggregate) is Task:
            _of_task(fold, aggregate, old, result, left)
    for worker in left:  # Each held the run before, so there is news only if it no longer does.
        if not result.holders.pop(worker, False) and not fold.running_on(worker):
            result.holders[worker] = False
    if fold.run in before:
        _of_run(fold, before[fold.run], result)
    return result


def from_scratch(fold: Fold) -> Consequences:
    """Return all the derived data that a run should have."""
    aggregates: Iterable[Lifecycle] = (fold.run, *fold.tasks.values())
    result = consequences_of(fold, {aggregate: {} for aggregate in aggregates}, set())
    result.outbox = list(dict.fromkeys(errand._replace(position=0) for errand in result.outbox))
    result.watches = {errand: True for errand, is_kept in result.watches.items() if is_kept}
    return result


def _of_task(fold: Fold, task: Task, old: Snapshot, result: Consequences, left: set[str]) -> None:
    if old.get("status") is _RUNNING and old["worker"]:
        left.add(old["worker"])
        result.interrupts |= task.status is _SKIPPED
    if task.status is _RUNNING and task.worker:
        result.holders[task.worker] = True
    if task.due != old.get("due"):
        result.timers[Errand("wake", fold.id, task.id)] = timer_of(fold, task.id)
    if task.ticket:
        result.outbox += _claims(fold, task, old)
    if task.child:
        # Each attempt that began or was cut short here. A child that completed needs no word.
        first = old.get("attempts", 0) + (old.get("status") is not TaskStatus.RUNNING)
        last = task.attempts - (task.status is TaskStatus.COMPLETED)
        result.watches[Errand("watch", fold.id, task.id)] = task.status is _RUNNING
        for attempt in range(first, last + 1):
            result.outbox.append(Errand("child", fold.id, task.id, attempt, fold.position))


def _claims(fold: Fold, task: Task, old: Snapshot) -> list[Errand]:
    """Return word for a limit. It needs none of a place that it has itself just granted."""
    tickets = {old.get("ticket") or task.ticket, task.ticket}
    is_granted = old.get("ticket") == task.ticket and task.status is TaskStatus.ENQUEUED
    if is_granted or (task.ended and "status" not in old):
        return []
    return [Errand("claim", fold.id, task.id, one, fold.position, task.limit) for one in tickets]


def _of_run(fold: Fold, old: Snapshot, result: Consequences) -> None:
    run = fold.run
    if run.status is not old.get("status"):
        result.summary, result.old_status = summary_of(fold), old.get("status")
    if run.due:
        result.timers[Errand("wake", fold.id)] = timer_of(fold, "")
    if run.status in RUN_ENDED:
        if run.created.parent:
            result.outbox.append(Errand("parent", fold.id))
    elif run.paused != old.get("paused", 0) or run.resumed != old.get("resumed", 0):
        for task in fold.tasks.values():
            if task.due:
                result.timers[Errand("wake", fold.id, task.id)] = timer_of(fold, task.id)
            if task.child and task.status is TaskStatus.RUNNING:
                errand = Errand("child", fold.id, task.id, task.attempts, fold.position)
                result.outbox.append(errand)
                result.watches[Errand("watch", fold.id, task.id)] = True
