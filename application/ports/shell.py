"""The shell, which runs the commands of triggers and of pipes."""

from collections.abc import Mapping, Sequence
from typing import Protocol


class Shell(Protocol):
    """Runs a script."""

    async def __call__(
        self,
        script: str,
        variables: Mapping[str, str],
        timeout: float,
        arguments: Sequence[str] | None = None,
        /,
    ) -> str | None:
        """Run a script for at most `timeout` seconds, and return why it failed, if it did."""
