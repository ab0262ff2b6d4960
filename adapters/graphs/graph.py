"""Graphs written in Python."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, overload

from ...domain.errors import DefinitionError, Problem
from ...domain.fields import check_name
from ...domain.wording import quote
from ..bodies.functions import Function

if TYPE_CHECKING:
    from ..workflows.workflow import Workflow
    from .reactor import Reactor

_F = TypeVar("_F", bound=Callable[..., Any])
NodeRef = str | Callable[..., Any]


@dataclass(frozen=True)
class Route:
    """What a node with `routes` returns: the node to go on to, and the value that it gets."""

    name: str
    value: Any = None


@dataclass(frozen=True, eq=False)
class GraphNode:
    """A node, as it was declared."""

    name: str
    function: Function
    needs: tuple[str, ...]
    routes: tuple[str, ...]
    starts: str | None


class Graph:
    """A small dataflow that runs in memory, as one step. A task invokes it, or a reactor fires it.

    It is checked as a whole when it is first used.
    """

    def __init__(self, name: str, *, reactor: "Reactor | str | None" = None) -> None:
        self.name = valid_name(name)
        self._reactor = reactor
        self._nodes: dict[str, GraphNode] = {}
        if reactor is not None and not isinstance(reactor, str):
            reactor._graphs.append(self)

    def __repr__(self) -> str:
        return f"Graph({self.name!r})"

    @overload
    def node(self, function: _F, /) -> _F: ...

    @overload
    def node(
        self,
        name: str | None = None,
        *,
        needs: NodeRef | Sequence[NodeRef] = (),
        routes: Sequence[str] = (),
        starts: "Workflow | str | None" = None,
    ) -> Callable[[_F], _F]: ...

    def node(
        self, name: Any = None, *, needs: Any = (), routes: Any = (), starts: Any = None
    ) -> Any:
        """Decorate a function to add it as a node, by default under its own name.

        Its parameters are filled by name: from the nodes that it needs, then from the graph's
        inputs. In a reactor's graph, a terminal node's output, unless None, `starts` a workflow.
        """

        def decorate(function: _F) -> _F:
            own = name if isinstance(name, str) else getattr(function, "__name__", "")
            if valid_name(own) in self._nodes:
                raise refusal(
                    f'graph "{self.name}" already has a node {quote(own)}. Name this one.'
                )
            workflow = None if starts is None else valid_name(getattr(starts, "name", starts))
            links = self._names(needs), self._names(routes)
            self._nodes[own] = GraphNode(own, Function(function), *links, workflow)
            return function

        return decorate(name) if callable(name) else decorate

    def _names(self, nodes: Any) -> tuple[str, ...]:
        def name_of(node: Any) -> str:
            if isinstance(node, str):
                return node
            known = (one.name for one in self._nodes.values() if one.function.function is node)
            return str(next(known, getattr(node, "__name__", node)))

        given = nodes if isinstance(nodes, list | tuple) else [nodes]
        return tuple(dict.fromkeys(map(name_of, given)))


def valid_name(name: object) -> str:
    """Return a name, or raise `DefinitionError`."""
    try:
        return check_name(name if isinstance(name, str) else repr(name))
    except ValueError as error:
        raise refusal(f"{error}.") from None


def refusal(*messages: str) -> DefinitionError:
    """Return the error of a graph or a reactor that is not valid."""
    return DefinitionError(map(Problem, messages))
