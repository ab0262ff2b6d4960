"""The part of the decision for `cancel_losers`: which dependencies nobody waits for any more."""

from ..definitions.graph import TaskNode
from ..statuses import TaskStatus
from .state import FoldedRun
from .task import LOST_RACE, skip_unfinished


def skip_losers(state: FoldedRun, join: TaskNode) -> None:
    """Skip the unfinished dependencies of a task that is ready, unless another task needs them."""
    candidates = [state.nodes[name] for name in join.definition.needs]
    # Skipping one loser can free another that only it needed.
    while losers := [node for node in candidates if _is_loser(state, node)]:
        for node in losers:
            _skip(state, node)


def _is_loser(state: FoldedRun, node: TaskNode) -> bool:
    if state.tasks[node.name].has_ended or _decides_the_run(state, node.name):
        return False
    return all(_has_let_go(state, dependant) for dependant in node.dependants)


def _decides_the_run(state: FoldedRun, name: str) -> bool:
    workflow = state.plan.definition
    return name == workflow.output or any(name in case.required for case in workflow.success.cases)


def _has_let_go(state: FoldedRun, dependant: TaskNode) -> bool:
    """Return whether a task has no use for its unfinished dependencies."""
    status = state.tasks[dependant.name].status
    if status is TaskStatus.SKIPPED:
        return True
    return dependant.definition.cancel_losers and status is not TaskStatus.PENDING


def _skip(state: FoldedRun, node: TaskNode) -> None:
    task = state.tasks[node.name]
    after = state.ended_dependencies(node) if task.status is TaskStatus.PENDING else None
    task.skip(LOST_RACE, after)
    parts = state.with_steps(state.elements(node)) if node.element else state.steps.of(task.id)
    skip_unfinished(parts, LOST_RACE)
