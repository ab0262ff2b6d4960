"""The output of the runs that are in Redis. `projections/output.py` describes its fields."""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import Protocol


class Outputs(Protocol):
    """A run's output is deleted with the run."""

    async def store(self, run: str, fields: Mapping[str, str], dropped: Collection[str]) -> None:
        """Set and delete some fields, unless the run is gone. Waiters on its commits are told."""

    async def read(self, run: str, fields: Sequence[str]) -> dict[str, str] | None:
        """Return those of some fields that exist, or None if the run is not in Redis."""

    async def with_output(self, runs: Sequence[str]) -> list[str]:
        """Return those of some runs that have any output. All are in one partition."""

    def pages(self, run: str) -> AsyncIterator[dict[str, str]]:
        """Yield all of a run's fields. A field may come twice."""
