"""The public `Workflow` class."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Generic, Literal, ParamSpec, TypedDict, TypeVar, Unpack, overload

from pydantic import BaseModel

from ...application.code.facades import unwrap
from ...domain.definitions.retry import RetryPolicy
from ...domain.definitions.rules import Rule
from ...domain.definitions.validation import field_problems
from ...domain.definitions.workflow import WorkflowDefinition
from ...domain.times import DurationLike
from ..bodies.signatures import name_of
from ..graphs.graph import Graph
from .rules import TaskRef
from .spec import WHOLE_WORKFLOW, Location, WorkflowSpec

P = ParamSpec("P")
R_co = TypeVar("R_co", covariant=True)
_F = TypeVar("_F", bound=Callable[..., Any])


class TaskOptions(TypedDict, total=False):
    """The keys of a task in a workflow file. `with` is a Python keyword, so here it is `with_`."""

    description: str
    run: str | Sequence[str]
    workflow: "WorkflowLike | str | os.PathLike[str]"
    http: str | Mapping[str, Any]
    sleep: DurationLike
    sleep_until: datetime | str
    wait_for: str | Mapping[str, Any]
    invokes: Graph | str
    with_: Mapping[str, Any]
    needs: TaskRef | Sequence[TaskRef]
    join: Literal["all", "any"] | Mapping[str, int]
    allow_failed_deps: bool
    when: Rule | str
    args_from: Mapping[str, TaskRef]
    results_from: TaskRef | Sequence[TaskRef]
    retry: RetryPolicy | int | Mapping[str, Any]
    timeout: DurationLike
    for_each: str
    max_parallel: int
    limit: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    queue: str
    compensate: Callable[..., Any] | str | Mapping[str, Any]
    on_success: Callable[..., Any] | str
    on_failure: Callable[..., Any] | str
    interruptions: int
    isolate: Literal["process"]
    failures: Literal["wait", "stop", "keep"]
    cancel_losers: bool
    logs: Literal["all", "default", "none"]
    durable: bool


class WorkflowLike:
    """The base of `Workflow` and `Job`: what a client can start, and a worker can serve."""

    __wakeline__: WorkflowSpec

    @property
    def name(self) -> str:
        """Return the name by which it is registered and started."""
        return self.__wakeline__.name


class TypedWorkflow(WorkflowLike, Generic[P, R_co]):
    """The base of `Job`. It tells type checkers what a start takes, and what the run gives."""


class Workflow(WorkflowLike):
    """A named graph of tasks. The arguments are the keys of a workflow file.

    Each task is validated when it is added, and the graph as a whole when it is first used.
    """

    def __init__(
        self,
        name: str,
        *,
        description: str | None = None,
        on_error: Literal["fail", "pause"] = "fail",
        default_rule: Literal["success", "always"] = "success",
        defaults: Mapping[str, Any] | None = None,
        success: Mapping[str, Any] | None = None,
        output: str | None = None,
        timeout: DurationLike | None = None,
        input: type[BaseModel] | Mapping[str, Any] | None = None,
        version: int | str | None = None,
        pinned: bool = False,
        compensate_on: Sequence[Literal["failure", "cancel"]] = ("failure",),
        retention: Mapping[str, DurationLike] | None = None,
        priority: int = 0,
        concurrency: int | Mapping[str, Any] | None = None,
        debounce: DurationLike | Mapping[str, Any] | None = None,
        schedule: str | None = None,
        timezone: str | None = None,
        on: str | Sequence[str] = (),
    ) -> None:
        data: dict[str, Any] = {
            "name": name,
            "description": description,
            "on_error": on_error,
            "default_rule": default_rule,
            "defaults": defaults,
            "success": success,
            "output": output,
            "timeout": timeout,
            "input": input,
            "version": version,
            "pinned": pinned,
            "compensate_on": compensate_on,
            "retention": retention,
            "priority": priority,
            "concurrency": concurrency,
            "debounce": debounce,
            "schedule": schedule,
            "timezone": timezone,
            "on": on,
        }
        self.__wakeline__ = new_spec(data, caller_location())

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    @overload
    def task(self, function: _F, /) -> _F: ...

    @overload
    def task(
        self, name: str | None = None, **options: Unpack[TaskOptions]
    ) -> Callable[[_F], _F]: ...

    def task(self, name: Any = None, **options: Any) -> Any:
        """Decorate a function to add it as a task, by default under the function's name."""

        def decorate(function: _F) -> _F:
            task_name = name
            if name is None or callable(name):
                task_name = getattr(function, "__name__", "") or name_of(function)
            self.add(task_name, function, **options)
            return function

        if callable(name):  # The decorator was used without parentheses.
            return decorate(name)
        return decorate

    def add(
        self,
        name: str,
        function: Callable[..., Any] | WorkflowLike | str | None = None,
        **options: Unpack[TaskOptions],
    ) -> None:
        """Add a task. A task with nothing to execute only joins its dependencies."""
        fields: dict[str, Any] = {"call": function, **options}
        if isinstance(function, WorkflowLike):  # A job brings its own options for a task.
            fields = {**unwrap(function).task_options, **fields}
        if "with_" in fields:
            fields["with"] = fields.pop("with_")
        if isinstance(fields.get("workflow"), WorkflowLike):
            fields["workflow"] = unwrap(fields["workflow"])
        if isinstance(fields.get("invokes"), Graph):
            fields["invokes"] = unwrap(fields["invokes"])
        self.__wakeline__.add_task(name, fields, caller_location())


def wrap_workflow(spec: WorkflowSpec) -> Workflow:
    """Return a `Workflow` for an existing spec. This is the inverse of `unwrap`."""
    workflow = Workflow.__new__(Workflow)
    workflow.__wakeline__ = spec
    return workflow


def new_spec(keys: Mapping[str, Any], location: Location) -> WorkflowSpec:
    """Return a workflow that has no task yet, or raise `DefinitionError`."""
    data = {**keys, "tasks": {}}
    problems = field_problems(WorkflowDefinition, data, ())
    if problems:
        raise location.error(problems)
    return WorkflowSpec(data, _folder_of(location), locations={WHOLE_WORKFLOW: location})


def caller_location() -> Location:
    """Return the line that called into wakeline."""
    frame = inspect.currentframe()
    assert frame
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("wakeline."):
        frame = frame.f_back
    return Location(frame.f_code.co_filename, frame.f_lineno)


def _folder_of(location: Location) -> Path:
    if os.path.isfile(location.file):
        return Path(location.file).absolute().parent
    return Path.cwd()  # The code was typed into a REPL or a notebook.
