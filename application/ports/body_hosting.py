"""What a worker needs of the operating system in order to survive its bodies."""

from contextlib import AbstractAsyncContextManager
from typing import Protocol

from ..code.bodies import Body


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
