"""The index, which finds runs and reactors without reading their events."""

from collections.abc import Collection, Sequence
from typing import Protocol

from ...domain.statuses import RunStatus
from ...projections.run_state import RunSummary
from ...projections.updates import ReactorRow


class RunIndex(Protocol):
    """Reads the index. Commits write it."""

    async def summary(self, run: str) -> RunSummary | None:
        """Return one run's row."""

    async def matching(self, prefix: str, limit: int) -> list[str]:
        """Return up to `limit` run ids that begin with a prefix."""

    async def page(
        self, workflow: str | None, statuses: Collection[RunStatus], cursor: str, limit: int
    ) -> tuple[list[RunSummary], str]:
        """Return rows, newest first, and the cursor of the next page if there may be one.

        A cursor is a time of creation followed by an id. The page begins below it.
        """

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        """Return how many runs have each status."""

    async def reactors(self) -> dict[str, ReactorRow]:
        """Return the row of every reactor, by name."""
