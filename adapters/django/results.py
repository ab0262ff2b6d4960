"""A run, as the `TaskResult` of Django's tasks API."""

import builtins
import re
import sys
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

from django.tasks.base import Task, TaskError, TaskResult, TaskResultStatus

from ...domain import errors
from ...domain.failures import Error
from ...domain.statuses import RunStatus, TaskStatus
from ...projections.run_state import RunState, failure_of_run
from ...projections.task_detail import TaskDetail


class _StoredError(TaskError):  # type: ignore[misc]
    @property
    def exception_class(self) -> type[BaseException]:
        """Return the class if its module is loaded. Django's own would import the stored path."""
        module, _, name = self.exception_class_path.rpartition(".")
        found = getattr(sys.modules.get(module), name, None)
        is_exception = isinstance(found, type) and issubclass(found, BaseException)
        return found if is_exception and found else errors.TaskError


def new_result(task: Task, run: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> TaskResult:
    """Return the result of a task that is ready to run."""
    return TaskResult(
        task=task,
        id=run,
        status=TaskResultStatus.READY,
        enqueued_at=None,
        started_at=None,
        last_attempted_at=None,
        finished_at=None,
        args=args,
        kwargs=kwargs,
        backend=task.backend,
        errors=[],
        worker_ids=[],
    )


def update_result(result: TaskResult, **fields: Any) -> None:
    """Set fields of a result. It is frozen, and Django's own backends do the same."""
    for name, value in fields.items():
        object.__setattr__(result, name, value)


def result_of_run(task: Task, state: RunState, detail: TaskDetail) -> TaskResult:
    """Return the result for a run and its one task. A cancelled run has failed."""
    result = new_result(task, state.id, state.input["args"], state.input["kwargs"])
    attempts = detail.attempts
    failures = [attempt.error for attempt in attempts if attempt.error]
    status = _status_of(state, detail)
    if status == TaskResultStatus.FAILED and not failures:
        failures = [failure_of_run(state)]
    update_result(
        result,
        status=status,
        enqueued_at=state.created_at,
        started_at=attempts[0].started_at if attempts else None,
        last_attempted_at=attempts[-1].started_at if attempts else None,
        finished_at=state.ended_at,
        errors=[_stored_error(failure) for failure in failures],
        worker_ids=[attempt.worker for attempt in attempts],
        _return_value=state.output,
    )
    return result


def error_of(error: BaseException) -> TaskError:
    """Return an exception as Django describes it."""
    path = f"{type(error).__module__}.{type(error).__qualname__}"
    return TaskError(
        exception_class_path=path, traceback="".join(traceback.format_exception(error))
    )


def _status_of(state: RunState, detail: TaskDetail) -> TaskResultStatus:
    if state.status is RunStatus.COMPLETED:
        return TaskResultStatus.SUCCESSFUL
    if state.ended_at:
        return TaskResultStatus.FAILED
    is_running = detail.status is TaskStatus.RUNNING
    return TaskResultStatus.RUNNING if is_running else TaskResultStatus.READY


def _stored_error(error: Error) -> TaskError:
    # An error's code is the bare name of its class. The traceback also gives the module.
    paths = re.findall(rf"^([\w.]+\.{re.escape(error.code)})(?::|$)", error.traceback or "", re.M)
    if paths:
        path = paths[-1]
    elif hasattr(builtins, error.code):
        path = f"builtins.{error.code}"
    else:
        path = "wakeline.TaskError"
    return _StoredError(exception_class_path=path, traceback=error.traceback or str(error))
