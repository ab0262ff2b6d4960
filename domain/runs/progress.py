"""The part of the decision that no command names: what follows when a task begins or ends."""

from collections import deque
from collections.abc import Iterable, Iterator

from ..definitions.plan import TaskNode, compensation_name
from ..failures import SUCCESS_NOT_MET, TIMEOUT, Error
from ..ids import child_run_id
from ..statuses import RunStatus, TaskStatus
from ..times import format_duration
from ..values import MISSING, fingerprint
from ..wording import listing
from . import maps
from .commands import FailTask
from .folded import COMPENSATIONS, Folded
from .joins import Verdict, judge
from .success import conclude
from .task import Task


def every_task(state: Folded) -> Iterator[Task]:
    """Yield all tasks, elements and compensations, in an order that only the events decide."""
    return (task for node in state.plan.order for task in state.members(node))


def advance(state: Folded, candidates: Iterable[TaskNode]) -> None:
    """Decide on these tasks and on all that their ends uncover, then end the run if it is over."""
    queue = deque(candidates)
    while queue and state.run.status is RunStatus.RUNNING:
        node = queue.popleft()
        task = state.tasks[node.name]
        if task.status is TaskStatus.PENDING:
            _judge(state, node, task)
        elif task.ended_position:
            continue
        if node.element and task.status is TaskStatus.RUNNING:
            for element in maps.releases(state, node, task):
                _offer(state, node.element, element)
        if task.ended_position and not _pauses(state, task):
            queue.extend(node.dependants)
    if state.run.status is RunStatus.RUNNING and state.all_ended():
        _end(state)


def follow(state: Folded, task: Task) -> None:
    """Go on from a task that a command has just moved."""
    node = state.plan.nodes[task.id]
    if not task.ended_position:
        advance(state, [node] if node.element else ())
    elif node.owner:
        advance(state, [node.owner])
    elif not _pauses(state, task):
        advance(state, node.dependants)


def fail(state: Folded, task: Task, report: FailTask) -> None:
    """End an attempt badly, and go on."""
    task.fail(state, report, state.plan.nodes[task.id].retry, seed=f"{state.run.id} {task.id}")
    offer_if_due(state, task)
    follow(state, task)


def requeue_all(state: Folded) -> None:
    """Take back from the workers all that a pause has stopped."""
    for task in every_task(state):
        if task.status is TaskStatus.ENQUEUED:
            task.requeue(state, "paused")


def offer_if_due(state: Folded, task: Task) -> None:
    """Let a task that is ready go on, unless a retry's time, a limit or a pause holds it."""
    is_free = task.status is TaskStatus.READY and state.run.status is RunStatus.RUNNING
    if is_free and (task.due is None or task.due <= state.now) and not task.is_blocked(state.run):
        _offer(state, state.plan.nodes[task.id], task)


def enqueue(state: Folded, node: TaskNode, task: Task) -> None:
    """Enqueue a task. One that needs no worker goes straight on."""
    task.enqueue(state)
    if node.has_body:
        return
    definition = node.definition
    if node.element:
        task.start(state)
    elif definition.workflow is not None:
        child = child_run_id(state.run.id, task.id, task.attempts + 1)
        task.start(state, child=child, lasts=node.timeout)
    elif definition.wait_for is not None:
        task.start(state, lasts=node.timeout)
        hear(state, task, definition.wait_for)
    else:
        task.start(state, lasts=definition.sleep)
        if not definition.sleep:
            task.complete(state, None)


def hear(state: Folded, task: Task, signal: str) -> None:
    """Complete a waiting task with the oldest signal of its name, if one is kept."""
    if state.run.inbox.get(signal):
        task.complete(state, state.run.deliver(state, signal, task.id))


def _judge(state: Folded, node: TaskNode, task: Task) -> None:
    tally = state.dependency_counts(node.name)
    verdict = judge(node, tally, state.facts)
    if verdict is Verdict.WAIT:
        return
    needs, after = node.definition.needs, None
    if tally.ended < len(needs):
        after = [name for name in needs if state.tasks[name].ended_position]
    if verdict is Verdict.RUN:
        task.make_ready(state, after)
        _offer(state, node, task)
    else:
        task.skip(state, verdict.value, after)


def _offer(state: Folded, node: TaskNode, task: Task) -> None:
    if not (limit := node.limit):
        enqueue(state, node, task)
    elif limit.per is None:
        task.block(state, limit.name)
    else:
        value = state.facts(task.id).value(limit.per)
        task.block(state, f"{limit.name}:{fingerprint(None if value is MISSING else value)}")


def _pauses(state: Folded, task: Task) -> bool:
    stops = task.status is TaskStatus.FAILED and state.plan.definition.on_error == "pause"
    if stops and state.run.pause(state, task=task.id):
        requeue_all(state)
    return stops


def _end(state: Folded) -> None:
    ending = conclude(state.plan, lambda name: state.tasks[name].status)
    if ending.completed and not state.run.expired_position:
        state.run.complete(state, ending.case)
        return
    undone, due = state.map_progress(COMPENSATIONS), state.compensable
    if undone.under_way:
        return
    if undone.ended < len(due):
        task = state.tasks[compensation_name(due[undone.ended])]
        task.make_ready(state, None)
        task.enqueue(state)
        return
    failed_task = None if state.run.expired_position else ending.failed_task
    error = Error(SUCCESS_NOT_MET, "no success case has all of its required tasks completed")
    if state.run.expired_position:
        limit = format_duration(state.plan.definition.timeout or 0)
        error = Error(TIMEOUT, f"the run took longer than its timeout of {limit}")
    elif failed_task and (cause := state.tasks[failed_task].error):
        error = Error(cause.code, cause.message)
    if left := [name for name in due if state.tasks[compensation_name(name)].error]:
        error = Error(
            error.code, f"{error.message} (the compensation of {listing(left)} failed too)"
        )
    state.run.fail(state, error, failed_task)
