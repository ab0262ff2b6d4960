"""Which idempotency keys a run's successor must not use again, because their work was undone.

A table of renewals has a count under a task's identity, and its child's table under `identity/`.
"""

from ..definitions.plan import split_task_name
from ..statuses import TaskStatus
from ..values import JsonObject
from .state import FoldedRun


def renewals_after(state: FoldedRun) -> JsonObject:
    """Return the table for a retry. Where an undoing is in doubt, the old key is safer."""
    table = dict(state.run.created.renewed or {})
    for name, task in state.tasks.items():
        if task.renewed:
            table[f"{state.contexts.identity(name)}/"] = task.renewed
        elif task.status is TaskStatus.COMPLETED and split_task_name(name)[2]:
            undone = state.contexts.identity(name)
            table[undone] = table.get(undone, 0) + 1
    return dict(sorted(table.items()))


def renewals_of_child(state: FoldedRun, name: str) -> JsonObject:
    """Return the table for the next child run of a task."""
    inherited = (state.run.created.renewed or {}).get(f"{state.contexts.identity(name)}/")
    return state.tasks[name].renewed or inherited or {}
