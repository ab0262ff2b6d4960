"""The limits that tasks share across runs: who holds a place in each, and who waits for one."""

from typing import Literal, NamedTuple, Protocol

from ...domain.definitions.limits import LimitBounds, LimitOverride
from ...projections.updates import OutboxMessage

CLAIMS_TO_SHOW = 20
"""How many of a limit's holders, and of its waiters, are named."""

ClaimStatus = Literal["waiting", "restored", "started", "ended", "unused"]
"""Where a task's claim on a limit stands. A `restored` claim held a place before a rebuild."""


class LimitUse(NamedTuple):
    """One limit that has claims. Under `per`, each value has its own."""

    limit: str
    bounds: LimitBounds
    """As its latest claim declared them."""
    holding: int
    waiting: int
    holders: list[OutboxMessage]
    """Some of the claims that hold a place."""
    waiters: list[OutboxMessage]
    """Those that have waited longest."""


class Limits(Protocol):
    """Grants places in order of arrival."""

    def partition_of(self, limit: str) -> int:
        """Return the partition that holds a limit and its outbox messages."""

    async def update(
        self, claim: OutboxMessage, status: ClaimStatus | None, bounds: LimitBounds | None
    ) -> list[OutboxMessage]:
        """Record a claim's status, and return the claims that are granted a place as a result."""

    async def in_use(self) -> list[LimitUse]:
        """Return every limit that has a claim, or a start within its period."""

    async def overrides(self) -> dict[str, LimitOverride]:
        """Return the overrides, by the declared names of their limits."""

    async def set_override(self, name: str, override: LimitOverride | None) -> None:
        """Store an override in every partition. None deletes it."""
