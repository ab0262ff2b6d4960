"""Checks a workflow whole, and gives each of its tasks a body."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...application.code.bodies import Body, Callback
from ...application.code.graphs import Invocation
from ...domain.definitions.plan import Plan, compensation_name
from ...domain.definitions.validation import MOST_PROBLEMS, validate
from ...domain.definitions.workflow import MAX_CHILD_NESTING, TaskDefinition
from ...domain.errors import DefinitionError, InputError, Place, Problem
from ...domain.wording import listing, quote, suggestion
from ..bodies.commands import CommandBody
from ..bodies.functions import Function, FunctionBody, FunctionCallback
from ..bodies.http import HttpBody
from ..files.modules import find_function, find_member
from ..graphs.executor import Executable
from ..graphs.graph import Graph
from .blueprint import Blueprint
from .finding import find_one, names_a_file


@dataclass(eq=False)
class Assembled:
    """A valid workflow, with the code of its tasks and the child workflows that it includes."""

    plan: Plan
    bodies: dict[str, Body]
    callbacks: dict[tuple[str, str], Callback]
    invokes: dict[str, str]
    children: list["Assembled"]
    depth: int
    origin: object = field(repr=False)


def assemble(blueprint: Blueprint) -> Assembled:
    """Return a workflow ready to run, or raise `DefinitionError` with all of its problems."""
    return blueprint.assembled or _Assembly(blueprint, (), {}).finish()


def code_of(workflows: Iterable[Assembled]) -> dict[str, Assembled]:
    """Return these workflows and all that they include, by name."""
    found: dict[str, Assembled] = {}
    waiting = list(workflows)[::-1]
    while waiting:
        workflow = waiting.pop()
        known = found.get(workflow.plan.name)
        if known is None:
            found[workflow.plan.name] = workflow
            waiting += workflow.children
        elif known.origin != workflow.origin:
            text = f'two different workflows are named "{workflow.plan.name}". Rename one.'
            raise DefinitionError([Problem(text)])
    return found


def _origin(blueprint: Blueprint) -> object:
    """Return what is equal for two readings of one file."""
    if blueprint.document and not blueprint.lines:
        return os.path.realpath(blueprint.document.file)
    return blueprint


class _Assembly:
    def __init__(
        self,
        blueprint: Blueprint,
        above: tuple[Blueprint, ...],
        done: dict[object, Assembled | None],
    ) -> None:
        self._blueprint = blueprint
        self._line = (*above, blueprint)
        self._done = done
        """Each child's assembly, or None if invalid, so that it is read only once."""
        self._problems = list(blueprint.document.problems) if blueprint.document else []
        self._functions: dict[object, Function | None] = {}
        self._bodies: dict[str, Body] = {}
        self._callbacks: dict[tuple[str, str], Callback] = {}
        self._invokes: dict[str, str] = {}
        self._parameters: dict[str, list[str]] = {}
        self._children: dict[str, Assembled] = {}

    def finish(self) -> Assembled:
        blueprint = self._blueprint
        definition, problems = validate(self._with_model(blueprint.data))
        self._problems += map(blueprint.locate, problems)
        tasks = {}
        for name, task in definition.tasks.items() if definition else ():
            if len(self._problems) < MOST_PROBLEMS:
                tasks[name] = self._task(name, task)
        if self._problems or not definition:
            distinct = dict.fromkeys(self._problems)
            raise DefinitionError(sorted(distinct, key=lambda one: (one.file or "", one.line or 0)))
        digests = {name: child.plan.digest for name, child in self._children.items()}
        plan = Plan(definition.model_copy(update={"tasks": tasks}), digests, self._parameters)
        children = list(self._children.values())
        plan.included = {child.plan.digest: child.plan for child in children}
        depth = max((child.depth + 1 for child in children), default=0)
        assembled = Assembled(
            plan, self._bodies, self._callbacks, self._invokes, children, depth, _origin(blueprint)
        )
        code_of([assembled])
        blueprint.assembled = assembled
        return assembled

    def _task(self, name: str, task: TaskDefinition) -> TaskDefinition:
        for key in ("on_success", "on_failure"):
            if function := self._function(name, key, getattr(task, key)):
                self._callbacks[name, key] = FunctionCallback(function)
        if function := self._function(
            name, "compensate", task.compensate.call if task.compensate else None
        ):
            self._add_body(compensation_name(name), FunctionBody(function, task.with_, {}))
        if function := self._function(name, "call", task.call):
            self._check_names(name, task, function)
            self._add_body(name, FunctionBody(function, task.with_, task.args_from))
        elif task.http:
            self._bodies[name] = HttpBody(task.http)
        elif task.run is not None:
            self._bodies[name] = CommandBody(task.run, self._blueprint.folder)
        elif task.workflow is not None and (child := self._child(name, task.workflow)):
            if self._children.setdefault(child.plan.name, child).origin != child.origin:
                text = f'includes a second workflow named "{child.plan.name}". Rename one.'
                self._report(name, text, "workflow")
            return task.model_copy(update={"workflow": child.plan.name})
        if task.invokes is not None:
            self._invoke(name, task.invokes)
        return task

    def _add_body(self, name: str, body: FunctionBody) -> None:
        self._bodies[name], signature = body, body.function.signature
        if names := [*signature.names, *(["**"] if signature.takes_any else [])]:
            self._parameters[name] = names

    def _with_model(self, data: Any) -> Any:
        """Put the model in place of an `input` that names one."""
        if not isinstance(data, Mapping) or not isinstance(data.get("input"), str):
            return data
        try:
            return {**data, "input": find_member(data["input"], self._blueprint.folder, "Model")}
        except InputError as error:
            self._problems.append(self._blueprint.locate(Problem(f'"input": {error}', ("input",))))
            return {**data, "input": None}

    def _invoke(self, task: str, reference: str) -> None:
        """Put a graph after a task's body. One that is given by name is left to the worker."""
        graph = self._blueprint.graphs.get(task)
        if graph is None and ":" not in reference:
            self._invokes[task] = reference
            return
        try:
            graph = graph or find_member(reference, self._blueprint.folder, "graph")
            if not isinstance(graph, Graph):
                raise InputError(f"it is a {type(graph).__name__}, not a Graph.")
            executable = Executable(graph)
            if reactor := executable.facts.reactor:
                raise InputError(f'only its reactor "{reactor}" may fire it.')
        except InputError as error:
            self._report(task, f"cannot invoke {quote(reference)}: {error}", "invokes")
        else:
            self._bodies[task] = Invocation(self._bodies.get(task), lambda: executable)

    def _function(self, task: str, key: str, reference: str | None) -> Function | None:
        if reference is None:
            return None
        given: Callable[..., Any] | None = self._blueprint.functions.get((task, key))
        known_as = reference if given is None else id(given)
        if known_as not in self._functions:
            self._functions[known_as] = None
            try:
                found = find_function(reference, self._blueprint.folder) if given is None else given
                self._functions[known_as] = Function(found)
            except InputError as error:
                self._report(task, f"cannot call {quote(reference)}: {error}", key)
        return self._functions[known_as]

    def _check_names(self, name: str, task: TaskDefinition, function: Function) -> None:
        signature = function.signature
        given: Mapping[str, Mapping[str, Any]] = {"with": task.with_, "args_from": task.args_from}
        for key, values in given.items():
            for parameter in () if signature.takes_any else values:
                if parameter not in signature.names:
                    taken = f" It takes {listing(signature.names) or 'none'}."
                    hint = suggestion(parameter, signature.names) or taken
                    text = f'gives {quote(parameter)} in "{key}", but {task.call} does not take it.'
                    self._report(name, text + hint, key, parameter)

    def _child(self, task: str, reference: str) -> Assembled | None:
        """Return an included workflow. A registered name is looked up when its run starts."""
        given = self._blueprint.children.get(task)
        if given is None and not names_a_file(reference):
            return None
        folder = self._blueprint.folder
        known_as = given or os.path.realpath(folder / reference.replace("\0", ""))
        if known_as not in self._done:
            child = None
            try:
                child = self._include(
                    given or find_one(reference, Path(os.path.relpath(folder)))[0]
                )
            except DefinitionError as error:
                self._problems += error.problems
            except InputError as error:
                self._report(task, f"cannot include {quote(reference)}: {error}", "workflow")
            self._done[known_as] = child
        return self._done[known_as]

    def _include(self, child: Blueprint) -> Assembled:
        origins = [_origin(blueprint) for blueprint in self._line]
        if _origin(child) in origins:
            cycle = (*self._line[origins.index(_origin(child)) :], child)
            names = " -> ".join(str(blueprint.data.get("name")) for blueprint in cycle)
            raise InputError(f"workflows include each other: {names}.")
        too_deep = InputError(f"child workflows nest at most {MAX_CHILD_NESTING} deep.")
        if len(self._line) > MAX_CHILD_NESTING:
            raise too_deep
        assembled = child.assembled or _Assembly(child, self._line, self._done).finish()
        if len(self._line) + assembled.depth > MAX_CHILD_NESTING:
            raise too_deep
        return assembled

    def _report(self, task: str, text: str, *keys: str) -> None:
        place: Place = ("tasks", task, *keys)
        self._problems.append(self._blueprint.locate(Problem(f'task "{task}" {text}', place)))
