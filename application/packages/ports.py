"""What the reconciler needs of a folder of packages."""

from collections.abc import Mapping
from typing import Protocol

from ...domain.sources.definition import SourceDefinition
from ..code.registry import CodeBundle


class PackageCopy(Protocol):
    """A private copy of one version of a package, which later edits do not reach."""

    name: str
    version: str
    digest: str
    sources: Mapping[str, SourceDefinition]

    async def start(self, patience: float) -> CodeBundle:
        """Start its process, and return what it declares, or raise `InputError`.

        A process that is silent for `patience` seconds counts as dead.
        """

    async def retire(self) -> None:
        """End its process once no call is under way."""

    async def stop(self) -> None:
        """End its process now."""


class PackageFolder(Protocol):
    """The folder that `packages:` names."""

    origin: str
    """A digest of its path."""

    async def entries(self) -> dict[str, object]:
        """Return each entry's name, with a mark that changes with it, or raise `InputError`."""

    async def copy(self, entry: str) -> PackageCopy:
        """Return a copy of an entry, or raise `InputError`."""
