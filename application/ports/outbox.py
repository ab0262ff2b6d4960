"""The outbox, which holds timers and messages for other streams, by the time they are due."""

from typing import Protocol

from ...projections.updates import OutboxMessage


class Outbox(Protocol):
    """Takes messages out of the outbox. Commits put them in."""

    @property
    def disruptions(self) -> int:
        """Return how often this process may have passed from one primary to another."""

    async def claim(self, partition: int) -> tuple[list[OutboxMessage], float | None]:
        """Return the due messages, and the seconds until the next is due.

        A claimed message is hidden from other workers for a while, and then comes due again.
        """

    async def messages_for(self, partition: int, run: str) -> list[OutboxMessage]:
        """Return all messages about a run, whether or not they are due."""

    async def defer(self, partition: int, message: OutboxMessage, age: float = 0) -> None:
        """Make a periodic message come due again later, unless it has been deleted.

        What it watches over has lasted for `age` seconds. The older, the less often it comes.
        """

    async def add_for_later(self, partition: int, message: OutboxMessage) -> None:
        """Add a message with no commit. It comes due as late as a claimed one does."""

    async def finish(self, partition: int, message: OutboxMessage) -> None:
        """Delete a message that has been delivered."""

    async def overdue(self, partition: int) -> float:
        """Return for how many seconds the first message has been due, or 0 if none is."""
