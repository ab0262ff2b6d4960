"""The part of the decision that moves tasks along: ready, blocked, enqueued, started."""

from collections import deque
from collections.abc import Iterable

from ..definitions.graph import TaskNode
from ..definitions.limits import Limit
from ..definitions.steps import StepKind
from ..errors import InputError
from ..failures import BAD_ARGUMENTS, Error
from ..statuses import RunStatus, TaskStatus
from ..values import MISSING, fingerprint
from . import maps, step_events, waits
from .ending import end_run
from .joins import Verdict, judge
from .losers import skip_losers
from .state import FoldedRun
from .task import Task

# Looking a member up in an enum is slow enough to show in every decision.
_RUN_RUNNING = RunStatus.RUNNING
_TASK_PENDING = TaskStatus.PENDING


def advance(state: FoldedRun, candidates: Iterable[TaskNode]) -> None:
    """Decide on these tasks, and on the dependants of any that end. Then end the run if it can."""
    queue = deque(candidates)
    while queue and state.run.status is _RUN_RUNNING:
        node = queue.popleft()
        task = state.tasks[node.name]
        if task.status is _TASK_PENDING:
            _decide_on_pending(state, node, task)
        elif task.has_ended:
            continue
        if node.element and task.status is TaskStatus.RUNNING:
            for element in maps.next_elements(state, node, task):
                _release(state, node.element, element)
        if task.has_ended and not _pause_on_failure(state, task):
            queue.extend(node.dependants)
    if state.run.status is _RUN_RUNNING and state.all_ended() and not state.is_unwinding():
        end_run(state)


def advance_from(state: FoldedRun, task: Task) -> None:
    """Decide on whatever may follow from a change to one task."""
    node = state.nodes[task.id]
    if task.call:
        if task.has_ended:
            wake(state, state.function_of(task))
    elif not task.has_ended:
        # A task with `for_each` that has just started must now release its elements.
        advance(state, [node] if node.element else ())
    elif node.owner:
        advance(state, [node.owner])
    elif not _pause_on_failure(state, task):
        advance(state, node.dependants)


def requeue_all(state: FoldedRun) -> None:
    """Take every enqueued task off the queue, because the run has been paused."""
    for task in state.all_tasks():
        if task.status is TaskStatus.ENQUEUED:
            task.requeue()


def release_if_due(state: FoldedRun, task: Task) -> None:
    """Let a ready task go on, unless a pause, its retry's time or its limit holds it back."""
    if task.status is not TaskStatus.READY or state.run.status is not RunStatus.RUNNING:
        return
    is_due = task.due is None or task.due <= state.now
    if is_due and not task.is_blocked(state.run):
        _release(state, state.nodes[task.id], task)


def enqueue(state: FoldedRun, node: TaskNode, task: Task) -> None:
    """Enqueue a task. A kind of task that needs no worker is started at once."""
    task.enqueue()
    if not node.has_body:
        _start_without_worker(state, node, task)
    if node.is_inline or (task.call and task.has_ended):
        wake(state, state.function_of(task))


def wake(state: FoldedRun, function: Task) -> None:
    """Let a durable function run again, if it is suspended."""
    if state.is_suspended(function):
        function.trigger_event(step_events.Woken)
        release_if_due(state, function)


def admit(state: FoldedRun, node: TaskNode, task: Task) -> None:
    """Ask the next of a task's limits for a place or, once all have granted one, enqueue it."""
    granted = len(task.claims)
    if granted < len(node.limits):
        task.block(_limit_name(state, task, node.limits[granted]), keeps_places=True)
    else:
        enqueue(state, node, task)


def take_signal(state: FoldedRun, task: Task, signal: str) -> None:
    """Complete a waiting task with the oldest signal of that name, if the inbox has one."""
    if state.run.inbox.get(signal):
        task.complete(state.run.deliver_signal(signal, task.id))


def _decide_on_pending(state: FoldedRun, node: TaskNode, task: Task) -> None:
    counts = state.dependency_counts(node.name)
    verdict = judge(node, counts, state.facts)
    if verdict is Verdict.WAIT:
        return
    ended_dependencies = state.ended_dependencies(node)
    if verdict is Verdict.RUN:
        task.make_ready(ended_dependencies)
        if ended_dependencies is not None and node.definition.cancel_losers:
            skip_losers(state, node)
        _release(state, node, task)
    else:
        task.skip(verdict.value, ended_dependencies)


def _release(state: FoldedRun, node: TaskNode, task: Task) -> None:
    """Enqueue a ready task or, if it has limits, ask the first of them for a place."""
    if node.limits:
        task.block(_limit_name(state, task, node.limits[0]))
    else:
        enqueue(state, node, task)


def _limit_name(state: FoldedRun, task: Task, limit: Limit) -> str:
    if limit.per is None:
        return limit.name
    value = state.facts(task.id).value(limit.per)
    return f"{limit.name}:{fingerprint(None if value is MISSING else value)}"


def _start_without_worker(state: FoldedRun, node: TaskNode, task: Task) -> None:
    definition = node.definition
    if node.element or (task.call and task.call.kind is StepKind.START):
        task.start()
    elif definition.workflow is not None:
        child = state.run.child_id(task.id, task.attempts + 1)
        task.start(child=child, timer=node.timeout)
    elif definition.signal is not None:
        task.start(timer=node.timeout)
        take_signal(state, task, definition.signal)
    elif definition.only_waits:
        _start_wait(state, node, task)
    else:
        task.start()
        task.complete(None)


def _start_wait(state: FoldedRun, node: TaskNode, task: Task) -> None:
    """Start a sleep or a wait for an event. It fails if the context lacks what it needs."""
    sleeps = node.definition.sleeps
    try:
        if sleeps:
            timer: float | None = waits.sleep_seconds(state, task.id)
        else:
            waits.event_wait(state, task.id)
            timer = node.timeout
    except InputError as error:
        task.start()
        task.fail_with(Error(BAD_ARGUMENTS, f"it cannot wait: {str(error).removesuffix('.')}."))
        return
    task.start(timer=timer)
    if sleeps and not timer:
        task.complete(None)


def _pause_on_failure(state: FoldedRun, task: Task) -> bool:
    """Pause the run if the task has failed and `on_error` says so. Return whether it does."""
    if state.plan.definition.on_error != "pause" or task.status is not TaskStatus.FAILED:
        return False
    if state.run.cancelling_position:  # A durable function has failed while it unwound.
        return False
    if state.run.pause(task=task.id):
        requeue_all(state)
    return True
