"""The part of the decision that no command names: what follows when a task begins or ends."""

from collections import deque
from collections.abc import Iterable, Iterator

from . import maps
from .commands import FailTask
from .failures import SUCCESS_NOT_MET, TIMEOUT, Error
from .folded import COMPENSATIONS, Folded
from .ids import child_run_id
from .joins import Verdict, judge
from .plan import Node, compensation_of
from .rules import MISSING
from .statuses import RunStatus, TaskStatus
from .success import conclude
from .task import Task
from .times import format_duration
from .values import fingerprint
from .wording import listing


def every_task(fold: Folded) -> Iterator[Task]:
    """Yield all tasks, elements and compensations, in an order that only the events decide."""
    return (task for node in fold.plan.order for task in fold.members(node))


def advance(fold: Folded, candidates: Iterable[Node]) -> None:
    """Decide on these tasks and on all that their ends uncover, then end the run if it is over."""
    queue = deque(candidates)
    while queue and fold.run.status is RunStatus.RUNNING:
        node = queue.popleft()
        task = fold.tasks[node.name]
        if task.status is TaskStatus.PENDING:
            _judge(fold, node, task)
        elif task.ended:
            continue
        if node.element and task.status is TaskStatus.RUNNING:
            for element in maps.releases(fold, node, task):
                _offer(fold, node.element, element)
        if task.ended and not _pauses(fold, task):
            queue.extend(node.dependants)
    if fold.run.status is RunStatus.RUNNING and fold.all_ended():
        _end(fold)


def follow(fold: Folded, task: Task) -> None:
    """Go on from a task that a command has just moved."""
    node = fold.plan.nodes[task.id]
    if not task.ended:
        advance(fold, [node] if node.element else ())
    elif node.owner:
        advance(fold, [node.owner])
    elif not _pauses(fold, task):
        advance(fold, node.dependants)


def fail(fold: Folded, task: Task, report: FailTask) -> None:
    """End an attempt badly, and go on."""
    task.fail(fold, report, fold.plan.nodes[task.id].retry, seed=f"{fold.run.id} {task.id}")
    offer_if_due(fold, task)
    follow(fold, task)


def requeue_all(fold: Folded) -> None:
    """Take back from the workers all that a pause has stopped."""
    for task in every_task(fold):
        if task.status is TaskStatus.ENQUEUED:
            task.requeue(fold, "paused")


def offer_if_due(fold: Folded, task: Task) -> None:
    """Let a task that is ready go on, unless a retry's time, a limit or a pause holds it."""
    is_free = task.status is TaskStatus.READY and fold.run.status is RunStatus.RUNNING
    if is_free and (task.due is None or task.due <= fold.now) and not task.is_blocked(fold.run):
        _offer(fold, fold.plan.nodes[task.id], task)


def enqueue(fold: Folded, node: Node, task: Task) -> None:
    """Enqueue a task. One that needs no worker goes straight on."""
    task.enqueue(fold)
    if node.has_body:
        return
    definition = node.definition
    if node.element:
        task.start(fold)
    elif definition.workflow is not None:
        child = child_run_id(fold.run.id, task.id, task.attempts + 1)
        task.start(fold, child=child, lasts=node.timeout)
    elif definition.wait_for is not None:
        task.start(fold, lasts=node.timeout)
        hear(fold, task, definition.wait_for)
    else:
        task.start(fold, lasts=definition.sleep)
        if not definition.sleep:
            task.complete(fold, None)


def hear(fold: Folded, task: Task, signal: str) -> None:
    """Complete a waiting task with the oldest signal of its name, if one is kept."""
    if fold.run.inbox.get(signal):
        task.complete(fold, fold.run.deliver(fold, signal, task.id))


def _judge(fold: Folded, node: Node, task: Task) -> None:
    tally = fold.tally(node.name)
    verdict = judge(node, tally, fold.facts)
    if verdict is Verdict.WAIT:
        return
    needs, after = node.definition.needs, None
    if tally.ended < len(needs):
        after = [name for name in needs if fold.tasks[name].ended]
    if verdict is Verdict.RUN:
        task.make_ready(fold, after)
        _offer(fold, node, task)
    else:
        task.skip(fold, verdict.value, after)


def _offer(fold: Folded, node: Node, task: Task) -> None:
    if not (limit := node.limit):
        enqueue(fold, node, task)
    elif limit.per is None:
        task.block(fold, limit.name)
    else:
        value = fold.facts(task.id).value(limit.per)
        task.block(fold, f"{limit.name}:{fingerprint(None if value is MISSING else value)}")


def _pauses(fold: Folded, task: Task) -> bool:
    stops = task.status is TaskStatus.FAILED and fold.plan.definition.on_error == "pause"
    if stops and fold.run.pause(fold, task=task.id):
        requeue_all(fold)
    return stops


def _end(fold: Folded) -> None:
    ending = conclude(fold.plan, lambda name: fold.tasks[name].status)
    if ending.completed and not fold.run.expired:
        fold.run.complete(fold, ending.case)
        return
    undone, due = fold.spread(COMPENSATIONS), fold.compensable
    if undone.under_way:
        return
    if undone.ended < len(due):
        task = fold.tasks[compensation_of(due[undone.ended])]
        task.make_ready(fold, None)
        task.enqueue(fold)
        return
    culprit = None if fold.run.expired else ending.culprit
    error = Error(SUCCESS_NOT_MET, "no success case has all of its required tasks completed")
    if fold.run.expired:
        limit = format_duration(fold.plan.definition.timeout or 0)
        error = Error(TIMEOUT, f"the run took longer than its timeout of {limit}")
    elif culprit and (cause := fold.tasks[culprit].error):
        error = Error(cause.code, cause.message)
    if left := [name for name in due if fold.tasks[compensation_of(name)].error]:
        error = Error(
            error.code, f"{error.message} (the compensation of {listing(left)} failed too)"
        )
    fold.run.fail(fold, error, culprit)
