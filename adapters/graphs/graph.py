"""The public `Graph` and `Route` classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, overload

from ...application.code.facades import unwrap
from .reactor import Reactor
from .specs import GraphSpec, valid_name

_F = TypeVar("_F", bound=Callable[..., Any])

NodeRef = str | Callable[..., Any]
"""A node's name, or its function."""


@dataclass(frozen=True)
class Route:
    """What a node with `routes` returns: the node to run next, and the value to pass to it."""

    name: str
    value: Any = None


class WorkflowLike(Protocol):
    """A `Workflow`. A graph needs only its name."""

    @property
    def name(self) -> str:
        """Return the workflow's name."""


class Graph:
    """A small dataflow that runs in memory, as one step. A task invokes it, or a reactor fires it.

    The graph as a whole is validated when it is first used.
    """

    def __init__(self, name: str, *, reactor: Reactor | str | None = None) -> None:
        self.name = valid_name(name)
        if reactor is None or isinstance(reactor, str):
            self.__wakeline__ = GraphSpec(self.name, reactor)
        else:
            self.__wakeline__ = GraphSpec(self.name, unwrap(reactor))
            unwrap(reactor).graphs.append(self.__wakeline__)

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
        starts: WorkflowLike | str | None = None,
    ) -> Callable[[_F], _F]: ...

    def node(
        self, name: Any = None, *, needs: Any = (), routes: Any = (), starts: Any = None
    ) -> Any:
        """Decorate a function to add it as a node, by default under the function's name.

        Parameters are filled by name: from the nodes in `needs`, then from the graph's inputs. In
        a reactor's graph, a terminal node can name a workflow in `starts`. Each output of that
        node, other than None, then starts a run.
        """

        def decorate(function: _F) -> _F:
            node_name = name if isinstance(name, str) else getattr(function, "__name__", "")
            self.__wakeline__.add_node(node_name, function, needs, routes, starts)
            return function

        if callable(name):  # The decorator was used without parentheses.
            return decorate(name)
        return decorate
