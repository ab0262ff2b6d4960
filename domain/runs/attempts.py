"""The part of the decision that ends an attempt without a result, and says what follows."""

from ..definitions.retry import next_wait
from ..failures import PROCESS_CRASHED, WORKER_CRASHED, WORKER_STOPPED, Error, is_built_in
from ..statuses import TaskStatus
from . import scheduling
from .commands import FailTask
from .state import FoldedRun
from .task import FUNCTION_ENDED, Task, skip_unfinished

_FUNCTION_LEFT = Error(
    WORKER_CRASHED, "the attempt of its function ended while it ran, so the body may have run."
)


def fail_with(state: FoldedRun, task: Task, error: Error, classes: tuple[str, ...] = ()) -> None:
    """Do what `fail` does, with an error that the decision has made."""
    failure = FailTask(
        task=task.id, started_position=task.started_position, error=error, classes=classes
    )
    fail(state, task, failure)


def fail(state: FoldedRun, task: Task, failure: FailTask) -> None:
    """End the running attempt, and the task too unless its policies allow another."""
    wait = next_wait(
        state.nodes[task.id].retry,
        task.counted_attempts,
        failure.error.code,
        failure.classes,
        seed=f"{state.id} {task.id}",
    )
    if _is_interruption(failure) and state.has_interruptions_left(task.id):
        task.interrupt(failure, state.has_progressed(task.id))
    elif wait is None or task.setbacks.cancel_position:
        task.fail(failure)
    else:
        task.retry(failure, wait)
    end_steps_of(state, task, failure if _is_interruption(failure) else None)
    scheduling.release_if_due(state, task)
    scheduling.advance_from(state, task)


def end_steps_of(state: FoldedRun, function: Task, interruption: FailTask | None = None) -> None:
    """End what cannot outlive a durable function's attempt, which is over.

    Those are the attempts in its process or, if the function has ended for good, all its steps.
    """
    journal = state.steps.journals.get(function.id)
    if journal is None:
        return
    if function.has_ended:
        skip_unfinished(journal.unfinished_in_order(), FUNCTION_ENDED)
        return
    for step in journal.unfinished_in_order():
        if step.status is TaskStatus.RUNNING and state.nodes[step.id].is_inline:
            classes = interruption.classes if interruption else (WORKER_STOPPED,)
            fail_with(state, step, _FUNCTION_LEFT, classes)


def _is_interruption(failure: FailTask) -> bool:
    """Return whether the worker ended first. The crash of a task's own process is its own fault."""
    return is_built_in(failure.error, WORKER_CRASHED) and PROCESS_CRASHED not in failure.classes
