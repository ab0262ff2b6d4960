"""Runs a graph: for a task or for a reactor, in a worker or in a package's process."""

import asyncio
import threading
from collections.abc import Awaitable, Iterator, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from inspect import Parameter, isawaitable
from typing import Any

from ...application.code.bodies import AttemptError, GraphResult
from ...application.code.graphs import GraphInfo
from ...domain.failures import BAD_ARGUMENTS, GRAPH_FAILED, Error
from ...domain.values import copy
from ...domain.wording import listing, quote, suggestion
from ..bodies.arguments import Arguments
from ..bodies.functions import as_result, settled
from ..threads import in_thread
from .graph import Graph, GraphNode, Route, refusal


class Executable:
    """A graph that has been checked, with its edges worked out."""

    def __init__(self, graph: Graph) -> None:
        self.nodes = nodes = dict(graph._nodes)
        if problems := [f'graph "{graph.name}": {text}' for text in _problems(graph)]:
            raise refusal(*problems)
        self.entries = [node for node in nodes.values() if not node.needs]
        self.below: dict[str, list[GraphNode]] = {name: [] for name in nodes}
        for node in nodes.values():
            for needed in node.needs:
                self.below[needed].append(node)
        inputs = [
            name
            for node in nodes.values()
            for name in node.function.signature.parameters
            if name not in node.needs
        ]
        inputs += ["**" for node in self.entries if node.function.signature.takes_any]
        reactor = graph._reactor
        self.facts = GraphInfo(
            graph.name,
            reactor if isinstance(reactor, str | None) else reactor.name,
            list(dict.fromkeys(inputs)),
            [name for name in nodes if not self.below[name]],
            {node.name: node.starts for node in nodes.values() if node.starts},
        )

    async def __call__(self, inputs: Mapping[str, Any], max_payload: int) -> GraphResult:
        """Return the outputs of the terminal nodes that ran, or raise `AttemptError`."""
        return await _Execution(self, inputs, max_payload).run()


class _Execution:
    """One run of a graph. A node goes on to what it releases in the same task or thread."""

    def __init__(self, graph: Executable, inputs: Mapping[str, Any], max_payload: int) -> None:
        self._graph, self._inputs, self._max_payload = graph, inputs, max_payload
        self._values: dict[str, Any] = {}
        self._arrived: dict[str, int] = {}
        self._passed_over: set[str] = set()
        self._ran: set[str] = set()
        self._lock = threading.Lock()
        self._is_over = False

    async def run(self) -> GraphResult:
        try:
            await self._follow(self._graph.entries)
        except AttemptError as failure:
            failure.nodes = self._in_order()
            raise
        finally:
            self._is_over = True
        values, terminals = self._values, self._graph.facts.terminals
        return GraphResult(
            {name: values[name] for name in terminals if name in values}, self._in_order()
        )

    def _in_order(self) -> list[str]:
        return [name for name in self._graph.nodes if name in self._ran]

    async def _follow(self, ready: list[GraphNode]) -> None:
        while len(ready) == 1:
            owed: Awaitable[Any] | None = None
            if not ready[0].function.is_async:
                ready, owed = await in_thread(partial(self._follow_in_thread, ready))
                if owed is None:
                    continue
            [node] = ready
            try:
                value = settled(owed) if owed else node.function.call(partial(self._bind, node))
                ready = self._finish(node, await value)
            except AttemptError as failure:
                raise self._failure(node, failure) from None
        if ready:
            branches = [asyncio.ensure_future(self._follow([node])) for node in ready]
            try:
                await asyncio.gather(*branches)
            finally:
                for branch in branches:
                    branch.cancel()

    def _follow_in_thread(
        self, ready: list[GraphNode]
    ) -> tuple[list[GraphNode], Awaitable[Any] | None]:
        """Return the nodes that are next, or one with the awaitable that it has returned."""
        while len(ready) == 1 and not (node := ready[0]).function.is_async and not self._is_over:
            try:
                value = node.function.call_here(partial(self._bind, node))
                if isawaitable(value):
                    return ready, value
                ready = self._finish(node, value)
            except AttemptError as failure:
                raise self._failure(node, failure) from None
        return ready, None

    def _bind(self, node: GraphNode) -> Arguments:
        self._ran.add(node.name)
        signature, positional, named = node.function.signature, [], dict[str, Any]()
        if signature.takes_any:
            named = {name: self._values[name] for name in node.needs if name in self._values}
            named = named if node.needs else copy(dict(self._inputs))
        for name, parameter in signature.parameters.items():
            if name in node.needs and name in self._values:
                value = self._values[name]
            elif name not in node.needs and name in self._inputs:
                value = parameter.check(copy(self._inputs[name]))
            elif parameter.default is not Parameter.empty:
                value = parameter.default
            elif name in node.needs or self._graph.facts.reactor:
                value = None  # It lay on a route not taken, or nothing has arrived there yet.
            else:
                text = f'node "{node.name}" takes "{name}", which is not in the context.'
                raise AttemptError(Error(BAD_ARGUMENTS, text + suggestion(name, self._inputs)))
            if parameter.positional:
                positional.append(value)
            else:
                named[name] = value
        return positional, named

    def _finish(self, node: GraphNode, value: Any) -> list[GraphNode]:
        """Keep a node's value, and return the nodes that can run now."""
        below, untaken = self._graph.below, list[str]()
        if node.routes or type(value) is Route:
            if type(value) is not Route or value.name not in node.routes:
                given = f"the route {quote(value.name)}" if type(value) is Route else "no Route"
                known = listing(node.routes) or "none"
                text = f'node "{node.name}" returned {given}. Its routes are {known}.'
                raise AttemptError(Error(GRAPH_FAILED, text))
            value, untaken = value.value, [name for name in node.routes if name != value.name]
        elif not below[node.name]:
            value = as_result(value, self._max_payload)
        with self._lock:
            self._values[node.name] = value
            self._passed_over.update(untaken)
            ready, ended = list[GraphNode](), [node]
            for one in ended:
                for dependant in below[one.name]:
                    name, needs = dependant.name, dependant.needs
                    self._arrived[name] = arrived = self._arrived.get(name, 0) + 1
                    if arrived < len(needs):
                        continue
                    is_dead = name in self._passed_over or self._values.keys().isdisjoint(needs)
                    (ended if is_dead else ready).append(dependant)
        return ready

    def _failure(self, node: GraphNode, failure: AttemptError) -> AttemptError:
        error, graph = failure.error, self._graph.facts.name
        stock = f'node "{node.name}" of graph "{graph}" failed with {error.code}, and no message'
        described = Error(GRAPH_FAILED, error.message or stock, error.traceback)
        return AttemptError(described, tuple(dict.fromkeys((error.code, *failure.classes))))


def _problems(graph: Graph) -> Iterator[str]:
    nodes = graph._nodes
    needed = {name for node in nodes.values() for name in node.needs}
    if not nodes:
        yield "it has no nodes. Add one with @graph.node()."
    for node in nodes.values():
        for verb, names in (("needs", node.needs), ("has the route", node.routes)):
            for name in (name for name in names if name not in nodes):
                hint = suggestion(name, nodes)
                yield f'node "{node.name}" {verb} {quote(name)}, which is no node.{hint}'
        for name in node.routes:
            if name in nodes and node.name not in nodes[name].needs:
                yield f'node "{name}" is a route of "{node.name}", so it must need it.'
        if node.starts and (node.name in needed or graph._reactor is None):
            yield f'node "{node.name}" has "starts", but is no terminal node of a reactor.'
    try:
        TopologicalSorter({name: node.needs for name, node in nodes.items()}).prepare()
    except CycleError as error:
        yield f"nodes need each other in a cycle: {' -> '.join(error.args[1][::-1])}."
