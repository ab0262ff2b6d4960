"""Which kind of fold a stream has."""

from ..domain.ids import REACTOR_PREFIX
from ..domain.items.schema import ITEMS
from ..domain.items.state import ItemsState
from ..domain.named_aggregates import Roster
from ..domain.packages.package import PACKAGES, Package, PackageEvent
from ..domain.runs.draft import Draft
from ..domain.sources.definition import SOURCES
from ..domain.sources.source import Source, SourceEvent
from ..domain.stream import Drafting
from .reactor_state import FoldedReactor
from .updates import ProjectionUpdates


def blank_draft(stream: str, audit_key: bytes | None) -> Drafting:
    """Return a stream as it is before its first event."""
    if stream == ITEMS:
        return ItemsState(audit_key)
    if stream == SOURCES:
        return Roster(stream, Source, SourceEvent, audit_key)
    if stream == PACKAGES:
        return Roster(stream, Package, PackageEvent, audit_key)
    return (FoldedReactor if stream.startswith(REACTOR_PREFIX) else Draft)(stream, audit_key)


def shared_consequences(state: Drafting) -> ProjectionUpdates:
    """Return all the derived data of a stream that is no run's."""
    return ProjectionUpdates(listing=state.listing() if isinstance(state, FoldedReactor) else None)
