"""All the code that a worker has. Packages change it while the worker runs."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from ...domain.definitions.plan import Plan
from ...domain.errors import InputError
from ...domain.reactors.definition import ReactorDefinition
from ...domain.values import Json
from ...domain.wording import listing, quote, suggestion
from ..ports.work_queue import queue_name
from .bodies import Body, Callback, WorkflowCode
from .graphs import GraphCode, Invocation


class ReactorCode(NamedTuple):
    """A reactor, with what is not stored: its polling functions, and the URLs of its streams."""

    definition: ReactorDefinition
    pollers: Mapping[str, Callable[[int], Awaitable[Json]]]
    urls: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class CodeBundle:
    """What a worker's own files declare, or one package."""

    workflows: Mapping[str, WorkflowCode] = field(default_factory=dict)
    graphs: Mapping[str, GraphCode] = field(default_factory=dict)
    reactors: Mapping[str, ReactorCode] = field(default_factory=dict)
    owner: str = "the worker's files"


class ServedWorkflow(NamedTuple):
    """The tasks of a workflow that a worker can run, each with the plan that it is from."""

    bodies: dict[str, tuple[Plan, Body]]
    callbacks: dict[tuple[str, str], Callback]


class CodeRegistry:
    """Bundles, put together by name."""

    def __init__(self, own: CodeBundle) -> None:
        self.own = own
        self.arrange([own])

    def arrange(self, current: Sequence[CodeBundle], retiring: Sequence[CodeBundle] = ()) -> None:
        """Replace all. Of retiring bundles, only tasks are taken that no other bundle has."""
        self.plans = [code.plan for bundle in current for code in bundle.workflows.values()]
        self.graphs = {name: one for bundle in current for name, one in bundle.graphs.items()}
        self.reactors = {name: one for bundle in current for name, one in bundle.reactors.items()}
        self.workflows: dict[str, ServedWorkflow] = {}
        for bundle in (*retiring, *current):
            for name, code in bundle.workflows.items():
                bodies = dict(code.bodies)
                for task, graph in code.invokes.items():
                    bodies[task] = Invocation(bodies.get(task), partial(self._find, bundle, graph))
                served = self.workflows.setdefault(name, ServedWorkflow({}, {}))
                served.bodies.update((task, (code.plan, body)) for task, body in bodies.items())
                served.callbacks.update(code.callbacks)

    def queues(self, served: Iterable[str]) -> list[str]:
        """Return the names under which work is offered to a worker of these queues."""
        return [queue_name(workflow, queue) for workflow in self.workflows for queue in served]

    def bound_to(self, reactor: str) -> list[GraphCode]:
        """Return the graphs that a reactor fires."""
        return [graph for graph in self.graphs.values() if graph.facts.reactor == reactor]

    def _find(self, bundle: CodeBundle, name: str) -> GraphCode | None:
        return self.graphs.get(name) or bundle.graphs.get(name)


def check(bundles: Sequence[CodeBundle], open_ended: CodeBundle | None = None) -> None:
    """Raise `InputError` unless these can be in service together. It goes in the load order.

    An `open_ended` bundle may use names that none of them declares.
    """
    reactors: dict[str, ReactorCode] = _by_name("reactor", bundles, lambda one: one.reactors)
    graphs: dict[str, GraphCode] = _by_name("graph", bundles, lambda one: one.graphs)
    for bundle in bundles:
        for facts in (graph.facts for graph in bundle.graphs.values()):
            if facts.reactor and (bundle is not open_ended or facts.reactor in reactors):
                _check_binding(facts.name, facts.reactor, facts.inputs, reactors)
    _by_name("workflow", bundles, lambda one: one.workflows)
    for bundle in bundles:
        for workflow, task, name in _invocations([bundle]):
            claim = f'task "{task}" of "{workflow}" invokes {quote(name)}'
            if name not in graphs and bundle is not open_ended:
                cure = (
                    suggestion(name, graphs) or " Write module:graph, or load its file or package."
                )
                raise InputError(f"{claim}, which is no loaded graph.{cure}")
            if name in graphs and (reactor := graphs[name].facts.reactor):
                raise InputError(f'{claim}, which only its reactor "{reactor}" may fire.')


def used_by(bundles: Iterable[CodeBundle]) -> tuple[set[str], set[str | None]]:
    """Return the names of the graphs that some bundles invoke, and of the reactors they bind."""
    bundles = list(bundles)
    bound = {graph.facts.reactor for bundle in bundles for graph in bundle.graphs.values()}
    return {name for _, _, name in _invocations(bundles)}, bound


def _invocations(bundles: Iterable[CodeBundle]) -> Iterator[tuple[str, str, str]]:
    for bundle in bundles:
        for workflow, code in bundle.workflows.items():
            yield from ((workflow, task, name) for task, name in code.invokes.items())


def _by_name(
    kind: str, bundles: Sequence[CodeBundle], members: Callable[[CodeBundle], Mapping[str, Any]]
) -> dict[str, Any]:
    owners: dict[str, CodeBundle] = {}
    for bundle in bundles:
        for name in members(bundle):
            if (owner := owners.setdefault(name, bundle)) is not bundle:
                raise InputError(f'the {kind} "{name}" is already in {owner.owner}. Rename one.')
    return {name: members(owner)[name] for name, owner in owners.items()}


def _check_binding(
    graph: str, reactor: str, inputs: Iterable[str], reactors: Mapping[str, ReactorCode]
) -> None:
    if reactor not in reactors:
        hint = suggestion(reactor, reactors)
        raise InputError(f'graph "{graph}" is bound to "{reactor}", which is no reactor.{hint}')
    known = reactors[reactor].definition.accumulators
    for name in inputs:
        if name not in known and name != "**":
            hint = suggestion(name, known) or f" It has {listing(known)}."
            raise InputError(
                f'graph "{graph}" takes "{name}", which is no accumulator of "{reactor}".{hint}'
            )
