"""Workflows written in Python."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self, TypedDict, TypeVar, Unpack, overload

from pydantic import BaseModel

from ...domain.definitions.retry import RetryPolicy
from ...domain.definitions.rules import Rule
from ...domain.definitions.validation import field_problems
from ...domain.definitions.workflow import TaskDefinition, WorkflowDefinition
from ...domain.errors import DefinitionError, Problem
from ...domain.times import DurationLike
from ...domain.wording import quote
from ..graphs.graph import Graph
from .blueprint import Blueprint
from .rules import TaskRef, with_names

_F = TypeVar("_F", bound=Callable[..., Any])


class TaskOptions(TypedDict, total=False):
    """The keys of a task in a file. `with` is a word of Python's, so here it is `with_`."""

    description: str
    run: str | Sequence[str]
    workflow: "Workflow | str | os.PathLike[str]"
    http: str | Mapping[str, Any]
    sleep: DurationLike
    wait_for: str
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


class Workflow:
    """A named graph of tasks. The arguments are the keys of a workflow file.

    Each part is checked as it is given, and the graph as a whole when it is first used.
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
            "tasks": {},
        }
        where = _caller()
        folder = Path(where[0]).absolute().parent if os.path.isfile(where[0]) else Path.cwd()
        self._blueprint = Blueprint(data, folder, lines={"": where})
        self._names: dict[Any, list[str]] = {}
        _refuse(field_problems(WorkflowDefinition, data, ()), where)

    @classmethod
    def _of(cls, blueprint: Blueprint) -> Self:
        workflow = cls.__new__(cls)
        workflow._blueprint, workflow._names = blueprint, {}
        return workflow

    @property
    def name(self) -> str:
        """Return the name by which it is registered and started."""
        return str(self._blueprint.data["name"])

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    @overload
    def task(self, function: _F, /) -> _F: ...

    @overload
    def task(
        self, name: str | None = None, **options: Unpack[TaskOptions]
    ) -> Callable[[_F], _F]: ...

    def task(self, name: Any = None, **options: Any) -> Any:
        """Decorate a function to add it as a task, by default under its own name."""

        def decorate(function: _F) -> _F:
            own = getattr(function, "__name__", "")
            self.add(own if name is None or callable(name) else name, function, **options)
            return function

        return decorate(name) if callable(name) else decorate

    def add(
        self,
        name: str,
        function: Callable[..., Any] | str | None = None,
        **options: Unpack[TaskOptions],
    ) -> None:
        """Add a task. With no function and no other thing to do, it is a point to join at."""
        blueprint, where = self._blueprint, _caller()
        if name in blueprint.data["tasks"]:
            _refuse(
                [Problem(f"there is already a task {quote(name)}. Give this one a name.")], where
            )
        fields: dict[str, Any] = {"call": function, **options}
        if "with_" in fields:
            fields["with"] = fields.pop("with_")
        self._name_tasks(fields, where)
        functions = {}
        for key in ("call", "on_success", "on_failure"):
            if callable(fields.get(key)):
                functions[name, key], fields[key] = fields[key], _reference(fields[key])
        undo = fields.get("compensate")
        undo = {"call": undo} if callable(undo) else undo
        if isinstance(undo, Mapping) and callable(undo.get("call")):
            functions[name, "compensate"] = undo["call"]
            fields["compensate"] = {**undo, "call": _reference(undo["call"])}
        child = fields.get("workflow")
        if isinstance(child, Workflow | os.PathLike):
            fields["workflow"] = child.name if isinstance(child, Workflow) else os.fspath(child)
        if isinstance(graph := fields.get("invokes"), Graph):
            fields["invokes"] = graph.name
        _refuse(field_problems(TaskDefinition, fields, ("tasks", name)), where)
        if isinstance(child, Workflow):
            blueprint.children[name] = child._blueprint
        if isinstance(graph, Graph):
            blueprint.graphs[name] = graph
        if callable(function):
            self._names.setdefault(_identity(function), []).append(name)
        blueprint.functions.update(functions)
        blueprint.data["tasks"][name], blueprint.lines[name] = fields, where
        blueprint.assembled = None

    def _name_tasks(self, fields: dict[str, Any], where: tuple[str, int]) -> None:
        """Put names in place of the functions that stand for tasks."""

        def name_of(task: TaskRef) -> str:
            if not callable(task):
                return task
            names = self._names.get(_identity(task)) or [getattr(task, "__name__", "?")]
            if len(names) > 1:
                text = f"{_reference(task)} is the body of several tasks. Give the task's name."
                _refuse([Problem(text)], where)
            return names[0]

        for key in fields.keys() & {"needs", "results_from"}:
            tasks = fields[key]
            is_list = isinstance(tasks, list | tuple)
            fields[key] = [name_of(task) for task in tasks] if is_list else name_of(tasks)
        if isinstance(fields.get("args_from"), Mapping):
            fields["args_from"] = {key: name_of(task) for key, task in fields["args_from"].items()}
        if isinstance(fields.get("when"), Rule):
            fields["when"] = with_names(fields["when"], name_of)


def _identity(function: Any) -> object:
    """Return what tells callables apart. A bound method is a new object each time it is named."""
    return (id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None)))


def _reference(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}"


def _caller() -> tuple[str, int]:
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename == __file__:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def _refuse(problems: list[Problem], where: tuple[str, int]) -> None:
    if problems:
        raise DefinitionError(Problem(one.message, one.place, *where) for one in problems)
