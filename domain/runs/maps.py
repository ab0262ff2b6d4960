"""A task with `for_each`: which of its elements begin next, and how it ends."""

from collections.abc import Iterator

from ..definitions.plan import TaskNode, element_name
from ..definitions.workflow import MAX_ELEMENTS
from ..failures import BAD_ARGUMENTS, BAD_RESULT, Error
from ..statuses import TaskStatus
from ..values import MAX_COMBINED_BYTES, MISSING, Json, encode, fingerprint
from ..wording import quote
from .commands import FailTask
from .folded import Folded
from .task import Task


def releases(state: Folded, node: TaskNode, task: Task) -> Iterator[Task]:
    """Make ready and yield each element that there is room for. After the last, end the task."""
    key, spread = node.definition.for_each or "", state.map_progress(task.id)
    items = state.facts(task.id).value(key)
    if not isinstance(items, list) or len(items) > MAX_ELEMENTS:
        _fail(state, node, task, Error(BAD_ARGUMENTS, f"for_each needs {_found(key, items)}"))
        return
    index = spread.cursor[1] if spread.cursor[0] == task.started_position else 0
    while index < len(items) and spread.under_way < node.width:
        element = state.tasks[element_name(task.id, index)]
        if element.status is TaskStatus.PENDING:
            element.make_ready(state, None)
            yield element
        elif 0 < element.ended_position < task.started_position and not _still_counts(
            element, items[index]
        ):
            element.reopen(state)
            yield element
        index += 1
    spread.cursor = (task.started_position, index)
    if not spread.under_way:
        _conclude(state, node, task, len(items))


def _still_counts(element: Task, item: Json) -> bool:
    """Tell whether an element from an earlier attempt, or from a fork, need not run again."""
    return element.status is TaskStatus.COMPLETED and element.item in (None, fingerprint(item))


def _found(key: str, items: Json) -> str:
    if isinstance(items, list):
        return f"at most {MAX_ELEMENTS:,} elements, but {quote(key)} has {len(items):,}. Split it."
    found = "is not in the context" if items is MISSING else f"is {quote(items)}"
    return f"a list, but {quote(key)} {found}."


def _conclude(state: Folded, node: TaskNode, task: Task, size: int) -> None:
    elements = [state.tasks[element_name(task.id, index)] for index in range(size)]
    if failed := [(one.id, one.error) for one in elements if one.error]:
        name, error = failed[0]
        text = f"{len(failed):,} of {size:,} elements failed. The first is {name}: {error.message}"
        _fail(state, node, task, Error(error.code, text))
    elif len(encode(results := [one.result for one in elements])) > MAX_COMBINED_BYTES:
        text = "its results are larger than 100 MiB. Return references to the data instead."
        _fail(state, node, task, Error(BAD_RESULT, text))
    else:
        task.complete(state, results)


def _fail(state: Folded, node: TaskNode, task: Task, error: Error) -> None:
    task.fail(
        state,
        FailTask(task=task.id, started_position=task.started_position, error=error),
        node.retry,
        "",
    )
