"""The public `Workflow` class."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict, TypeVar, Unpack, overload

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

_F = TypeVar("_F", bound=Callable[..., Any])


class TaskOptions(TypedDict, total=False):
    """The keys of a task in a workflow file. `with` is a Python keyword, so here it is `with_`."""

    description: str
    run: str | Sequence[str]
    workflow: "Workflow | str | os.PathLike[str]"
    http: str | Mapping[str, Any]
    sleep: DurationLike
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
    limit: Mapping[str, Any]
    queue: str
    compensate: Callable[..., Any] | str | Mapping[str, Any]
    on_success: Callable[..., Any] | str
    on_failure: Callable[..., Any] | str
    interruptions: int
    isolate: Literal["process"]
    failures: Literal["wait", "stop", "keep"]
    cancel_losers: bool
    logs: Literal["all", "default", "none"]


class Workflow:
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
            "tasks": {},
        }
        location = _caller_location()
        problems = field_problems(WorkflowDefinition, data, ())
        if problems:
            raise location.error(problems)
        self.__wakeline__ = WorkflowSpec(
            data, _folder_of(location), locations={WHOLE_WORKFLOW: location}
        )

    @property
    def name(self) -> str:
        """Return the name by which the workflow is registered and started."""
        return self.__wakeline__.name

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
        function: Callable[..., Any] | str | None = None,
        **options: Unpack[TaskOptions],
    ) -> None:
        """Add a task. A task with nothing to execute only joins its dependencies."""
        fields: dict[str, Any] = {"call": function, **options}
        if "with_" in fields:
            fields["with"] = fields.pop("with_")
        if isinstance(fields.get("workflow"), Workflow):
            fields["workflow"] = unwrap(fields["workflow"])
        if isinstance(fields.get("invokes"), Graph):
            fields["invokes"] = unwrap(fields["invokes"])
        self.__wakeline__.add_task(name, fields, _caller_location())


def wrap_workflow(spec: WorkflowSpec) -> Workflow:
    """Return a `Workflow` for an existing spec. This is the inverse of `unwrap`."""
    workflow = Workflow.__new__(Workflow)
    workflow.__wakeline__ = spec
    return workflow


def _caller_location() -> Location:
    """Return the line that called into this module."""
    frame = inspect.currentframe()
    assert frame
    while frame.f_back and frame.f_code.co_filename == __file__:
        frame = frame.f_back
    return Location(frame.f_code.co_filename, frame.f_lineno)


def _folder_of(location: Location) -> Path:
    if os.path.isfile(location.file):
        return Path(location.file).absolute().parent
    return Path.cwd()  # The code was typed into a REPL or a notebook.
