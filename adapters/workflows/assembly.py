"""Validates a workflow as a whole, and builds the body of each of its tasks."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...application.code.bodies import Body, Callback
from ...application.code.facades import unwrap
from ...application.code.graphs import GraphBody
from ...domain.definitions.plan import Plan
from ...domain.definitions.task_names import compensation_name
from ...domain.definitions.validation import MAX_PROBLEMS, validate
from ...domain.definitions.workflow import MAX_CHILD_NESTING, TaskDefinition, WorkflowDefinition
from ...domain.errors import DefinitionError, InputError, Place, Problem
from ...domain.secrets import MASK
from ...domain.wording import listing, quote, suggestion
from ..bodies.commands import CommandBody
from ..bodies.functions import FunctionBody, FunctionCallback, UserFunction, WrappedBody
from ..bodies.http import HttpBody
from ..bodies.readers import Readers
from ..files.modules import find_function, find_member
from ..graphs.executor import ExecutableGraph
from ..graphs.graph import Graph
from ..graphs.specs import GraphSpec
from .assembled import AssembledWorkflow
from .finding import find_one, is_file_reference
from .schedules import check_schedule
from .spec import WorkflowSpec


def assemble(spec: WorkflowSpec) -> AssembledWorkflow:
    """Return a workflow that is ready to run, or raise `DefinitionError` with all its problems."""
    return spec.assembled or _Assembler(spec, ancestors=(), child_cache={}).assemble()


def with_descendants(workflows: Iterable[AssembledWorkflow]) -> dict[str, AssembledWorkflow]:
    """Return the workflows and all those that they include, by name.

    Raise `DefinitionError` if two different workflows have the same name.
    """
    by_name: dict[str, AssembledWorkflow] = {}
    stack = list(workflows)
    stack.reverse()
    while stack:
        workflow = stack.pop()
        name = workflow.plan.name
        if name not in by_name:
            by_name[name] = workflow
            stack += workflow.children
        elif by_name[name].origin != workflow.origin:
            problem = Problem(f'two different workflows are named "{name}". Rename one.')
            origins = (by_name[name].origin, workflow.origin)
            located = [one.locate(problem) for one in origins if isinstance(one, WorkflowSpec)]
            raise DefinitionError(dict.fromkeys(located or [problem]))
    return by_name


class _Assembler:
    """Assembles one workflow. It collects problems, so that all of them are reported at once."""

    def __init__(
        self,
        spec: WorkflowSpec,
        ancestors: tuple[WorkflowSpec, ...],
        child_cache: dict[object, AssembledWorkflow | None],
    ) -> None:
        self._spec = spec
        self._lineage = (*ancestors, spec)
        """The chain of inclusions from the top-level workflow down to this one."""
        # The caches hold None for what is invalid, so that its problem is reported only once.
        self._child_cache = child_cache
        self._function_cache: dict[object, UserFunction | None] = {}
        self._problems = list(spec.document.problems) if spec.document else []
        self._bodies: dict[str, Body] = {}
        self._callbacks: dict[tuple[str, str], Callback] = {}
        self._invokes: dict[str, str] = {}
        self._parameters: dict[str, list[str]] = {}
        self._children: dict[str, AssembledWorkflow] = {}
        self._readers = Readers({})
        self._warnings: list[str] = []

    def assemble(self) -> AssembledWorkflow:
        definition, problems = validate(self._data_with_models())
        self._problems += [self._spec.locate(problem) for problem in problems]
        if not definition:
            raise self._error()
        self._readers = Readers(definition.tasks)
        tasks = {}
        for name, task in definition.tasks.items():
            if len(self._problems) >= MAX_PROBLEMS:
                break
            tasks[name] = self._assemble_task(name, task)
        self._check_schedule(definition)
        if self._problems:
            raise self._error()
        assembled = self._build(definition.model_copy(update={"tasks": tasks}))
        with_descendants([assembled])  # Raises if two of its descendants have the same name.
        self._spec.assembled = assembled
        return assembled

    def _build(self, definition: WorkflowDefinition) -> AssembledWorkflow:
        children = list(self._children.values())
        child_digests = {name: child.plan.digest for name, child in self._children.items()}
        plan = Plan(definition, child_digests, self._parameters)
        plan.included = {child.plan.digest: child.plan for child in children}
        return AssembledWorkflow(
            plan=plan,
            bodies=self._bodies,
            callbacks=self._callbacks,
            invokes=self._invokes,
            warnings=self._warnings,
            readers=self._readers,
            children=children,
            depth=max((child.depth + 1 for child in children), default=0),
            origin=self._spec.origin,
        )

    def _data_with_models(self) -> Any:
        """Return the workflow's data, with each schema of `module:Model` replaced by the model."""
        data = self._with_model(self._spec.data, "input", ())
        if self._spec.derive_input:
            data = {**data, "input": self._spec.derive_input()}
        if not (isinstance(data, Mapping) and isinstance(data.get("tasks"), Mapping)):
            return data
        tasks = dict(data["tasks"])
        for name, task in tasks.items():
            if isinstance(task, Mapping) and "wait_for" in task:
                wait = self._with_model(task["wait_for"], "schema", ("tasks", name, "wait_for"))
                tasks[name] = {**task, "wait_for": wait}
        return {**data, "tasks": tasks}

    def _with_model(self, data: Any, key: str, place: Place) -> Any:
        if not isinstance(data, Mapping) or not isinstance(data.get(key), str):
            return data
        try:
            model = find_member(data[key], self._spec.folder, "Model")
        except InputError as error:
            self._problems.append(self._spec.locate(Problem(f'"{key}": {error}', (*place, key))))
            model = None
        return {**data, key: model}

    def _check_schedule(self, definition: WorkflowDefinition) -> None:
        try:
            check_schedule(definition)
        except ValueError as error:
            self._problems.append(self._spec.locate(Problem(f'"schedule": {error}', ("schedule",))))

    def _assemble_task(self, name: str, task: TaskDefinition) -> TaskDefinition:
        """Build a task's code, and return the task's definition as it is to be stored."""
        self._add_callbacks(name, task)
        self._add_compensation(name, task)
        if task.call is not None:
            self._add_call(name, task, task.call)
        elif task.http:
            self._bodies[name] = WrappedBody(HttpBody(task.http))
        elif task.run is not None:
            self._bodies[name] = WrappedBody(CommandBody(task.run, self._spec.folder))
        elif task.workflow is not None:
            child = self._add_child(name, task.workflow)
            if child:
                self._readers.add_child(name, child.readers)
                # The stored definition refers to the child by name, not by its file's path.
                return task.model_copy(update={"workflow": child.plan.name})
        if task.invokes is not None:
            self._add_graph(name, task.invokes)
        return self._with_secrets_masked(name, task) if task.with_ else task

    def _with_secrets_masked(self, name: str, task: TaskDefinition) -> TaskDefinition:
        """Mask the text in `with` that is given to a parameter which is annotated as a secret."""
        arguments = dict(task.with_)
        compensation = task.compensate.call if task.compensate else None
        for key, reference in (("call", task.call), ("compensate", compensation)):
            function = self._find_function(name, key, reference)
            for parameter in function.signature.parameters.values() if function else ():
                if parameter.name in arguments:
                    value = arguments[parameter.name]
                    arguments[parameter.name] = parameter.decoder.convert_secrets(
                        value, lambda *_: MASK
                    )
        return task.model_copy(update={"with_": arguments})

    # Functions

    def _add_callbacks(self, name: str, task: TaskDefinition) -> None:
        for key, reference in (("on_success", task.on_success), ("on_failure", task.on_failure)):
            function = self._find_function(name, key, reference)
            if function:
                self._callbacks[name, key] = FunctionCallback(function)

    def _add_compensation(self, name: str, task: TaskDefinition) -> None:
        if not task.compensate:
            return
        function = self._find_function(name, "compensate", task.compensate.call)
        if function:
            self._readers.add_compensation(name, task, function.signature)
            body = FunctionBody(name, function, task.with_, args_from={}, readers=None)
            self._add_function_body(compensation_name(name), body)

    def _add_call(self, name: str, task: TaskDefinition, reference: str) -> None:
        function = self._find_function(name, "call", reference)
        if function:
            self._check_argument_names(name, task, function)
            parameters = function.signature.parameters.values()
            if not task.durable and any(one.needs_durable for one in parameters):
                cure = 'Give it "durable: true", or use @wakeline.durable.'
                self._report(name, f"takes a DurableContext, but is not durable. {cure}", "call")
            self._readers.add_function(name, task, function.signature)
            body = FunctionBody(name, function, task.with_, task.args_from, self._readers)
            self._add_function_body(name, body)

    def _add_function_body(self, name: str, body: FunctionBody) -> None:
        self._bodies[name] = body
        signature = body.function.signature
        parameters = list(signature.value_names)
        if signature.takes_kwargs:
            parameters.append("**")
        if parameters:
            self._parameters[name] = parameters

    def _find_function(self, task: str, key: str, reference: str | None) -> UserFunction | None:
        """Return the function under a task's key, or None if there is none or it is invalid."""
        if reference is None:
            return None
        target = self._spec.functions.get((task, key))
        cache_key = reference if target is None else id(target)
        if cache_key not in self._function_cache:
            function = None
            try:
                if target is None:
                    target = find_function(reference, self._spec.folder)
                function = UserFunction(target)
                self._warn_of_unresolved_annotations(task, key, function)
            except InputError as error:
                self._report(task, f"cannot call {quote(reference)}: {error}", key)
            self._function_cache[cache_key] = function
        return self._function_cache[cache_key]

    def _warn_of_unresolved_annotations(self, task: str, key: str, function: UserFunction) -> None:
        for parameter in function.signature.parameters.values():
            if parameter.unresolved and not parameter.dependency:
                message = (
                    f'task "{task}" has the parameter "{parameter.name}", whose annotation '
                    f"{quote(parameter.unresolved)} cannot be resolved, so it gets plain JSON. "
                    "Import the type at the top of the module, and not under TYPE_CHECKING."
                )
                warning = self._spec.locate(Problem(message, ("tasks", task, key)))
                self._warnings.append(str(warning))

    def _check_argument_names(
        self, name: str, task: TaskDefinition, function: UserFunction
    ) -> None:
        """Report each name in `with` or `args_from` that the function has no parameter for."""
        if function.signature.takes_kwargs:
            return
        parameters = function.signature.value_names
        for key, arguments in (("with", list(task.with_)), ("args_from", list(task.args_from))):
            for argument in arguments:
                if argument in parameters:
                    continue
                message = f'gives {quote(argument)} in "{key}", but {task.call} does not take it.'
                hint = suggestion(argument, parameters)
                if not hint:
                    hint = f" It takes {listing(parameters) or 'none'}."
                self._report(name, message + hint, key, argument)

    # Graphs

    def _add_graph(self, task: str, reference: str) -> None:
        """Make a task run a graph after its own body."""
        if task not in self._spec.graphs and ":" not in reference:
            # The worker looks a bare name up, because the graph may be in a package.
            self._invokes[task] = reference
            return
        try:
            graph = ExecutableGraph(self._find_graph(task, reference))
            if graph.info.reactor:
                raise InputError(f'only its reactor "{graph.info.reactor}" may fire it.')
        except InputError as error:
            self._report(task, f"cannot invoke {quote(reference)}: {error}", "invokes")
        else:
            self._bodies[task] = GraphBody(self._bodies.get(task), lambda: graph)

    def _find_graph(self, task: str, reference: str) -> GraphSpec:
        if task in self._spec.graphs:
            return self._spec.graphs[task]
        graph = find_member(reference, self._spec.folder, "graph")
        if not isinstance(graph, Graph):
            raise InputError(f"it is a {type(graph).__name__}, not a Graph.")
        return unwrap(graph)

    # Child workflows

    def _add_child(self, task: str, reference: str) -> AssembledWorkflow | None:
        """Include a task's child workflow. Return None if it is invalid, or a registered name."""
        if task in self._spec.children:
            cache_key: object = self._spec.children[task]
        elif is_file_reference(reference):
            # `realpath` raises on a NUL. Loading the file reports it as an ordinary problem.
            cache_key = os.path.realpath(self._spec.folder / reference.replace("\0", ""))
        else:
            return None  # A registered name is looked up when the child's run starts.
        if cache_key not in self._child_cache:
            self._child_cache[cache_key] = self._load_child(task, reference)
        child = self._child_cache[cache_key]
        if child is None:
            return None
        first_with_name = self._children.setdefault(child.plan.name, child)
        if first_with_name.origin != child.origin:
            message = f'includes a second workflow named "{child.plan.name}". Rename one.'
            self._report(task, message, "workflow")
        return child

    def _load_child(self, task: str, reference: str) -> AssembledWorkflow | None:
        try:
            child = self._spec.children.get(task)
            if child is None:
                # A relative folder keeps the paths in messages short.
                child, _ = find_one(reference, Path(os.path.relpath(self._spec.folder)))
            return self._assemble_child(child)
        except DefinitionError as error:
            self._problems += error.problems
        except InputError as error:
            self._report(task, f"cannot include {quote(reference)}: {error}", "workflow")
        return None

    def _assemble_child(self, child: WorkflowSpec) -> AssembledWorkflow:
        self._check_no_cycle(child)
        _check_nesting(len(self._lineage))
        assembled = child.assembled
        if assembled is None:
            assembled = _Assembler(child, self._lineage, self._child_cache).assemble()
        # A child that was assembled earlier was not checked at this depth.
        _check_nesting(len(self._lineage) + assembled.depth)
        return assembled

    def _check_no_cycle(self, child: WorkflowSpec) -> None:
        for index, ancestor in enumerate(self._lineage):
            if ancestor.origin == child.origin:
                cycle = " -> ".join(spec.name for spec in (*self._lineage[index:], child))
                raise InputError(f"workflows include each other: {cycle}.")

    # Problems

    def _report(self, task: str, message: str, *keys: str) -> None:
        place: Place = ("tasks", task, *keys)
        self._problems.append(self._spec.locate(Problem(f'task "{task}" {message}', place)))

    def _error(self) -> DefinitionError:
        problems = list(dict.fromkeys(self._problems))
        problems.sort(key=lambda problem: (problem.file or "", problem.line or 0))
        return DefinitionError(problems)


def _check_nesting(depth: int) -> None:
    if depth > MAX_CHILD_NESTING:
        raise InputError(f"child workflows nest at most {MAX_CHILD_NESTING} deep.")
