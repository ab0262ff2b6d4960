"""The namespace's record of its packages."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from ...domain.named_aggregates import Roster
from ...domain.packages import package as events
from ...domain.packages.package import PACKAGES, Package
from ...projections.record import JsonRecord
from ..engine import Engine


@dataclass(frozen=True, slots=True)
class PackageState(JsonRecord):
    """Where a package stands. With an `error`, any `version` is the one that stayed in service."""

    name: str
    status: str
    version: str | None
    contents: dict[str, list[str]]
    error: str | None
    changed_at: datetime


class Version(NamedTuple):
    """A version that is in service."""

    version: str
    digest: str
    contents: dict[str, list[str]]


async def recorded(engine: Engine) -> list[Package]:
    """Return a copy of every package that has an event."""

    def copies(roster: Roster[Package]) -> list[Package]:
        return [copy.copy(one) for one in roster.members.values() if one.version]

    return await engine.decide_on(PACKAGES, Roster, copies, writing=False)


async def states(engine: Engine) -> list[PackageState]:
    """Return where each package stands."""
    return [
        PackageState(
            one.id,
            "failed" if one.error and not one.loaded else one.status,
            one.loaded.version if one.loaded else None,
            one.loaded.contents if one.loaded else {},
            one.error,
            one.modified_on,
        )
        for one in await recorded(engine)
    ]


async def record(
    engine: Engine, origin: str, in_service: Mapping[str, Version], errors: Mapping[str, str]
) -> None:
    """Record how a folder's packages stand, where that is news. Every worker may say the same."""

    def intent(roster: Roster[Package]) -> None:
        known = [name for name, one in roster.members.items() if one.origin == origin]
        for name in dict.fromkeys((*known, *in_service, *errors)):
            package, version, error = roster[name], in_service.get(name), errors.get(name)
            is_mended = package.error and not error
            if version and (is_mended or version.digest != getattr(package.loaded, "digest", None)):
                roster.record(package, events.PackageLoaded, origin=origin, **version._asdict())
            elif not version and (package.loaded or not error):
                roster.record(package, events.PackageUnloaded)
            if error and error != package.error:
                roster.record(package, events.PackageFailed, origin=origin, error=error)

    await engine.decide_on(PACKAGES, Roster, intent)
