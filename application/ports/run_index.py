"""The index, which finds runs and reactors without reading their events."""

from collections.abc import Collection, Sequence
from typing import Protocol

from ...domain.statuses import RunStatus
from ...domain.times import format_time
from ...projections.run_state import RunSummary
from ...projections.updates import ReactorRow


def sort_key(summary: RunSummary) -> str:
    """Return a run's place in lists, by time of creation and then by id. It serves as a cursor."""
    return format_time(summary.created_at) + summary.id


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

        A cursor is a `sort_key`. The page begins below it.
        """

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        """Return how many runs have each status."""

    async def reactors(self) -> dict[str, ReactorRow]:
        """Return the row of every reactor, by name."""
