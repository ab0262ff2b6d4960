"""The changes to derived data that are stored atomically with a stream's new events.

They cover the queues, leases, timers, outbox and index. All of them follow from the stream's
state, which is why `rebuild` can make them again.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

from ..domain.aggregate import Aggregate
from ..domain.reactors.reactor import REMOVED
from ..domain.reactors.state import FoldedReactor
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import Task
from ..domain.snapshots import SnapshotStream
from ..domain.statuses import RUN_ENDED, RunStatus, TaskStatus
from ..domain.stream import Attributes, StreamState
from .run_state import RunSummary, summary_of

# Looking a member up in an enum is slow enough to show in every commit.
_ENQUEUED = TaskStatus.ENQUEUED
_RUNNING = TaskStatus.RUNNING
_SKIPPED = TaskStatus.SKIPPED


class OutboxMessage(NamedTuple):
    """Something to do for a run, later or in another stream. It is stored as a list, in order.

    A message holds no data. Its handler works out what to do from the runs as they stand, so it
    may be delivered late, twice or out of order.

    | kind | What its delivery does |
    |---|---|
    | `wake` | fires the timer of `task`, or of the run if `task` is empty |
    | `child` | starts, pauses, resumes or cancels an attempt's child run, to match its parent |
    | `parent` | reports a child's end to its parent |
    | `watch` | does both of those periodically, in case one partition loses data in a fail-over |
    | `claim` | tells `limit` where a blocked task stands |
    | `admit` | gives a blocked task the place that `limit` has granted |
    | `refill` | fires the timer of `limit` itself |
    """

    kind: Literal["wake", "child", "parent", "watch", "claim", "admit", "refill"]
    run: str
    task: str = ""
    attempt: int = 0
    """The attempt's number or, for a limit, the position of the `task.blocked` event."""
    position: int = 0
    """Tells the message from an earlier one that is still being delivered. 0 after a rebuild."""
    limit: str = ""


class ReactorRow(NamedTuple):
    """A reactor's row in the index. It is stored as a list, in order."""

    snapshot: int
    """The position of the latest snapshot."""
    accumulators: list[str]
    """Empty if the reactor has been removed."""


class Parking(NamedTuple):
    """What a queue entry waits for, after a worker has left it to others. It is stored as a list.

    Workers that serve `definition` may always take it. While none is live, so may any other that
    has the code for one of `tasks`, unless the definition is `pinned`.
    """

    definition: str
    pinned: bool
    tasks: tuple[str, ...] = ()
    """Empty if it is not known which tasks a worker would lack."""
    worker: str = ""
    """A worker for this one run, to which it is left for as long as that is live."""


@dataclass(slots=True)
class ProjectionUpdates:
    """The changes to derived data that go with one commit. An empty field changes nothing."""

    summary: RunSummary | None = None
    previous_status: RunStatus | None = None
    offers: dict[str, bool] = field(default_factory=dict)
    """For each of these queues, whether the run must now have an entry in it."""
    parked: dict[str, Parking] = field(default_factory=dict)
    """For each of these queues, what the run's entry is now to wait for."""
    unparked: set[str] = field(default_factory=set)
    """The queues in which the run has new tasks, which any worker may have the code for."""
    holders: dict[str, bool] = field(default_factory=dict)
    """For each of these workers, whether it now runs any task of the run."""
    timers: dict[OutboxMessage, datetime | None] = field(default_factory=dict)
    """When each of these timers is due. None deletes it."""
    outbox: list[OutboxMessage] = field(default_factory=list)
    watches: dict[OutboxMessage, bool] = field(default_factory=dict)
    """For each of these periodic messages, whether it is to be kept."""
    checkpoints: dict[str, str] = field(default_factory=dict)
    """The text of the latest checkpoint of each of these tasks."""
    begins_work: bool = False
    """Whether the commit is to be refused while its workflow is paused."""
    interrupts: bool = False
    """Whether a body is running whose result is no longer wanted."""
    listing: ReactorRow | None = None
    snapshot: int = 0
    """The position of the latest snapshot of the items, the sources or the packages."""


def updates_since(
    state: FoldedRun, previous: Mapping[Aggregate, Attributes], previous_queues: Set[str]
) -> ProjectionUpdates:
    """Return the updates for a run whose aggregates and queues with work were as given."""
    updates = ProjectionUpdates()
    queues = state.queues_with_work()
    if queues != previous_queues:
        updates.offers = {queue: queue in queues for queue in queues ^ previous_queues}
    former_holders: set[str] = set()
    for aggregate, old in previous.items():
        if type(aggregate) is Task:
            if old.get("status") is _RUNNING and old["worker"]:
                former_holders.add(old["worker"])
                updates.interrupts |= aggregate.status is _SKIPPED
            if aggregate.status is _ENQUEUED:
                queue = state.plan.nodes[aggregate.id].queue
                if queue in previous_queues:
                    updates.unparked.add(queue)
            _add_task_updates(updates, state, aggregate, old)
    for worker in former_holders:
        # The worker is listed as a holder already, so only its leaving needs an update.
        still_holds = updates.holders.pop(worker, False) or state.running_on(worker)
        if not still_holds:
            updates.holders[worker] = False
    if state.run in previous:
        _add_run_updates(updates, state, previous[state.run])
    return updates


def all_updates(state: StreamState) -> ProjectionUpdates:
    """Return all the derived data that a stream should have."""
    if isinstance(state, FoldedReactor):
        reactor = state.reactor
        names = [] if reactor.status == REMOVED else list(reactor.inputs.definition.accumulators)
        return ProjectionUpdates(listing=ReactorRow(reactor.snapshot_position, names))
    if isinstance(state, SnapshotStream):
        return ProjectionUpdates(snapshot=state.snapshot_position)
    assert isinstance(state, FoldedRun)
    aggregates: list[Aggregate] = [state.run, *state.tasks.values()]
    updates = updates_since(state, {aggregate: {} for aggregate in aggregates}, set())
    updates.outbox = list(dict.fromkeys(message._replace(position=0) for message in updates.outbox))
    updates.watches = {message: True for message, is_kept in updates.watches.items() if is_kept}
    return updates


def wake_message(run: str, task: str = "") -> OutboxMessage:
    """Return the message that is the timer of a task or, with no task, of the run."""
    return OutboxMessage("wake", run, task)


def _add_task_updates(
    updates: ProjectionUpdates, state: FoldedRun, task: Task, old: Attributes
) -> None:
    if task.status is _RUNNING and task.worker:
        updates.holders[task.worker] = True
    if task.due != old.get("due"):
        updates.timers[wake_message(state.id, task.id)] = state.wake_time(task.id)
    if task.blocked_position:
        updates.outbox += _claim_messages(state, task, old)
    if task.child:
        updates.watches[OutboxMessage("watch", state.id, task.id)] = task.status is _RUNNING
        updates.outbox += _child_messages(state, task, old)


def _claim_messages(state: FoldedRun, task: Task, old: Attributes) -> list[OutboxMessage]:
    """Return the messages that tell a task's limit what has become of its claims."""
    old_claim = old.get("blocked_position")
    if old_claim == task.blocked_position and task.status is _ENQUEUED:
        return []  # The limit has itself just granted this place.
    if task.has_ended and old.get("status", TaskStatus.PENDING) is TaskStatus.PENDING:
        return []  # The limit has never heard of the claim.
    claims = {old_claim or task.blocked_position, task.blocked_position}
    return [
        OutboxMessage("claim", state.id, task.id, claim, state.position, task.limit)
        for claim in claims
    ]


def _child_messages(state: FoldedRun, task: Task, old: Attributes) -> list[OutboxMessage]:
    """Return a message for the child of each attempt that has started or been cut short."""
    first = old.get("attempts", 0)
    if old.get("status") is not _RUNNING:
        first += 1
    last = task.attempts
    if task.status is TaskStatus.COMPLETED:  # That child has ended by itself.
        last -= 1
    return [
        OutboxMessage("child", state.id, task.id, attempt, state.position)
        for attempt in range(first, last + 1)
    ]


def _add_run_updates(updates: ProjectionUpdates, state: FoldedRun, old: Attributes) -> None:
    run = state.run
    if run.status is not old.get("status"):
        updates.summary = summary_of(state)
        updates.previous_status = old.get("status")
    if run.due:
        updates.timers[wake_message(state.id)] = state.wake_time("")
    if run.status in RUN_ENDED:
        if run.created.parent:
            updates.outbox.append(OutboxMessage("parent", state.id))
        return
    was_paused = run.paused_position != old.get("paused_position", 0)
    was_resumed = run.resumed_position != old.get("resumed_position", 0)
    # A cancel that compensates ends a pause, too.
    is_cancelling = run.cancelling_position != old.get("cancelling_position", 0)
    if was_paused or was_resumed or is_cancelling:
        _add_pause_updates(updates, state)


def _add_pause_updates(updates: ProjectionUpdates, state: FoldedRun) -> None:
    """Stop or restart the retry timers, and pass the pause or resume on to the children."""
    for task in state.tasks.values():
        if task.due:
            updates.timers[wake_message(state.id, task.id)] = state.wake_time(task.id)
        if task.child and task.status is _RUNNING:
            message = OutboxMessage("child", state.id, task.id, task.attempts, state.position)
            updates.outbox.append(message)
            updates.watches[OutboxMessage("watch", state.id, task.id)] = True
