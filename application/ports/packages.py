"""A folder of packages, and the processes that serve them."""

from collections.abc import Mapping
from typing import Protocol

from ...domain.sources.definition import SourceDefinition
from ..code.registry import CodeBundle


class PackageCopy(Protocol):
    """A private copy of one version of a package, which later edits do not affect."""

    name: str
    version: str
    digest: str
    sources: Mapping[str, SourceDefinition]

    async def start(self, silence_limit: float, /) -> CodeBundle:
        """Start the package's process and return what it declares, or raise `InputError`.

        A process that is silent for `silence_limit` seconds counts as dead.
        """

    async def retire(self) -> None:
        """End the process once no call to it is under way."""

    async def stop(self) -> None:
        """End the process now."""


class PackageFolder(Protocol):
    """The folder that `packages:` names."""

    origin: str
    """A digest of the folder's path."""

    async def entries(self) -> dict[str, object]:
        """Map each entry's name to a value that changes when it does, or raise `InputError`."""

    async def copy(self, entry: str, /) -> PackageCopy:
        """Return a copy of an entry, or raise `InputError`."""
