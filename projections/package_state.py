"""A package's state, as users see it."""

from dataclasses import dataclass
from datetime import datetime

from ..domain.packages.package import Package
from .record import JsonRecord


@dataclass(frozen=True, slots=True)
class PackageState(JsonRecord):
    """Where a package stands. With an `error`, any `version` is the one that stayed in service."""

    name: str
    status: str
    version: str | None
    contents: dict[str, list[str]]
    error: str | None
    changed_at: datetime


def package_state_of(package: Package) -> PackageState:
    """Return a package's state."""
    loaded = package.loaded
    return PackageState(
        name=package.id,
        status="failed" if package.error and not loaded else package.status,
        version=loaded.version if loaded else None,
        contents=loaded.contents if loaded else {},
        error=package.error,
        changed_at=package.modified_on,
    )
