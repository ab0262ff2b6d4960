"""Which tasks need a new idempotency key, because a compensation has undone their work.

A retry reuses the idempotency keys of its original run, so that outside services can drop repeated
work. Work that was undone must really be repeated, though, so its key must change.

A renewal table has two kinds of entry:

- `identity` maps to the number of times that the task was compensated. The key derives from it.
- `identity/` maps to the renewal table of the task's child run.
"""

from ..definitions.task_names import split_task_name
from ..statuses import TaskStatus
from ..values import JsonObject
from .state import FoldedRun


def renewals_after(state: FoldedRun) -> JsonObject:
    """Return the renewal table for a retry of this run.

    Only a compensation that completed renews a key. After one that failed, the work may still be
    in effect, and the old key keeps it from being done twice.
    """
    table = dict(state.run.created.renewed or {})
    for name, task in state.tasks.items():
        _, _, is_compensation = split_task_name(name)
        if task.renewed:
            table[_child_table_key(state, name)] = task.renewed
        elif is_compensation and task.status is TaskStatus.COMPLETED:
            identity = state.contexts.identity(name)
            table[identity] = table.get(identity, 0) + 1
    # The table is stored in an event, so its order must not depend on that of `state.tasks`.
    return dict(sorted(table.items()))


def renewals_of_child(state: FoldedRun, name: str) -> JsonObject:
    """Return the renewal table for the next child run of a task."""
    from_earlier_attempt = state.tasks[name].renewed
    if from_earlier_attempt:
        return from_earlier_attempt
    inherited = state.run.created.renewed or {}
    return inherited.get(_child_table_key(state, name)) or {}


def unsuccessful_children(state: FoldedRun) -> dict[str, str]:
    """Return the latest child run of each task that did not complete, by its key in the table."""
    return {
        _child_table_key(state, name): task.child
        for name, task in state.tasks.items()
        if task.child and task.status is not TaskStatus.COMPLETED
    }


def _child_table_key(state: FoldedRun, name: str) -> str:
    return f"{state.contexts.identity(name)}/"
