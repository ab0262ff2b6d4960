"""The index, which finds runs and reactors without reading their events."""

from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from ...domain.statuses import RunStatus
from ...domain.times import as_utc, format_time
from ...projections.run_state import RunSummary
from ...projections.search.filters import RunFilter
from ...projections.stream_row import Place, from_microseconds, to_microseconds
from ...projections.updates import ReactorRow

_TIME_LENGTH = len("2030-01-01T00:00:00.000000Z")


def sort_key(summary: RunSummary) -> str:
    """Return a run's place in lists, by time of creation and then by id. It serves as a cursor."""
    return format_time(summary.created_at) + summary.id


def cursor_of(place: Place) -> str:
    """Return the `sort_key` of a place."""
    created_at, run = place
    return format_time(from_microseconds(created_at)) + run


def place_of(cursor: str) -> Place:
    """Read a `sort_key`. Any other text gives a place below which there is no run."""
    try:
        created_at = as_utc(datetime.fromisoformat(cursor[:_TIME_LENGTH]))
    except (ValueError, OverflowError):
        return 0, ""
    return to_microseconds(created_at), cursor[_TIME_LENGTH:]


class RunIndex(Protocol):
    """Reads the index. Commits write it."""

    async def summary(self, run: str) -> RunSummary | None:
        """Return one run's row."""

    async def summaries(self, runs: Sequence[str]) -> list[RunSummary]:
        """Return the rows of those of some runs that have one, in the same order."""

    async def unfinished_successor(self, first: str) -> str | None:
        """Return the unfinished run that a run has led to by restarts, if it began their chain."""

    async def matching(self, prefix: str, limit: int) -> list[str]:
        """Return up to `limit` run ids that begin with a prefix."""

    async def page(
        self, selection: RunFilter, below: Place | None, limit: int
    ) -> tuple[list[RunSummary], Place | None]:
        """Return rows by workflow, status and time, newest first. The rest of a filter is ignored.

        If there may be more, also return the place at which this page ends.
        """

    async def count(self, workflow: str | None, statuses: Sequence[RunStatus]) -> list[int]:
        """Return how many runs have each status."""

    async def reactors(self) -> dict[str, ReactorRow]:
        """Return the row of every reactor, by name."""
