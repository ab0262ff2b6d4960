"""The internal object behind `Context`: everything that one task can read."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from ...domain.definitions.task_names import split_task_name
from ...domain.failures import Error
from ...domain.runs.context_view import ContextView
from ...domain.runs.results import Result, Results, copy_result, pending_result, result_of
from ...domain.runs.state import FoldedRun
from ...domain.runs.task import Task
from ...domain.values import Json, JsonObject
from .control import AttemptControl


class TaskInputs(ABC):
    """A task's context values, its dependencies' results and its idempotency key."""

    __slots__ = (
        "control",
        "defaults",
        "headers",
        "last_checkpoint",
        "results_from",
        "upstream",
        "view",
        "workflow",
    )

    view: ContextView
    """The context values. They are shared with other tasks, and must not be changed."""
    upstream: Sequence[str]
    """The dependencies that had ended when the task became ready."""
    results_from: Sequence[str] | None
    """The task's `results_from` option."""
    last_checkpoint: Json
    workflow: str
    headers: Mapping[str, str]
    defaults: JsonObject
    """Those of the input's schema."""
    control: AttemptControl | None
    """None outside an attempt, as in a callback."""

    @abstractmethod
    def idempotency_key(self) -> str:
        """Return the key that is the same in every attempt of the task."""

    @abstractmethod
    def shared_result(self, dependency: str) -> Result[Any]:
        """Return a dependency's result. Its value is not a copy, and must not be changed."""

    def results(self) -> Mapping[str, Result[Any]]:
        """Return what a body sees as `Context.results`."""
        names = self.upstream if self.results_from is None else self.results_from
        return Results(names, self.shared_result)

    def argument_from(self, dependency: str) -> Result[Any]:
        """Return what `args_from` passes for a dependency, whether or not it had ended."""
        if dependency not in self.upstream:
            return pending_result(dependency)
        return copy_result(self.shared_result(dependency))

    def to_json(self, with_results: bool) -> JsonObject:
        """Return the data for a `RemoteInputs`. Leave the results out if nothing reads them."""
        results = {}
        if with_results:
            results = {name: self.shared_result(name) for name in self.upstream}
        return {
            "idempotency_key": self.idempotency_key(),
            "values": self.view.to_json(),
            "last_checkpoint": self.last_checkpoint,
            "workflow": self.workflow,
            "headers": self.headers,
            "defaults": self.defaults,
            "results_from": self.results_from,
            "results": {name: result_to_json(result) for name, result in results.items()},
        }


class LocalInputs(TaskInputs):
    """The inputs of a task, read from the state of its run."""

    __slots__ = ("_identity", "_run", "_task", "_tasks")

    def __init__(self, state: FoldedRun, task: str) -> None:
        # A body may read its inputs from another thread while the run goes on. So whatever needs
        # the run's caches is computed here, and later reads touch only data that is final.
        contexts = state.contexts
        self._identity = contexts.identity(task)
        self.view = contexts.seen_by(task)
        self.upstream = contexts.upstream(task)
        self.results_from = state.nodes[task].definition.results_from
        self.last_checkpoint = state.tasks[task].setbacks.checkpoint
        self.workflow = state.plan.name
        self.headers = state.run.created.headers or {}
        self.defaults = state.plan.input_defaults
        self._task = task
        self._run = state.run
        self._tasks = state.tasks

    def idempotency_key(self) -> str:
        """Derive the key from the run and the task."""
        _, _, compensates = split_task_name(self._task)
        return self._run.idempotency_key(self._identity, compensates=compensates)

    def own_task(self) -> Task:
        """Return the task as it stands. Only the worker's thread may read it."""
        return self._tasks[self._task]

    def shared_result(self, dependency: str) -> Result[Any]:
        """Read a dependency's result from the run."""
        return result_of(self._tasks[dependency])


class RemoteInputs(TaskInputs):
    """The inputs of a task in a child process, made from `TaskInputs.to_json`."""

    __slots__ = ("_idempotency_key", "_results")

    def __init__(self, data: JsonObject) -> None:
        self._idempotency_key: str = data["idempotency_key"]
        self._results = {name: result_from_json(item) for name, item in data["results"].items()}
        self.view = ContextView().plus(data["values"], 0)
        self.upstream = list(self._results)
        self.results_from = data["results_from"]
        self.last_checkpoint = data["last_checkpoint"]
        self.workflow = data["workflow"]
        self.headers = data["headers"]
        self.defaults = data["defaults"]

    def idempotency_key(self) -> str:
        """Return the key that the worker derived."""
        return self._idempotency_key

    def shared_result(self, dependency: str) -> Result[Any]:
        """Return the result that the worker sent."""
        return self._results[dependency]


def result_to_json(result: Result[Any]) -> JsonObject:
    """Encode a result for a child process."""
    error = result.error.to_json() if result.error else None
    return {"value": result.value, "error": error}


def result_from_json(data: JsonObject) -> Result[Any]:
    """Decode what `result_to_json` returned."""
    error = Error(**data["error"]) if data["error"] else None
    return Result(data["value"], error)
