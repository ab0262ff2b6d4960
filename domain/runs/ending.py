"""The part of the decision that ends a run: its success policy, and its compensations."""

from typing import NamedTuple

from ..definitions.task_names import compensation_name
from ..failures import SUCCESS_NOT_MET, TIMEOUT, Error
from ..statuses import TaskStatus
from ..times import format_duration
from ..wording import listing
from .state import FoldedRun


class _Outcome(NamedTuple):
    """What the workflow's success policy makes of the tasks' statuses."""

    is_success: bool
    case: str | None = None
    failed_task: str | None = None


def end_run(state: FoldedRun) -> None:
    """End a run whose tasks have all ended. One that does not complete is first compensated."""
    run = state.run
    if run.cancelling_position:
        if "cancel" not in state.plan.definition.compensate_on or _compensate(state):
            run.cancel()
        return
    outcome = _apply_success_policy(state)
    if outcome.is_success and not run.expired_position:
        run.complete(outcome.case)
    elif "failure" not in state.plan.definition.compensate_on or _compensate(state):
        failed_task = None if run.expired_position else outcome.failed_task
        run.fail(_run_error(state, failed_task), failed_task)


def _compensate(state: FoldedRun) -> bool:
    """Enqueue the next compensation unless one is under way. Return whether all have ended."""
    if state.compensations.under_way:
        return False
    if state.compensations.ended == len(state.compensable):
        return True
    next_task = state.compensable[state.compensations.ended]
    compensation = state.tasks[compensation_name(next_task)]
    compensation.make_ready()
    compensation.enqueue()
    return False


def _apply_success_policy(state: FoldedRun) -> _Outcome:
    """Return the outcome. Of several failed tasks, it names the first that was declared."""
    policy = state.plan.definition.success
    tasks = state.tasks
    for number, case in enumerate(policy.cases, 1):
        if all(tasks[name].status is TaskStatus.COMPLETED for name in case.required):
            return _Outcome(is_success=True, case=case.name or f"case {number}")
    failed = [name for name in state.plan.nodes if tasks[name].status is TaskStatus.FAILED]
    if policy.cases:
        required = {name for case in policy.cases for name in case.required}
        blamed = next((name for name in failed if name in required), None)
        return _Outcome(is_success=False, failed_task=blamed)
    optional = set(policy.optional)
    blamed = next((name for name in failed if name not in optional), None)
    return _Outcome(is_success=blamed is None, failed_task=blamed)


def _run_error(state: FoldedRun, failed_task: str | None) -> Error:
    task_error = state.tasks[failed_task].error if failed_task else None
    if state.run.expired_position:
        timeout = format_duration(state.plan.definition.timeout or 0)
        code = TIMEOUT
        message = f"the run took longer than its timeout of {timeout}"
    elif task_error:
        code = task_error.code
        message = task_error.message
    else:
        code = SUCCESS_NOT_MET
        message = "no success case has all of its required tasks completed"
    not_undone = [name for name in state.compensable if state.tasks[compensation_name(name)].error]
    if not_undone:
        message += f" (the compensation of {listing(not_undone)} failed too)"
    return Error(code, message)
