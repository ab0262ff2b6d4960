"""The interfaces through which a worker calls users' code."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from ...domain.definitions.plan import Plan
from ...domain.failures import Error
from ...domain.runs.results import Result
from ...domain.values import Json, JsonObject
from .context import Context

CLEAN_UP_SECONDS = 5.0
"""How long a command that is stopped has to clean up, before it is killed."""

COMMAND_STOP_SECONDS = CLEAN_UP_SECONDS + 2
"""How long it may take for such a command to be gone."""


class AttemptError(Exception):
    """The failure of one attempt. Its attributes become the fields of a `FailTask` command."""

    def __init__(self, error: Error, classes: tuple[str, ...] = ()) -> None:
        super().__init__(error)
        self.error = error
        self.classes = classes
        """The names of the exception's class and its bases, which a retry policy can match."""
        self.nodes: list[str] | None = None
        """The nodes that ran, if the attempt invoked a graph."""
        self.retry_after: float | None = None
        """How many seconds a server asked us to wait before the next attempt."""
        self.requeue_after: float | None = None
        """The wait in seconds, if the body did not fail but gave its task back."""
        self.step: str | None = None
        self.exception: JsonObject | None = None
        self.raised: BaseException | None = None
        """What a user's function raised, if it ran in this process. It is not stored."""


class GraphResult(NamedTuple):
    """The result of a graph, and the names of the nodes that ran."""

    result: Json
    nodes: list[str]


class Body(Protocol):
    """What a task executes."""

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the result, or raise `AttemptError`. Cancelling the call interrupts the body.

        A body that invokes a graph returns a `GraphResult`.
        """


class Callback(Protocol):
    """An `on_success` or `on_failure` function."""

    async def __call__(self, context: Context, outcome: Result[Any]) -> None:
        """Call the function. Raise `AttemptError` if it fails."""


class WorkflowCode(Protocol):
    """The code of one workflow, from a worker's files or from a package."""

    @property
    def plan(self) -> Plan:
        """Return the definition that new runs pin."""

    @property
    def bodies(self) -> Mapping[str, Body]:
        """Return the bodies, by task name."""

    @property
    def warnings(self) -> Sequence[str]:
        """Return what is doubtful in the code, though the workflow can run."""

    @property
    def invokes(self) -> Mapping[str, str]:
        """Map each task that invokes a graph by name to that name. The worker finds the graph."""

    @property
    def callbacks(self) -> Mapping[tuple[str, str], Callback]:
        """Return the callbacks, by task name and `on_success` or `on_failure`."""
