"""The internal object behind a job: a workflow of one task, made from a function and options."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal, TypedDict

from ...domain.definitions.retry import RetryPolicy
from ...domain.errors import InputError, Problem
from ...domain.times import DurationLike
from ...domain.values import JsonObject
from ..bodies.parameters import CallParameters
from ..bodies.signatures import name_of
from ..workflows.decorating import require_known_options, with_limit_named
from ..workflows.spec import Location, WorkflowSpec
from ..workflows.workflow import new_spec

_INTERRUPTIONS = 3
_HINTS_FOR_CELERY = {
    "bind": " Give it a first parameter ctx.",
    "max_retries": ' Use "retry", which counts the first attempt too.',
}


class _TaskKeys(TypedDict, total=False):
    retry: RetryPolicy | int | Mapping[str, Any]
    timeout: DurationLike
    interruptions: int
    limit: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    queue: str
    isolate: Literal["process"]
    logs: Literal["all", "default", "none"]
    on_success: Callable[..., Any] | str
    on_failure: Callable[..., Any] | str
    compensate: Callable[..., Any] | str | Mapping[str, Any]


class JobOptions(_TaskKeys, total=False):
    """The keys of a task and of a workflow. `timeout` bounds an attempt, `run_timeout` the run."""

    name: str
    description: str
    run_timeout: DurationLike
    on_error: Literal["fail", "pause"]
    version: int | str
    pinned: bool
    retention: Mapping[str, DurationLike]
    priority: int
    concurrency: int | Mapping[str, Any]
    debounce: DurationLike | Mapping[str, Any]
    schedule: str
    timezone: str
    on: str | Sequence[str]


class JobSpec:
    """The parameters are read on first use, when the types in their annotations all exist."""

    def __init__(self, job: Any, options: Mapping[str, Any], location: Location) -> None:
        self._function = job.__wrapped__
        self._options = options
        self._location = location
        self.workflow = _workflow_of(job, options, location)
        self.workflow.derive_input = self._input_schema
        self.workflow.find_parameters = lambda: self.parameters

    @cached_property
    def parameters(self) -> CallParameters:
        """Return the parameters, or raise `DefinitionError`."""
        with self._reporting_problems():
            return CallParameters(self.workflow.name, self._function)

    def _input_schema(self) -> JsonObject:
        parameters = self.parameters
        with self._reporting_problems():
            return parameters.schema(_grouping_keys(self._options))

    @contextmanager
    def _reporting_problems(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self._location.error([Problem(f'job "{self.workflow.name}": {error}')]) from None


def _workflow_of(job: Any, options: Mapping[str, Any], location: Location) -> WorkflowSpec:
    known = [*JobOptions.__annotations__, "durable"]
    require_known_options("job", options, known, location, _HINTS_FOR_CELERY)
    name = options.get("name") or getattr(job, "__name__", "") or name_of(job.__wrapped__)
    task_keys = [*_TaskKeys.__annotations__, "durable"]
    task = {key: value for key, value in options.items() if key in task_keys}
    keys = {key: value for key, value in options.items() if key not in task}
    keys["timeout"] = keys.pop("run_timeout", None)

    workflow = new_spec({**keys, "name": name, "output": name}, location)
    workflow.task_options = {"interruptions": _INTERRUPTIONS, **with_limit_named(task, name)}
    workflow.add_task(name, {**workflow.task_options, "call": job}, location)
    return workflow


def _grouping_keys(options: Mapping[str, Any]) -> list[str]:
    """Return the parameters by whose values runs are told apart, which the store must know."""
    limits = options.get("limit")
    policies = [options.get("concurrency"), options.get("debounce")]
    policies += limits if isinstance(limits, list | tuple) else [limits]
    return [one["per"] for one in policies if isinstance(one, Mapping) and one.get("per")]
