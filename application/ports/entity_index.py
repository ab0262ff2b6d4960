"""The lists of entities, by type."""

from typing import Protocol


class EntityIndex(Protocol):
    """It is written by commits, and covers all partitions."""

    async def counts(self) -> dict[str, int]:
        """Return how many entities each type has, if it has any."""

    async def keys(self, type_name: str, after: str, limit: int) -> list[str]:
        """Return a type's next keys, in order."""
