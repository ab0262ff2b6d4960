"""Which kind of fold a stream has."""

from ..domain.ids import REACTOR_PREFIX
from ..domain.items.schema import ITEMS
from ..domain.packages import PACKAGES, Package, PackageEvent
from ..domain.sources.definition import SOURCES
from ..domain.sources.source import Source, SourceEvent
from .board import Board
from .consequences import Consequences
from .draft import Draft
from .reactor import ReactorFold
from .roster import Roster
from .stream import Drafting


def blank_draft(stream: str, audit_key: bytes | None) -> Drafting:
    """Return a stream as it is before its first event."""
    if stream == ITEMS:
        return Board(audit_key)
    if stream == SOURCES:
        return Roster(stream, Source, SourceEvent, audit_key)
    if stream == PACKAGES:
        return Roster(stream, Package, PackageEvent, audit_key)
    return (ReactorFold if stream.startswith(REACTOR_PREFIX) else Draft)(stream, audit_key)


def shared_consequences(fold: Drafting) -> Consequences:
    """Return all the derived data of a stream that is no run's."""
    return Consequences(listing=fold.listing() if isinstance(fold, ReactorFold) else None)
