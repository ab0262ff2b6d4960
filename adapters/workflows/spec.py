"""The internal object behind `Workflow`: what a file or a program declared."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...domain.definitions.rules import Rule
from ...domain.definitions.validation import field_problems
from ...domain.definitions.workflow import TaskDefinition
from ...domain.errors import DefinitionError, Problem
from ...domain.values import Json
from ...domain.wording import quote
from ..bodies.parameters import CallParameters
from ..files.documents import Document
from ..graphs.specs import GraphSpec
from .assembled import AssembledWorkflow
from .rules import TaskRef, resolve_task_names

WHOLE_WORKFLOW = ""
"""The key in `WorkflowSpec.locations` for problems that are not in any one task."""


class Location(NamedTuple):
    """A line of a user's program."""

    file: str
    line: int

    def error(self, problems: Sequence[Problem]) -> DefinitionError:
        """Return an error that reports the problems at this line."""
        return DefinitionError(self.locate(problem) for problem in problems)

    def locate(self, problem: Problem) -> Problem:
        """Return the problem with this file and line."""
        return Problem(problem.message, problem.place, self.file, self.line)


@dataclass(eq=False)
class WorkflowSpec:
    """A workflow that has not been validated: its data, and the objects that data cannot hold."""

    data: Json
    """The workflow in the form of a workflow file."""
    folder: Path
    """Where its modules and child workflow files are looked for, and its commands run."""
    document: Document | None = None
    """The YAML or JSON file that it was read from."""
    functions: dict[tuple[str, str], Callable[..., Any]] = field(default_factory=dict)
    """By task name and `call`, `compensate`, `on_success` or `on_failure`."""
    children: dict[str, "WorkflowSpec"] = field(default_factory=dict)
    """The child workflows that were given as objects, by task name."""
    graphs: dict[str, GraphSpec] = field(default_factory=dict)
    """The graphs that were given as objects, by task name."""
    locations: dict[str, Location] = field(default_factory=dict)
    """The line of the program that added each task."""
    task_options: Mapping[str, Any] = field(default_factory=dict)
    """For a job: the options of its one task."""
    derive_input: Callable[[], Json] | None = None
    """For a job: gives the input's schema, once the types in its annotations all exist."""
    find_parameters: Callable[[], CallParameters] | None = None
    """For a job: gives its parameters, likewise."""
    assembled: AssembledWorkflow | None = None
    """Caches the result of `assemble`, until a task is added."""
    _tasks_by_function: dict[object, list[str]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """Return the workflow's name. This works even if the data is not valid."""
        return str(self.data.get("name")) if isinstance(self.data, Mapping) else ""

    @property
    def origin(self) -> object:
        """Return a value that is equal for two readings of one file, and otherwise unique."""
        if self.document and not self.locations:
            return os.path.realpath(self.document.file)
        return self

    def locate(self, problem: Problem) -> Problem:
        """Return the problem with its file and line."""
        place = problem.place
        is_in_task = len(place) > 1 and place[0] == "tasks"
        location = self.locations.get(str(place[1]) if is_in_task else WHOLE_WORKFLOW)
        if location:
            return location.locate(problem)
        if self.document:
            return self.document.locate(problem)
        return problem

    def add_task(self, name: str, options: Mapping[str, Any], location: Location) -> None:
        """Add a task, or raise `DefinitionError` and change nothing.

        `options` has the keys of a task in a file, but its values may be Python objects.
        """
        if name in self.data["tasks"]:
            message = f"there is already a task {quote(name)}. Give this one a name."
            raise location.error([Problem(message)])

        fields = dict(options)
        self._resolve_task_references(fields, location)
        functions = _extract_functions(fields)
        child = fields.get("workflow")
        if isinstance(child, WorkflowSpec):
            fields["workflow"] = child.name
        elif isinstance(child, os.PathLike):
            fields["workflow"] = os.fspath(child)
        graph = fields.get("invokes")
        if isinstance(graph, GraphSpec):
            fields["invokes"] = graph.name
        problems = field_problems(TaskDefinition, fields, ("tasks", name))
        if problems:
            raise location.error(problems)

        if isinstance(child, WorkflowSpec):
            self.children[name] = child
        if isinstance(graph, GraphSpec):
            self.graphs[name] = graph
        for key, function in functions.items():
            self.functions[name, key] = function
        if "call" in functions:
            self._tasks_by_function.setdefault(_identity(functions["call"]), []).append(name)
        self.data["tasks"][name] = fields
        self.locations[name] = location
        self.assembled = None

    def _resolve_task_references(self, fields: dict[str, Any], location: Location) -> None:
        """Replace each function that refers to another task with the name of that task."""
        name_of = partial(self._task_name, location=location)
        for key in ("needs", "results_from"):
            if isinstance(fields.get(key), list | tuple):
                fields[key] = [name_of(task) for task in fields[key]]
            elif key in fields:
                fields[key] = name_of(fields[key])
        if isinstance(fields.get("args_from"), Mapping):
            fields["args_from"] = {key: name_of(task) for key, task in fields["args_from"].items()}
        if isinstance(fields.get("when"), Rule):
            fields["when"] = resolve_task_names(fields["when"], name_of)

    def _task_name(self, task: TaskRef, location: Location) -> str:
        if not callable(task):
            return task
        names = self._tasks_by_function.get(_identity(task))
        if not names:  # The function may be added later, under its own name.
            return getattr(task, "__name__", "?")
        if len(names) > 1:
            message = (
                f"{function_reference(task)} is the body of several tasks. Give the task's name."
            )
            raise location.error([Problem(message)])
        return names[0]


def _extract_functions(fields: dict[str, Any]) -> dict[str, Callable[..., Any]]:
    """Replace a task's functions with `module:name` references, and return them by key."""
    functions = {}
    for key in ("call", "on_success", "on_failure"):
        if callable(fields.get(key)):
            functions[key] = fields[key]
            fields[key] = function_reference(fields[key])
    compensate = fields.get("compensate")
    if callable(compensate):
        compensate = {"call": compensate}
    if isinstance(compensate, Mapping) and callable(compensate.get("call")):
        functions["compensate"] = compensate["call"]
        fields["compensate"] = {**compensate, "call": function_reference(compensate["call"])}
    return functions


def _identity(function: Any) -> object:
    """Return a key for a callable. `id` is not enough: each access creates a new bound method."""
    underlying = getattr(function, "__func__", function)
    instance = getattr(function, "__self__", None)
    return id(underlying), id(instance)


def function_reference(function: Any) -> str:
    """Return the `module:name` of a function, or of a callable object's class."""
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}:{named.__qualname__}"
