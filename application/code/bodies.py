"""What a worker needs of users' code."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from ...domain.definitions.plan import Plan
from ...domain.failures import Error
from ...domain.runs.results import Result
from ...domain.values import Json
from .context import Context


class AttemptError(Exception):
    """Carries the failure of an attempt, with the names of its exception's classes."""

    def __init__(self, error: Error, classes: tuple[str, ...] = ()) -> None:
        super().__init__(error)
        self.error = error
        self.classes = classes
        self.nodes: list[str] | None = None
        self.retry_after: float | None = None


class GraphResult(NamedTuple):
    """A result, with the nodes of a graph that ran for it."""

    result: Json
    nodes: list[str]


class Body(Protocol):
    """What a task executes."""

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the result, bare or `GraphResult`, or raise `AttemptError`. A cancel interrupts it."""


class Callback(Protocol):
    """An `on_success` or `on_failure` function."""

    async def __call__(self, context: Context, outcome: Result[Any]) -> None:
        """Call it, or raise `AttemptError`."""


class WorkflowCode(Protocol):
    """One workflow, as the worker's own files give it."""

    @property
    def plan(self) -> Plan:
        """Return the definition that new runs pin."""

    @property
    def bodies(self) -> Mapping[str, Body]:
        """Return the bodies by task."""

    @property
    def invokes(self) -> Mapping[str, str]:
        """Return, by task, the graphs that are invoked by name and so are not in `bodies`."""

    @property
    def callbacks(self) -> Mapping[tuple[str, str], Callback]:
        """Return the callbacks by task, and `on_success` or `on_failure`."""
