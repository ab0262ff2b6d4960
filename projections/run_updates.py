"""What a run's new events change in the queues, leases, timers, outbox and index."""

from collections.abc import Mapping, Set

from ..domain.aggregate import Aggregate
from ..domain.definitions.steps import StepKind
from ..domain.published.state import topic_stream
from ..domain.runs.holds import debounce_group
from ..domain.runs.state import FoldedRun
from ..domain.runs.task import DROPPED, Task
from ..domain.runs.waits import event_wait
from ..domain.statuses import RUN_ENDED, TaskStatus
from ..domain.stream import Attributes
from .run_state import summary_of
from .updates import OutboxMessage, ProjectionUpdates, wake_message

# Looking a member up in an enum is slow enough to show in every commit.
_ENQUEUED = TaskStatus.ENQUEUED
_RUNNING = TaskStatus.RUNNING
_SKIPPED = TaskStatus.SKIPPED


def updates_since(
    state: FoldedRun, previous: Mapping[Aggregate, Attributes], previous_queues: Set[str]
) -> ProjectionUpdates:
    """Return the updates for a run whose aggregates and queues with work were as given."""
    updates = ProjectionUpdates(priority=state.run.priority)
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
                node = state.nodes[aggregate.id]
                if node.queue in previous_queues and not node.is_inline:
                    updates.unparked.add(node.queue)
            _add_task_updates(updates, state, aggregate, old)
    for worker in former_holders:
        # The worker is listed as a holder already, so only its leaving needs an update.
        still_holds = updates.holders.pop(worker, False) or state.running_on(worker)
        if not still_holds:
            updates.holders[worker] = False
    if state.run in previous:
        _add_run_updates(updates, state, previous[state.run])
    return updates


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
    if task.call:
        _add_step_updates(updates, state, task, old)
    if state.plan.awaits_events:
        _add_wait_updates(updates, state, task, old)


def _add_step_updates(
    updates: ProjectionUpdates, state: FoldedRun, step: Task, old: Attributes
) -> None:
    """Start a step's run, and tell a function's worker what it has not recorded itself."""
    assert step.call
    old_status = old.get("status", TaskStatus.PENDING)
    if step.call.kind is StepKind.START and step.status is _RUNNING:
        updates.outbox.append(OutboxMessage("start", state.id, step.id, position=state.position))
    if old_status is TaskStatus.PENDING or step.skip_reason == DROPPED:
        return
    if state.nodes[step.id].is_inline:
        has_failed_to_start = step.has_ended and old_status is TaskStatus.READY
        is_news = has_failed_to_start or (step.status is _ENQUEUED and old_status is not _ENQUEUED)
    else:
        is_news = step.has_ended
    updates.interrupts |= is_news and state.function_of(step).id in state.readiness.on_workers


def _claim_messages(state: FoldedRun, task: Task, old: Attributes) -> list[OutboxMessage]:
    """Return the messages that tell a task's limits what has become of its claims."""
    old_claims = old.get("claims", ())
    if old_claims == task.claims and task.status is _ENQUEUED:
        return []  # The last limit has itself just granted its place.
    if task.has_ended and old.get("status", TaskStatus.PENDING) is TaskStatus.PENDING:
        return []  # No limit has heard of the claims.
    return [
        OutboxMessage("claim", state.id, task.id, position, state.position, limit)
        for limit, position in dict.fromkeys((*old_claims, *task.claims))
    ]


def _add_wait_updates(
    updates: ProjectionUpdates, state: FoldedRun, task: Task, old: Attributes
) -> None:
    """Tell an event's stream of a wait that has begun or ended."""
    node = state.nodes[task.id]
    if node.element or not node.definition.event:
        return
    waits = {}
    if old.get("status") is _RUNNING:
        waits[old["started_position"]] = False
    if task.status is _RUNNING:
        waits[task.started_position] = True
    for started_position, is_waiting in waits.items():
        message = listen_message(state, task.id, started_position)
        updates.outbox.append(message._replace(position=state.position))
        updates.watches[message] = is_waiting


def listen_message(state: FoldedRun, task: str, started_position: int) -> OutboxMessage:
    """Return the periodic message of one attempt of a task that waits for an event."""
    wait = event_wait(state, task)
    subject = f"{topic_stream(wait.event)} {wait.digest}"
    return OutboxMessage("listen", state.id, task, started_position, subject=subject)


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
    if run.due or run.not_before or old.get("not_before"):
        updates.timers[wake_message(state.id)] = state.wake_time("")
    if run.group or run.created.debounces:
        _add_group_updates(updates, state, old)
    if run.created.restart and updates.summary and not run.restarting:
        updates.restart_chain = (run.first_id, run.status not in RUN_ENDED)
    if run.status in RUN_ENDED:
        if run.created.parent and not run.restarting:
            updates.outbox.append(OutboxMessage("parent", state.id))
        return
    was_paused = run.paused_position != old.get("paused_position", 0)
    was_resumed = run.resumed_position != old.get("resumed_position", 0)
    # A cancel that compensates ends a pause, too.
    is_cancelling = run.cancelling_position != old.get("cancelling_position", 0)
    if was_paused or was_resumed or is_cancelling:
        _add_pause_updates(updates, state)
    if is_cancelling and state.plan.is_durable and state.readiness.on_workers:
        updates.interrupts = True


def _add_group_updates(updates: ProjectionUpdates, state: FoldedRun, old: Attributes) -> None:
    """Tell the groups of a run's `debounce` and `concurrency` where it stands, if that is news."""
    run = state.run
    is_rebuild = not old
    has_ended = run.status in RUN_ENDED
    if is_rebuild and has_ended:
        return
    # A new run has entered its debounce group already, since that is what chose its id.
    debounce_has_ended = run.created.debounces and old.get("not_before") and not run.not_before
    if debounce_has_ended or (is_rebuild and run.is_debouncing):
        group = debounce_group(state.first_plan, run.created.input) or ""
        updates.outbox.append(OutboxMessage("join", run.id, position=state.position, subject=group))
    was_resumed = run.resumed_position != old.get("resumed_position")
    if run.group and (run.group != old.get("group") or has_ended or was_resumed):
        message = OutboxMessage("join", run.id, subject=run.group)
        updates.outbox.append(message._replace(position=state.position))
        updates.watches[message] = not has_ended


def _add_pause_updates(updates: ProjectionUpdates, state: FoldedRun) -> None:
    """Stop or restart the retry timers, and tell the children, limits and events of the change."""
    for task in state.tasks.values():
        if task.due:
            updates.timers[wake_message(state.id, task.id)] = state.wake_time(task.id)
        if task.child and task.status is _RUNNING:
            message = OutboxMessage("child", state.id, task.id, task.attempts, state.position)
            updates.outbox.append(message)
            updates.watches[OutboxMessage("watch", state.id, task.id)] = True
        if len(task.claims) > 1 and task.status is TaskStatus.READY:
            updates.outbox += _claim_messages(state, task, {})  # A pause frees its earlier places.
        if task.status is _RUNNING and state.plan.awaits_events:
            _add_wait_updates(updates, state, task, {})  # An import has left its wait out.
