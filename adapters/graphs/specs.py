"""The internal objects behind `Graph`, `Reactor` and `Accumulator`: what the user declared."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...application.code.registry import ReactorCode
from ...domain.errors import DefinitionError, Problem
from ...domain.fields import check_name
from ...domain.wording import quote
from ..bodies.arguments import Parameter
from ..bodies.functions import UserFunction


@dataclass(frozen=True, eq=False)
class NodeSpec:
    """One node of a graph."""

    name: str
    function: UserFunction
    needs: tuple[str, ...]
    routes: tuple[str, ...]
    starts: str | None
    """The workflow that the node's output starts."""

    @property
    def input_parameters(self) -> list[Parameter]:
        """Return the parameters that no other node fills."""
        parameters = self.function.signature.parameters.values()
        return [parameter for parameter in parameters if parameter.name not in self.needs]


@dataclass(eq=False)
class GraphSpec:
    """A graph that has not been validated yet."""

    name: str
    reactor: "ReactorSpec | str | None"
    nodes: dict[str, NodeSpec] = field(default_factory=dict)

    @property
    def reactor_name(self) -> str | None:
        """Return the name of the reactor that fires the graph, if there is one."""
        if isinstance(self.reactor, ReactorSpec):
            return self.reactor.name
        return self.reactor

    def add_node(
        self, name: str, function: Callable[..., Any], needs: Any, routes: Any, starts: Any
    ) -> None:
        """Add a node, given the arguments of `Graph.node`."""
        if valid_name(name) in self.nodes:
            raise definition_error(
                f'graph "{self.name}" already has a node {quote(name)}. Name this one.'
            )
        workflow = None
        if starts is not None:
            workflow = valid_name(getattr(starts, "name", starts))
        user_function = UserFunction(function)
        if user_function.signature.dependencies:
            raise definition_error(
                f"the node {quote(name)} has a Depends, which only a task can have. Make it a task."
            )
        self.nodes[name] = NodeSpec(
            name=name,
            function=user_function,
            needs=self._node_names(needs),
            routes=self._node_names(routes),
            starts=workflow,
        )

    def _node_names(self, references: Any) -> tuple[str, ...]:
        """Return the distinct names for one node or several, each a name or a function."""
        names = [self._node_name(reference) for reference in as_list(references)]
        return tuple(dict.fromkeys(names))

    def _node_name(self, reference: Any) -> str:
        if isinstance(reference, str):
            return reference
        for node in self.nodes.values():
            if node.function.target is reference:
                return node.name
        # The function may be added later, under its own name.
        return str(getattr(reference, "__name__", reference))


@dataclass(eq=False)
class ReactorSpec:
    """A valid reactor."""

    name: str
    code: ReactorCode
    graphs: list[GraphSpec] = field(default_factory=list)
    """The graphs that were given the `Reactor` object itself, rather than its name."""


@dataclass(frozen=True)
class AccumulatorSpec:
    """One accumulator of a reactor."""

    settings: dict[str, Any] = field(default_factory=dict)
    """The part that is stored in the reactor's definition."""
    function: Callable[[], Any] | None = None
    url: str | None = field(default=None, repr=False)  # It may contain a password.


def as_list(value: Any) -> list[Any]:
    """Return the items of an argument that takes either one item or a list of them."""
    return list(value) if isinstance(value, list | tuple) else [value]


def valid_name(name: object) -> str:
    """Return a name if it is valid, and otherwise raise `DefinitionError`."""
    text = name if isinstance(name, str) else repr(name)
    try:
        return check_name(text)
    except ValueError as error:
        raise definition_error(f"{error}.") from None


def definition_error(*messages: str) -> DefinitionError:
    """Return the error for a graph or a reactor that is not valid."""
    return DefinitionError(Problem(message) for message in messages)
