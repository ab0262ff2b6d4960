"""The part of the decision for a task with `for_each`: which elements begin, and how it ends."""

from collections.abc import Iterator

from ..definitions.graph import TaskNode
from ..definitions.task_names import element_name
from ..definitions.workflow import MAX_ELEMENTS
from ..failures import BAD_ARGUMENTS, BAD_RESULT, Error
from ..statuses import TaskStatus
from ..values import MAX_COMBINED_BYTES, MISSING, Json, encode, fingerprint
from ..wording import quote
from .state import FoldedRun
from .task import ELEMENT_FAILED, RESULTS_TOO_LARGE, Task, skip_unfinished

_TOO_LARGE = Error(
    BAD_RESULT, "its results are larger than 100 MiB. Return references to the data instead."
)


def next_elements(state: FoldedRun, node: TaskNode, task: Task) -> Iterator[Task]:
    """Make ready and yield each element that there is room for. After the last, end the task."""
    items = state.map_items(task.id)
    if problem := _problem_with(items, node.definition.for_each or ""):
        task.fail_with(Error(BAD_ARGUMENTS, problem))
        return
    progress = state.map_progress(task.id)
    if progress.failed and node.definition.failures == "stop" and _stop(state, node, task):
        return
    index = progress.next_index if progress.attempt_position == task.started_position else 0
    while index < len(items) and progress.under_way < node.width:
        element = state.tasks[element_name(task.id, index)]
        ended_before_this_attempt = 0 < element.ended_position < task.started_position
        if element.status is TaskStatus.PENDING:
            element.make_ready()
            yield element
        elif ended_before_this_attempt and not _is_reusable(element, items[index]):
            element.reopen()
            yield element
        index += 1
    progress.attempt_position = task.started_position
    progress.next_index = index
    if not progress.under_way:
        _end(state, node, task, len(items))


def has_too_large_results(state: FoldedRun, name: str) -> bool:
    """Return whether the results so far of a task's elements are too large to combine."""
    progress = state.readiness.maps.get(name)
    return progress is not None and progress.total_result_size > MAX_COMBINED_BYTES


def stop_if_too_large(state: FoldedRun, task: Task) -> bool:
    """Fail the task if its results so far are too large to combine, and return whether they are."""
    if not (has_too_large_results(state, task.id) and state.map_progress(task.id).under_way):
        return False
    skip_unfinished(state.with_steps(state.elements(state.nodes[task.id])), RESULTS_TOO_LARGE)
    task.fail_with(_TOO_LARGE)
    return True


def _stop(state: FoldedRun, node: TaskNode, task: Task) -> bool:
    """Fail the task if an element has failed in this attempt, and return whether one has."""
    failed = (state.tasks[name] for name in state.map_progress(task.id).failed)
    in_this_attempt = [one for one in failed if one.ended_position > task.started_position]
    if not in_this_attempt:
        return False
    first = min(in_this_attempt, key=lambda element: element.ended_position)
    skip_unfinished(state.with_steps(state.elements(node)), ELEMENT_FAILED)
    assert first.error
    message = f"{first.id} failed, so the other elements were stopped: {first.error.message}"
    task.fail_with(Error(first.error.code, message))
    return True


def _is_reusable(element: Task, item: Json) -> bool:
    """Return whether an element from an earlier attempt, or from a fork, need not run again."""
    return element.status is TaskStatus.COMPLETED and element.item in (None, fingerprint(item))


def _problem_with(items: Json, key: str) -> str | None:
    if items is MISSING:
        return f"for_each needs a list, but {quote(key)} is not in the context."
    if not isinstance(items, list):
        return f"for_each needs a list, but {quote(key)} is {quote(items)}."
    if len(items) > MAX_ELEMENTS:
        return (
            f"for_each needs at most {MAX_ELEMENTS:,} elements, "
            f"but {quote(key)} has {len(items):,}. Split it."
        )
    return None


def _end(state: FoldedRun, node: TaskNode, task: Task, size: int) -> None:
    elements = [state.tasks[element_name(task.id, index)] for index in range(size)]
    errors = [(element.id, element.error) for element in elements if element.error]
    keeps_failures = node.definition.failures == "keep"
    if errors and not keeps_failures:
        name, error = errors[0]
        summary = f"{len(errors):,} of {size:,} elements failed."
        task.fail_with(Error(error.code, f"{summary} The first is {name}: {error.message}"))
        return
    results = [_outcome_of(one) if keeps_failures else one.result for one in elements]
    if len(encode(results)) > MAX_COMBINED_BYTES:
        task.fail_with(_TOO_LARGE)
        return
    task.complete(results)


def _outcome_of(element: Task) -> Json:
    error = element.error.to_json() if element.error else None
    return {"ok": error is None, "value": element.result, "error": error}
