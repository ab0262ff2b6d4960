"""The `Package` aggregate."""

from typing import NamedTuple

from ..aggregate import Aggregate

LOADED = "loaded"
UNLOADED = "unloaded"


class PackageVersion(NamedTuple):
    """One version of a package."""

    version: str
    digest: str
    contents: dict[str, list[str]]
    """The names that the version declares, by kind."""


class Package(Aggregate):
    """One package, as the namespace has seen it. Its id is its name."""

    status: str = UNLOADED
    origin: str | None = None
    """A digest of the path of the folder that the package is in."""
    loaded: PackageVersion | None = None
    error: str | None = None

    class Event(Aggregate.Event):
        """An event of a package."""

        allowed_from = frozenset({LOADED, UNLOADED})

    class Loaded(Event):
        """This version is in service."""

        TOPIC = "package.loaded"

        origin: str
        version: str
        digest: str
        contents: dict[str, list[str]]

        def apply(self, package: "Package") -> None:
            package.status = LOADED
            package.origin = self.origin
            package.loaded = PackageVersion(self.version, self.digest, self.contents)
            package.error = None

    class Failed(Event):
        """A version could not be loaded. Any version that was in service still is."""

        TOPIC = "package.failed"

        origin: str
        error: str

        def apply(self, package: "Package") -> None:
            package.origin = self.origin
            package.error = self.error

    class Unloaded(Event):
        """The package has left its folder, and its work has finished."""

        TOPIC = "package.unloaded"

        def apply(self, package: "Package") -> None:
            package.status = UNLOADED
            package.origin = None
            package.loaded = None
            package.error = None

    def report(self, origin: str, in_service: PackageVersion | None, error: str | None) -> None:
        """Record what a worker has found, where that differs from what is recorded."""
        if in_service:
            is_new = self.loaded is None or self.loaded.digest != in_service.digest
            is_fixed = self.error is not None and not error
            if is_new or is_fixed:
                self.trigger_event(self.Loaded, origin=origin, **in_service._asdict())
        elif self.loaded or not error:
            self.trigger_event(self.Unloaded)
        if error and error != self.error:
            self.trigger_event(self.Failed, origin=origin, error=error)
