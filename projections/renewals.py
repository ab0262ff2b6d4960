"""Which idempotency keys a run's successor must not use again, because their work was undone.

A table of renewals has a count under a task's identity, and its child's table under `identity/`.
"""

from ..domain.plan import parts_of
from ..domain.statuses import TaskStatus
from ..domain.values import JsonObject
from .fold import Fold


def renewals_after(fold: Fold) -> JsonObject:
    """Return the table for a retry. Where an undoing is in doubt, the old key is safer."""
    table = dict(fold.run.created.renewed or {})
    for name, task in fold.tasks.items():
        if task.renewed:
            table[f"{fold.contexts.identity(name)}/"] = task.renewed
        elif task.status is TaskStatus.COMPLETED and parts_of(name)[2]:
            undone = fold.contexts.identity(name)
            table[undone] = table.get(undone, 0) + 1
    return dict(sorted(table.items()))


def renewals_of_child(fold: Fold, name: str) -> JsonObject:
    """Return the table for the next child run of a task."""
    inherited = (fold.run.created.renewed or {}).get(f"{fold.contexts.identity(name)}/")
    return fold.tasks[name].renewed or inherited or {}
