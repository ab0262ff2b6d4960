"""How a run ends, once all its tasks have."""

from collections.abc import Callable
from typing import NamedTuple

from ..definitions.plan import Plan
from ..statuses import TaskStatus


class Ending(NamedTuple):
    """Whether the run completed; by which success case, or for which task's failure not."""

    completed: bool
    case: str | None = None
    failed_task: str | None = None


def conclude(plan: Plan, status: Callable[[str], TaskStatus]) -> Ending:
    """Apply the workflow's success policy. The culprit is the first one declared."""
    policy = plan.definition.success
    for number, case in enumerate(policy.cases, 1):
        if all(status(name) is TaskStatus.COMPLETED for name in case.required):
            return Ending(completed=True, case=case.name or f"case {number}")
    failed = [name for name in plan.nodes if status(name) is TaskStatus.FAILED]
    if policy.cases:
        required = {name for case in policy.cases for name in case.required}
        return Ending(False, failed_task=next((name for name in failed if name in required), None))
    optional = set(policy.optional)
    failed_task = next((name for name in failed if name not in optional), None)
    return Ending(completed=failed_task is None, failed_task=failed_task)
