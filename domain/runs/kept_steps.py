"""Which steps of a durable function a fork or a retry keeps.

The function's journal is cut at a position, such as the end of the step that is to run again. No
step that was called before the cut can depend on what came after it, so all those may be kept.
"""

from collections.abc import Collection

from ..definitions.plan import Plan
from ..definitions.steps import StepKind
from ..definitions.task_names import split_step_name
from ..errors import InputError
from ..statuses import TaskStatus
from ..values import JsonObject
from .state import FoldedRun
from .task import DROPPED, Task


def retry_cut(origin: FoldedRun, function: str) -> int:
    """Return where a function went wrong: at the error that it let through, or else at its end."""
    failed_step = origin.tasks[function].setbacks.failed_step
    failed_at = origin.tasks[failed_step].ended_position if failed_step else 0
    return failed_at or origin.position + 1


def unfit_waits(origin: FoldedRun) -> set[str]:
    """Return the waits that completed, and yet failed their functions: the payload did not fit."""
    blamed = (origin.tasks[function].setbacks.failed_step for function in origin.steps.journals)
    return {step for step in blamed if step and origin.nodes[step].definition.wait}


def may_have_been_undone(origin: FoldedRun) -> str | None:
    """Return a function that called steps as it failed or unwound. A retry drops only those."""
    for function in origin.steps.journals:
        task = origin.tasks[function]
        cut = task.setbacks.cancel_position or retry_cut(origin, function)
        calls = (one for one in origin.steps.of(function) if one.attempts)
        if task.status is not TaskStatus.COMPLETED and any(
            step.decided_position > cut for step in calls
        ):
            return function
    return None


def kept_steps(
    origin: FoldedRun, function: str, cut: int | None, rerun: Collection[str], plan: Plan
) -> dict[str, JsonObject]:
    """Return the data of a `Task.Kept` event for each kept step, in the order of their ends."""
    if not (plan.nodes.has(function) and plan.nodes[function].is_durable):
        return {}
    cut = origin.position + 1 if cut is None else cut
    # A new run has not been cancelled, so it keeps nothing of an unwinding.
    cut = min(cut, origin.tasks[function].setbacks.cancel_position or cut)
    steps = [
        step for step in origin.steps.of(function) if _is_kept(step, cut) and step.id not in rerun
    ]
    if steps and plan.is_durable_job != origin.plan.is_durable_job:
        raise InputError(
            f'the steps of "{function}" would have other names in the new definition. '
            f'Fork from "{function}", so that they all run again.'
        )
    steps.sort(key=lambda step: step.ended_position)
    definitions: dict[tuple[str, StepKind], JsonObject] = {}
    return {step.id: _kept_step(origin, step, definitions) for step in steps}


def _is_kept(step: Task, cut: int) -> bool:
    if not step.has_ended or step.decided_position >= cut:
        return False
    if step.status is TaskStatus.COMPLETED:
        return True
    return step.ended_position < cut and step.skip_reason in (None, DROPPED)


def _kept_step(
    origin: FoldedRun, step: Task, definitions: dict[tuple[str, StepKind], JsonObject]
) -> JsonObject:
    """`definitions` has the latest that was given for each name, which need not be repeated."""
    call = step.call
    parts = split_step_name(step.id)
    assert call
    assert parts
    _, name, _ = parts
    definition = origin.steps.definition_of(step)
    is_repeated = definitions.get((name, call.kind)) == definition
    definitions[name, call.kind] = definition
    fields = {
        "kind": str(call.kind),
        "arguments": call.arguments or None,
        "definition": None if is_repeated else definition,
        "occurrence": call.occurrence or None,
        "exception": call.exception,
    }
    return {
        "status": str(step.status),
        "attempts": step.attempts,
        "generation": origin.contexts.generation(step.id),
        "result": step.result,
        "error": step.error.to_json() if step.error else None,
        "reason": step.skip_reason,
        "call": {key: value for key, value in fields.items() if value is not None},
    }
