"""The limits that tasks share across runs: who holds a place in each, and who waits for one."""

from typing import Literal, Protocol

from ...domain.definitions.limits import LimitBounds
from ...projections.updates import OutboxMessage

ClaimStatus = Literal["waiting", "restored", "started", "ended", "unused"]
"""Where a task's claim on a limit stands. A `restored` claim held a place before a rebuild."""


class Limits(Protocol):
    """Grants places in order of arrival."""

    def partition_of(self, limit: str) -> int:
        """Return the partition that holds a limit and its outbox messages."""

    async def update(
        self, claim: OutboxMessage, status: ClaimStatus | None, bounds: LimitBounds | None
    ) -> list[OutboxMessage]:
        """Record a claim's status, and return the claims that are granted a place as a result."""
