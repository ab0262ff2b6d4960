"""All the code that a worker can run. Loading a package changes it while the worker runs."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from ...domain.definitions.plan import Plan
from ...domain.errors import InputError
from ...domain.reactors.definition import ReactorDefinition
from ...domain.values import Json
from ...domain.wording import listing, quote, suggestion
from ..logs import logger
from .bodies import Body, Callback, WorkflowCode
from .entities import EntityCode
from .graphs import ALL_INPUTS, GraphBody, GraphCode, GraphInfo

_T = TypeVar("_T")


class ReactorCode(NamedTuple):
    """A reactor's definition, and the parts of the reactor that are never stored."""

    definition: ReactorDefinition
    pollers: Mapping[str, Callable[[int], Awaitable[Json]]]
    """The function of each polling accumulator. It takes the payload limit."""
    urls: Mapping[str, str]
    """The server of each stream accumulator that does not read from the store."""


@dataclass(frozen=True, eq=False)
class CodeBundle:
    """The workflows, graphs and reactors of a worker's own files, or of one package."""

    workflows: Mapping[str, WorkflowCode] = field(default_factory=dict)
    graphs: Mapping[str, GraphCode] = field(default_factory=dict)
    reactors: Mapping[str, ReactorCode] = field(default_factory=dict)
    owner: str = "the worker's files"
    """How messages refer to the bundle."""
    entities: Mapping[str, EntityCode] = field(default_factory=dict)


class ServedWorkflow(NamedTuple):
    """The parts of one workflow that a worker can run."""

    name: str
    bodies: dict[str, tuple[Plan, Body]]
    """Each task's body, with the plan that the body came from."""
    callbacks: dict[tuple[str, str], Callback]


class CodeRegistry:
    """Looks up workflows, graphs and reactors by name, across all the loaded bundles."""

    def __init__(self, own: CodeBundle, built_in: Mapping[Plan, Mapping[str, Body]] = {}) -> None:
        self._built_in = {
            plan.digest: ServedWorkflow(
                plan.name, {task: (plan, bodies[task]) for task in bodies}, {}
            )
            for plan, bodies in built_in.items()
        }
        """wakeline's own workflows. They are served, but neither registered nor published."""
        self.own = own
        """The bundle of the worker's own files."""
        self._included: list[CodeBundle] = []
        self.set_bundles([own])

    def set_bundles(
        self, current: Sequence[CodeBundle], retiring: Sequence[CodeBundle] = ()
    ) -> None:
        """Replace the registry's contents with these bundles.

        A retiring bundle contributes only the tasks that no current bundle has, so that runs which
        began on its version can finish. Its pinned definitions keep all their own code.
        """
        self.plans: list[Plan] = []
        self.graphs: dict[str, GraphCode] = {}
        self.reactors: dict[str, ReactorCode] = {}
        self.workflows: dict[str, ServedWorkflow] = {}
        """By name: all the tasks that there is code for, whatever definition they are from."""
        self.definitions: dict[str, ServedWorkflow] = dict(self._built_in)
        """By digest: the definitions that are served, each with its own code."""
        self.retired: list[Plan] = []
        for bundle in retiring:
            self._add_tasks(bundle, is_retiring=True)
        for bundle in self._included:
            self._add_tasks(bundle, is_retiring=False)
        for bundle in current:
            self._add_tasks(bundle, is_retiring=False)
            self.plans += [code.plan for code in bundle.workflows.values()]
            self.graphs.update(bundle.graphs)
            self.reactors.update(bundle.reactors)

    def include(self, bundle: CodeBundle) -> None:
        """Take on workflows that have turned out to be children, without registering them."""
        if any(code.plan.digest not in self.definitions for code in bundle.workflows.values()):
            self._included.append(bundle)
            self._add_tasks(bundle, is_retiring=False)

    def names_by_digest(self) -> dict[str, str]:
        """Return the workflow's name of each served definition. Any thread may call this."""
        served = self.definitions.copy().items()
        return {digest: one.name for digest, one in served if digest not in self._built_in}

    def graphs_bound_to(self, reactor: str) -> list[GraphCode]:
        """Return the graphs that a reactor fires."""
        return [graph for graph in self.graphs.values() if graph.info.reactor == reactor]

    def _add_tasks(self, bundle: CodeBundle, is_retiring: bool) -> None:
        for name, code in bundle.workflows.items():
            bodies = dict(code.bodies)
            for task, graph in code.invokes.items():
                find_graph = partial(self._find_graph, bundle, graph)
                bodies[task] = GraphBody(bodies.get(task), find_graph)
            with_plans = {task: (code.plan, body) for task, body in bodies.items()}
            served = self.workflows.setdefault(name, ServedWorkflow(name, {}, {}))
            served.bodies.update(with_plans)
            served.callbacks.update(code.callbacks)
            if is_retiring and not code.plan.definition.pinned:
                self.retired.append(code.plan)
            else:
                own = ServedWorkflow(name, with_plans, dict(code.callbacks))
                self.definitions[code.plan.digest] = own

    def _find_graph(self, bundle: CodeBundle, name: str) -> GraphCode | None:
        # The graphs of a retiring bundle are not in `self.graphs`, but its tasks may need them.
        return self.graphs.get(name) or bundle.graphs.get(name)


def check_bundles(
    bundles: Sequence[CodeBundle], allow_missing_in: CodeBundle | None = None
) -> None:
    """Raise `InputError` unless the bundles can be loaded together.

    Reactors are checked first, then graphs, then workflows, which is the order of loading. The
    `allow_missing_in` bundle may refer to graphs and reactors that no bundle declares.
    """
    reactors = _merge_unique("reactor", {bundle: bundle.reactors for bundle in bundles})
    graphs = _merge_unique("graph", {bundle: bundle.graphs for bundle in bundles})
    for bundle in bundles:
        for graph in bundle.graphs.values():
            _check_binding(graph.info, reactors, allow_missing=bundle is allow_missing_in)
    _merge_unique("workflow", {bundle: bundle.workflows for bundle in bundles})
    for bundle in bundles:
        for name, code in bundle.workflows.items():
            _check_invocations(name, code, graphs, allow_missing=bundle is allow_missing_in)


def log_warnings(bundle: CodeBundle) -> None:
    """Log what is doubtful in a bundle's workflows."""
    for name, code in bundle.workflows.items():
        for warning in code.warnings:
            logger().warning(warning, workflow=name)


def referenced_names(bundles: Iterable[CodeBundle]) -> tuple[set[str], set[str | None]]:
    """Return the names of the graphs that the bundles invoke, and of the reactors they bind to."""
    graphs: set[str] = set()
    reactors: set[str | None] = set()
    for bundle in bundles:
        for code in bundle.workflows.values():
            graphs.update(code.invokes.values())
        for graph in bundle.graphs.values():
            reactors.add(graph.info.reactor)
    return graphs, reactors


def _merge_unique(kind: str, by_bundle: Mapping[CodeBundle, Mapping[str, _T]]) -> dict[str, _T]:
    """Merge the bundles' members of one kind. Raise `InputError` if two have the same name."""
    owners: dict[str, str] = {}
    merged: dict[str, _T] = {}
    for bundle, members in by_bundle.items():
        for name, member in members.items():
            if name in owners:
                raise InputError(f'the {kind} "{name}" is already in {owners[name]}. Rename one.')
            owners[name] = bundle.owner
            merged[name] = member
    return merged


def _check_binding(
    graph: GraphInfo, reactors: Mapping[str, ReactorCode], allow_missing: bool
) -> None:
    """Check that a graph's reactor exists, and has an accumulator for each of its inputs."""
    reactor = graph.reactor
    if not reactor:
        return
    subject = f'graph "{graph.name}"'
    if reactor not in reactors:
        if allow_missing:
            return
        hint = suggestion(reactor, reactors)
        raise InputError(f'{subject} is bound to "{reactor}", which is no reactor.{hint}')
    accumulators = reactors[reactor].definition.accumulators
    for name in graph.inputs:
        if name not in accumulators and name != ALL_INPUTS:
            hint = suggestion(name, accumulators) or f" It has {listing(accumulators)}."
            raise InputError(
                f'{subject} takes "{name}", which is no accumulator of "{reactor}".{hint}'
            )


def _check_invocations(
    workflow: str, code: WorkflowCode, graphs: Mapping[str, GraphCode], allow_missing: bool
) -> None:
    """Check that each graph that a workflow invokes by name exists, and has no reactor."""
    for task, name in code.invokes.items():
        subject = f'task "{task}" of "{workflow}" invokes {quote(name)}'
        if name in graphs:
            reactor = graphs[name].info.reactor
            if reactor:
                raise InputError(f'{subject}, which only its reactor "{reactor}" may fire.')
        elif not allow_missing:
            hint = suggestion(name, graphs) or " Write module:graph, or load its file or package."
            raise InputError(f"{subject}, which is no loaded graph.{hint}")
