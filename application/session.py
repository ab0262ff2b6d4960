"""Access to the store. Opening it and retrying a user's call happen here, for every service."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import TypeVar, TypeVarTuple

from ..domain.formats import FORMAT_1
from .ports.namespace import Namespace
from .retrying import COMMAND_RETRY_SECONDS, retry_for

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")


class StoreSession:
    """Opens a namespace on first use, and retries calls to its ports through a short outage."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._is_open = False
        self._is_open_for_writing = False
        self.format = FORMAT_1
        """The format that the namespace is known to have, at least."""
        self.audit_key = namespace.audit_key
        self.partition_of = namespace.partition_of

    @property
    def partitions(self) -> range:
        """Return the numbers of the partitions. They are known once the store is open."""
        return range(self._namespace.partitions)

    def now(self, partition: int = 0) -> datetime:
        """Return the time by the clock of a partition's server."""
        return self._namespace.now(partition)

    async def open(self, writing: bool = False) -> None:
        """Check that the store can be used. Only `writing` creates the namespace."""
        if self._is_open_for_writing or (self._is_open and not writing):
            return
        await retry_for(COMMAND_RETRY_SECONDS, self._namespace.open, writing)
        self._is_open = True
        self._is_open_for_writing |= writing

    async def read(
        self, call: Callable[[*_Arguments], Awaitable[_T]], *arguments: *_Arguments
    ) -> _T:
        """Make a call to a port that needs no namespace to be created."""
        await self.open()
        return await retry_for(COMMAND_RETRY_SECONDS, call, *arguments)

    async def write(
        self, call: Callable[[*_Arguments], Awaitable[_T]], *arguments: *_Arguments
    ) -> _T:
        """Make a call to a port that stores something. It must be safe to repeat."""
        await self.open(writing=True)
        return await retry_for(COMMAND_RETRY_SECONDS, call, *arguments)

    async def read_format(self) -> int:
        """Return the namespace's format."""
        return await self.read(self._namespace.read_format)

    async def require_format(self, version: int) -> None:
        """Raise the namespace's format if need be, or raise `OldWorkersError`."""
        await self.open(writing=True)
        if version > self.format:
            await self.write(self._namespace.raise_format, version)
            self.format = version
