"""The life of a package, as the namespace has seen it."""

from collections.abc import Set
from typing import ClassVar

from ..aggregate import Lifecycle, Transition

PACKAGES = "packages"
"""The id of the one stream that holds the events of all packages."""
LOADED, UNLOADED = "loaded", "unloaded"


class Package(Lifecycle):
    """One package. Its id is its name."""

    status: str = UNLOADED
    origin: str | None = None
    """A digest of the path of the folder that it is in."""
    loaded: "PackageLoaded | None" = None
    error: str | None = None


class PackageEvent(Transition):
    """An event of a package."""

    allowed_from: ClassVar[Set[str | None]] = frozenset({LOADED, UNLOADED})


class PackageLoaded(PackageEvent):
    """This version is in service. `contents` lists the names that it declares, by kind."""

    type = "package.loaded"
    target = LOADED

    origin: str
    version: str
    digest: str
    contents: dict[str, list[str]]

    def change(self, package: Package) -> None:
        package.origin, package.loaded, package.error = self.origin, self, None


class PackageFailed(PackageEvent):
    """A load was refused. Any version that was in service still is."""

    type = "package.failed"

    origin: str
    error: str

    def change(self, package: Package) -> None:
        package.origin, package.error = self.origin, self.error


class PackageUnloaded(PackageEvent):
    """It has left its folder, and its work has finished."""

    type = "package.unloaded"
    target = UNLOADED

    def change(self, package: Package) -> None:
        package.origin = package.loaded = package.error = None
