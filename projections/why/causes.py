"""The tasks that caused a skip or a wait: the direct causes, and the root causes behind those."""

from collections import deque
from collections.abc import Callable

from ...domain.definitions.rules import TaskEnded
from ...domain.runs.joins import Verdict
from ...domain.runs.state import FoldedRun
from ...domain.statuses import TaskStatus
from .conditions import conditions_of


def root_causes(state: FoldedRun, name: str) -> dict[str, list[str]]:
    """Return each root cause of a task's status, with the shortest path from it down to the task.

    Only a skipped, failed or pending task has root causes. If no dependency is to blame, the task
    is its own root cause.
    """
    task = state.tasks[name]
    if task.status is TaskStatus.PENDING:
        return _paths_from_roots(state, name, wait_causes)
    if task.status in (TaskStatus.SKIPPED, TaskStatus.FAILED) and not task.was_cancelled:
        return _paths_from_roots(state, name, skip_causes)
    return {}


def skip_causes(state: FoldedRun, name: str) -> list[str]:
    """Return the failed or skipped dependencies because of which a task was skipped."""
    reason = state.tasks[name].skip_reason
    if reason == Verdict.JOIN_UNMET.value:
        candidates = state.contexts.upstream(name)
    elif reason == Verdict.RULE_FALSE.value:
        candidates = _tasks_tested_by_rule(state, name)
    else:
        return []
    return [cause for cause in candidates if state.tasks[cause].status is not TaskStatus.COMPLETED]


def wait_causes(state: FoldedRun, name: str) -> list[str]:
    """Return the dependencies that a pending task is waiting for."""
    if state.tasks[name].status is not TaskStatus.PENDING:
        return []
    needs = state.nodes[name].definition.needs
    return [needed for needed in needs if not state.tasks[needed].has_ended]


def _tasks_tested_by_rule(state: FoldedRun, name: str) -> list[str]:
    """Return the tasks whose status was tested when a task's rule was evaluated."""
    when = state.nodes[name].definition.when
    if when is None:
        return []
    tested = []
    for rule, condition in zip(when.conditions(), conditions_of(state, name), strict=True):
        was_evaluated = condition.holds is not None
        if isinstance(rule, TaskEnded) and was_evaluated:
            tested.append(rule.task)
    return tested


def _paths_from_roots(
    state: FoldedRun, name: str, direct_causes: Callable[[FoldedRun, str], list[str]]
) -> dict[str, list[str]]:
    """Search breadth first through a task's causes, up to the tasks that have no cause."""
    reached_from: dict[str, str | None] = {name: None}
    queue = deque([name])
    paths = {}
    while queue:
        current = queue.popleft()
        causes = direct_causes(state, current)
        if not causes:
            paths[current] = _path_down(current, reached_from)
        for cause in causes:
            if cause not in reached_from:
                reached_from[cause] = current
                queue.append(cause)
    return paths


def _path_down(root: str, reached_from: dict[str, str | None]) -> list[str]:
    path = []
    step: str | None = root
    while step is not None:
        path.append(step)
        step = reached_from[step]
    return path
