"""One namespace of one store: its partitions, its clocks and its settings."""

from datetime import datetime
from typing import Protocol


class Namespace(Protocol):
    """It belongs to one event loop, as do the other ports of its store."""

    @property
    def partitions(self) -> int:
        """Return how many partitions the runs are spread over."""

    @property
    def audit_key(self) -> bytes | None:
        """Return the key of the hash chain, if it has one."""

    async def read_format(self) -> int:
        """Return the format that the namespace has now."""

    async def raise_format(self, version: int) -> None:
        """Raise the format to at least `version`, or raise `OldWorkersError`."""

    def partition_of(self, run: str) -> int:
        """Return the partition that holds a stream."""

    def now(self, partition: int) -> datetime:
        """Return the time by the clock of the partition's server."""

    async def open(self, writing: bool) -> None:
        """Check that the namespace can be used, and create it if `writing`.

        It must be called before any other port is. Only the first call costs anything.
        """
