"""What a worker needs of a graph, and the body of a task that invokes one."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from ...domain.failures import PACKAGE_UNAVAILABLE, Error
from ...domain.values import JsonObject
from .bodies import AttemptError, Body, GraphResult
from .context import Context


class GraphInfo(NamedTuple):
    """What is known of a graph without its code."""

    name: str
    reactor: str | None
    inputs: list[str]
    """The parameters that no node fills. `**` stands for all that there is."""
    terminals: list[str]
    starts: dict[str, str]
    """The workflow that each of some terminal nodes starts."""


class GraphCode(Protocol):
    """A graph, in this process or in a package's."""

    @property
    def facts(self) -> GraphInfo:
        """Return what is known of it."""

    async def __call__(self, inputs: Mapping[str, Any], max_payload: int) -> GraphResult:
        """Return the outputs of the terminal nodes that ran, or raise `AttemptError`."""


class Invocation:
    """Runs a task's own body, if it has one, and then a graph."""

    def __init__(self, body: Body | None, find: Callable[[], GraphCode | None]) -> None:
        self.body = body
        self._find = find

    async def __call__(self, context: Context, max_payload: int) -> GraphResult:
        """Return what the body wrote, with the graph's outputs over it."""
        result = await self.body(context, max_payload) if self.body else None
        written: JsonObject = result if isinstance(result, dict) else {}
        if result is not None and result is not written:
            written[context.task] = result
        if not (graph := self._find()):
            raise AttemptError(Error(PACKAGE_UNAVAILABLE, "the graph's package is not loaded."))
        outputs, nodes = await graph(ChainMap(written, context), max_payload)  # type: ignore[arg-type]
        return GraphResult(written | outputs, nodes)
