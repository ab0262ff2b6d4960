"""What a worker needs of the operating system and of Python, to run bodies and survive them."""

from contextlib import AbstractAsyncContextManager
from typing import Protocol

from ..code.bodies import Body
from ..durable.execution import Execution


class Isolation(Protocol):
    """Runs bodies in child processes."""

    def can_set_apart(self, body: Body) -> bool:
        """Return whether a body that did not ask for it would behave the same in a child."""

    def isolated(self, body: Body, is_requested: bool) -> AbstractAsyncContextManager[Body]:
        """Lend a body that calls this one in a process which is ready, or raise `AttemptError`.

        `is_requested` says that the task has `isolate`, and is not just being set apart.
        """

    async def close(self) -> None:
        """End the processes."""


class DurableCode(Protocol):
    """Calls durable functions, and finds the steps that this process has imported."""

    def in_execution(self, body: Body, execution: Execution, is_whole_run: bool) -> Body:
        """Return a body that calls this one's function as a durable function.

        Only one that `is_whole_run` may restart.
        """

    def step_body(self, name: str, reference: str) -> Body:
        """Return the body of a step that has a queue. `reference` tells it from its namesakes.

        If this process has no such step, the body gives its task back.
        """


class CrashReport(Protocol):
    """Logs the attempts that are under way if this process dies."""

    def arm(self) -> None:
        """Begin to watch the process."""

    def disarm(self) -> None:
        """Stop watching it."""

    def add(self, run: str, task: str) -> int:
        """Note an attempt, and return what `remove` takes."""

    def remove(self, entry: int) -> None:
        """Forget an attempt that has ended."""
