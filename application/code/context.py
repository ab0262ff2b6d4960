"""What a task's body is handed."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from ...domain.definitions.plan import split_task_name
from ...domain.failures import Error
from ...domain.runs.context_view import ContextView
from ...domain.runs.results import Result, Results, source_result
from ...domain.runs.state import FoldedRun, Tasks
from ...domain.statuses import TaskStatus
from ...domain.values import Json, JsonObject, copy
from ..logs import logger


class Context(Mapping[str, Any]):
    """What a task sees: a read-only mapping of its context, and facts about this attempt.

    Each value that is read is a copy, so changing it changes nothing for any other task.
    """

    def __init__(self, fold: FoldedRun, task: str, attempt: int) -> None:
        self.run_id = fold.id
        self.task = task
        self.attempt = attempt
        """The number of this attempt, from 1."""
        # A body may look from another thread, so only what never changes again is kept.
        self._run, self._identity = fold.run, fold.contexts.identity(task)
        self._view: ContextView = fold.contexts.seen_by(task)
        self._tasks, self._upstream = fold.tasks, fold.contexts.upstream(task)
        self._narrowed = fold.plan.nodes[task].definition.results_from

    @cached_property
    def results(self) -> Mapping[str, Result[Any]]:
        """Map each dependency that had ended, or each in `results_from`, to its result."""
        return Results(self._tasks, self._upstream if self._narrowed is None else self._narrowed)

    @property
    def idempotency_key(self) -> str:
        """Return a key for other services that is the same in every attempt of this task."""
        return self._run.idempotency_key(self._identity, compensates=split_task_name(self.task)[2])

    @cached_property
    def log(self) -> Any:
        """Return a structlog logger that carries the run, the task and the attempt."""
        return logger(run=self.run_id, task=self.task, attempt=self.attempt)

    def __getitem__(self, key: str) -> Any:
        return copy(self._view.writes[key].value)

    def __contains__(self, key: object) -> bool:
        return key in self._view.writes

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self._view.in_order())

    def __len__(self) -> int:
        return len(self._view.writes)

    def __repr__(self) -> str:
        return f"Context({self._view.to_json()!r})"


class RemoteContext(Context):
    """A context in a package's process, made from what `carried` gives."""

    def __init__(self, fields: JsonObject) -> None:
        self.run_id, self.task, self.attempt = fields["run"], fields["task"], fields["attempt"]
        self._key, self._narrowed = fields["key"], fields["narrowed"]
        self._view, self._upstream = (
            ContextView().plus(fields["values"], 0),
            list(fields["upstream"]),
        )
        self._tasks = Tasks()
        for name, (status, result, error) in fields["upstream"].items():
            task = self._tasks[name]
            task.status, task.result = TaskStatus(status), result
            task.error = Error(**error) if error else None

    @property
    def idempotency_key(self) -> str:
        """Return the key that the host worked out."""
        return str(self._key)


def carried(context: Context, with_results: bool = True) -> JsonObject:
    """Return a context as JSON."""
    tasks = (context._tasks[name] for name in (context._upstream if with_results else ()))
    return {
        "run": context.run_id,
        "task": context.task,
        "attempt": context.attempt,
        "key": context.idempotency_key,
        "narrowed": context._narrowed,
        "values": whole(context),
        "upstream": {
            one.id: (one.status, one.result, one.error and one.error.to_json()) for one in tasks
        },
    }


def whole(context: Context) -> JsonObject:
    """Return a copy of all of a context."""
    return context._view.to_json()


def value_at(context: Context, key: str) -> Json:
    """Return the value at a key or a path, or `MISSING`. It must not be changed."""
    return context._view.find(key)[1]


def result_from(context: Context, task: str) -> Result[Any]:
    """Return what `args_from` passes for a dependency, whether or not it had ended."""
    return source_result(context._tasks, context._upstream, task)
