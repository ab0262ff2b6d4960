"""Gathers workflows, graphs and reactors into the `CodeBundle` that a worker runs."""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from ...application.code.entities import EntityCode
from ...application.code.facades import Facade, unwrap
from ...application.code.registry import CodeBundle
from ...domain.definitions.plan import Plan
from ...domain.errors import DefinitionError, InputError, Problem
from ...domain.wording import quote
from ..graphs.executor import ExecutableGraph
from ..graphs.graph import Graph
from ..graphs.reactor import Reactor
from ..graphs.specs import GraphSpec, ReactorSpec, definition_error
from .assembly import assemble, with_descendants
from .finding import Declared, ServedClass, declared_in, find_one
from .spec import WorkflowSpec
from .workflow import WorkflowLike

_Spec = WorkflowSpec | GraphSpec | ReactorSpec
_Named = TypeVar("_Named", GraphSpec, ReactorSpec, EntityCode)


def bundle_of(declared: Iterable[Declared], earlier_problems: Iterable[Problem] = ()) -> CodeBundle:
    """Return a bundle of the declared objects, and of all that they include or are bound to.

    If any workflow is invalid, raise one `DefinitionError` with the problems of all of them.
    """
    members = list(declared)
    classes = [one for one in members if isinstance(one, type) and issubclass(one, ServedClass)]
    served = [one.__wakeline_bundle__() for one in dict.fromkeys(classes)]
    specs = _with_bindings([_spec_of(member) for member in members if member not in classes])
    problems = list(earlier_problems)
    workflows = []
    for spec in specs:
        if isinstance(spec, WorkflowSpec):
            try:
                workflows.append(assemble(spec))
            except DefinitionError as error:
                problems += error.problems
    if problems:
        raise DefinitionError(dict.fromkeys(problems))

    graph_specs = _by_name("graph", [spec for spec in specs if isinstance(spec, GraphSpec)])
    graphs = {name: ExecutableGraph(spec) for name, spec in graph_specs.items()}
    reactor_specs = _by_name("reactor", [spec for spec in specs if isinstance(spec, ReactorSpec)])
    reactors = {name: spec.code for name, spec in reactor_specs.items()}
    entities = _by_name("entity type", [code for one in served for code in one.entities.values()])
    all_workflows = {name: code for one in served for name, code in one.workflows.items()}
    return CodeBundle(
        all_workflows | with_descendants(workflows), graphs, reactors, entities=entities
    )


def load_bundle(files: Iterable[str], folder: Path = Path()) -> CodeBundle:
    """Return a bundle of everything that the files declare."""
    declared: list[Declared] = []
    problems: list[Problem] = []
    for file in files:
        try:
            declared += declared_in(file, folder)
        except DefinitionError as error:
            problems += error.problems
    return bundle_of(declared, problems)


def load_plan_and_bundle(reference: str) -> tuple[Plan, CodeBundle]:
    """Return the plan of the workflow that `FILE[:name]` means, and a bundle of the whole file."""
    spec, declared = find_one(reference)
    bundle = bundle_of(declared)
    return assemble(spec).plan, bundle


def _spec_of(member: Declared) -> _Spec:
    if not isinstance(member, WorkflowLike | Graph | Reactor):
        raise InputError(
            f"expected a Workflow, Graph or Reactor, or an entity's class, not {quote(member)}."
        )
    facade: Facade[_Spec] = member
    return unwrap(facade)


def _with_bindings(declared: list[_Spec]) -> list[_Spec]:
    """Add the graphs of each reactor and the reactor of each graph, so that either is enough."""
    specs = list(declared)
    for spec in specs:  # The list grows, and the loop visits the additions too.
        if isinstance(spec, ReactorSpec):
            specs += [graph for graph in spec.graphs if graph not in specs]
        elif isinstance(spec, GraphSpec):
            reactor = spec.reactor
            if isinstance(reactor, ReactorSpec) and reactor not in specs:
                specs.append(reactor)
    return specs


def _by_name(kind: str, specs: list[_Named]) -> dict[str, _Named]:
    by_name: dict[str, _Named] = {}
    for spec in specs:
        if by_name.setdefault(spec.name, spec) is not spec:
            raise definition_error(f'two different {kind}s are named "{spec.name}". Rename one.')
    return by_name
