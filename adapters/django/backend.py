"""A backend for Django's own tasks API. Each task is a job, for each queue that it can go to."""

import socket
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from django.tasks import DEFAULT_TASK_BACKEND_ALIAS, DEFAULT_TASK_QUEUE_NAME, TaskContext
from django.tasks.backends.base import BaseTaskBackend
from django.tasks.base import Task, TaskResult, TaskResultStatus
from django.tasks.exceptions import InvalidTask, TaskResultDoesNotExist
from django.tasks.signals import task_enqueued, task_finished, task_started
from django.utils import timezone
from django.utils.json import normalize_json

from ...application.code.context import Context
from ...domain.errors import NotFoundError
from ...domain.ids import RUN_ID
from ..jobs.default_client import default_client
from ..jobs.job import Job
from ..workflows.spec import Location
from .results import error_of, new_result, result_of_run, update_result
from .start_up import backend_jobs

# By a job's name: its task and its queue. Nothing else leads from a stored name to code.
_tasks: dict[str, tuple[Task, str]] = {}


class Backend(BaseTaskBackend):  # type: ignore[misc]
    """Runs Django's tasks on wakeline. `OPTIONS` are those of `wakeline.job`, for each task."""

    supports_defer = True
    supports_async_task = True
    supports_get_result = True
    supports_priority = True

    def validate_task(self, task: Task) -> None:
        """Check a task. Django calls this as a task is defined, which makes it known here."""
        super().validate_task(task)
        if self._job_name(task, task.queue_name) in _tasks:
            return
        defined = getattr(sys.modules.get(task.func.__module__), task.name, None)
        if isinstance(defined, Task) and defined.backend != self.alias:
            raise InvalidTask(f"Workers know {task.name} only for its backend {defined.backend!r}.")
        if any(
            known.func is task.func and known.backend == self.alias for known, _ in _tasks.values()
        ):
            raise InvalidTask(f"No worker knows the queue {task.queue_name!r}. List it in QUEUES.")
        for queue in self.queues or [task.queue_name]:
            self._add_job(task, queue)

    def enqueue(self, task: Task, args: Sequence[Any], kwargs: Mapping[str, Any]) -> TaskResult:
        """Start a run of a task."""
        self.validate_task(task)
        job: Any = backend_jobs[self._job_name(task, task.queue_name)]
        at = task.run_after
        if at and timezone.is_naive(at):
            at = timezone.make_aware(at)
        starter = job.options(priority=int(task.priority), at=at)
        run = starter.start(normalize_json(args), normalize_json(kwargs))
        result = new_result(task, run.id, args, kwargs)
        update_result(result, enqueued_at=timezone.now())
        task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: str) -> TaskResult:
        """Return where a task's run stands."""
        # A client would take other text for a prefix, a key or a file's name.
        if not RUN_ID.fullmatch(str(result_id)):
            raise TaskResultDoesNotExist(result_id)
        try:
            run = default_client().get(result_id)
            state = run.state()
        except NotFoundError:
            raise TaskResultDoesNotExist(result_id) from None
        if state.workflow not in _tasks:
            raise TaskResultDoesNotExist(result_id)
        task, queue = _tasks[state.workflow]
        task = task.using(queue_name=queue, priority=state.priority, run_after=state.not_before)
        return result_of_run(task, state, run.task(state.workflow))

    def _job_name(self, task: Task, queue: str) -> str:
        parts = [task.module_path]
        if self.alias != DEFAULT_TASK_BACKEND_ALIAS:
            parts.append(self.alias)
        if queue != DEFAULT_TASK_QUEUE_NAME:
            parts.append(queue)
        return "-".join(parts)

    def _add_job(self, task: Task, queue: str) -> None:
        def call(ctx: Context, args: list[Any], kwargs: dict[str, Any]) -> Any:
            return _call_task(task, ctx, args, kwargs)

        name = self._job_name(task, queue)
        options = {**self.options, "name": name}
        if queue != DEFAULT_TASK_QUEUE_NAME:
            options["queue"] = queue
        code = task.func.__code__
        backend_jobs[name] = Job(call, options, Location(code.co_filename, code.co_firstlineno))
        _tasks[name] = (task, queue)


def _call_task(task: Task, ctx: Context, args: list[Any], kwargs: dict[str, Any]) -> Any:
    result = new_result(task, ctx.run_id, args, kwargs)
    now = timezone.now()
    workers = [socket.gethostname()] * ctx.attempt  # Django counts the attempts by these.
    update_result(result, status=TaskResultStatus.RUNNING, worker_ids=workers)
    update_result(result, started_at=now, last_attempted_at=now)
    task_started.send(Backend, task_result=result)
    context = [TaskContext(task_result=result)] if task.takes_context else []
    try:
        value = normalize_json(task.call(*context, *args, **kwargs))
    except Exception as error:
        result.errors.append(error_of(error))
        update_result(result, status=TaskResultStatus.FAILED, finished_at=timezone.now())
        task_finished.send(Backend, task_result=result)
        raise
    update_result(result, status=TaskResultStatus.SUCCESSFUL, finished_at=timezone.now())
    update_result(result, _return_value=value)
    task_finished.send(Backend, task_result=result)
    return value
