"""The latest checkpoint of each task. Commits write them, and drop them when the run ends."""

from typing import Protocol


class Checkpoints(Protocol):
    """They are kept beside the history, which records only those that an attempt received."""

    async def read(self, run: str, task: str) -> str | None:
        """Return the text of a task's latest checkpoint."""
