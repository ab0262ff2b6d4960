"""The public `Job` class, and the workflow of one task that stands behind it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import update_wrapper
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, Literal, TypedDict, cast

from typing_extensions import TypeVar

from ...domain.definitions.retry import RetryPolicy
from ...domain.errors import Problem
from ...domain.times import DurationLike
from ...domain.wording import quote, suggestion
from ..bodies.functions import FunctionFacade
from ..bodies.signatures import name_of
from ..workflows.spec import Location, WorkflowSpec
from ..workflows.workflow import WorkflowLike, new_spec
from .starter import JobSpec, JobStarter, P, R_co

_F_co = TypeVar("_F_co", covariant=True, default=Callable[..., Any])

_INTERRUPTIONS = 3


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


class Job(WorkflowLike, FunctionFacade, JobStarter[P, R_co], Generic[P, R_co, _F_co]):
    """A function that can also be started, as a workflow of one task. `job` makes one."""

    def __init__(self, function: Any, options: Mapping[str, Any], location: Location) -> None:
        update_wrapper(cast("Any", self), function, updated=())
        self._arguments = (function, options, location)
        self.__wakeline__ = workflow = _workflow_of(self, options, location)
        job = JobSpec(workflow, function)
        workflow.derive_input = lambda: job.parameters.schema(_grouping_keys(options))
        super().__init__(job, {})

    if TYPE_CHECKING:

        @property
        def __call__(self) -> _F_co:
            """Call the plain function."""

    else:

        def __call__(self, /, *args, **kwargs):
            """Call the plain function."""
            return self.__wrapped__(*args, **kwargs)

    def __repr__(self) -> str:
        return f"Job({self.name!r})"

    def __reduce__(self) -> str | tuple[Any, ...]:
        name: str = getattr(self, "__qualname__", "")
        with suppress(AttributeError, KeyError):
            if (
                self.__module__ != "__main__"
                and attrgetter(name)(sys.modules[self.__module__]) is self
            ):
                return name  # Another process can import it.
        return Job, self._arguments


def _workflow_of(job: Any, options: Mapping[str, Any], location: Location) -> WorkflowSpec:
    known = list(JobOptions.__annotations__)
    for key in options.keys() - known:
        raise location.error(
            [Problem(f"a job has no option {quote(key)}.{suggestion(key, known)}")]
        )
    name = options.get("name") or getattr(job, "__name__", "") or name_of(job.__wrapped__)
    task = {key: value for key, value in options.items() if key in _TaskKeys.__annotations__}
    keys = {key: value for key, value in options.items() if key not in task}
    keys["timeout"] = keys.pop("run_timeout", None)
    if isinstance(task.get("limit"), Mapping):
        task["limit"] = {"name": name, **task["limit"]}

    workflow = new_spec({**keys, "name": name, "output": name}, location)
    workflow.task_options = {"interruptions": _INTERRUPTIONS, **task}
    workflow.add_task(name, {**workflow.task_options, "call": job}, location)
    return workflow


def _grouping_keys(options: Mapping[str, Any]) -> list[str]:
    """Return the parameters by whose values runs are told apart, which the store must know."""
    limits = options.get("limit")
    policies = [options.get("concurrency"), options.get("debounce")]
    policies += limits if isinstance(limits, list | tuple) else [limits]
    return [one["per"] for one in policies if isinstance(one, Mapping) and one.get("per")]
