"""A Redis stream that belongs to a user, from which a reactor takes values."""

from collections.abc import Callable
from typing import Protocol

from ...domain.values import Json


class ExternalStream(Protocol):
    """Reads such a stream."""

    async def after(self, cursor: list[int]) -> list[tuple[list[int], Json]]:
        """Return some entries after an id, each with its id, waiting a few seconds for one."""

    async def close(self) -> None:
        """Close the connection."""


OpenExternalStream = Callable[[str | None, str], ExternalStream]
"""Takes a server's URL, or None for the store's own server, and the stream's key."""
