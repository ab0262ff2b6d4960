"""Which class holds the state of which stream."""

from .entities.state import FoldedEntity
from .groups.group import FoldedGroup
from .ids import ENTITY_PREFIX, EVENT_PREFIX, GROUP_PREFIX, REACTOR_PREFIX
from .items.schema import ITEMS
from .items.state import ItemsState
from .packages.state import PACKAGES, PackagesState
from .published.state import FoldedTopic
from .reactors.state import FoldedReactor
from .runs.state import FoldedRun
from .sources.definition import SOURCES
from .sources.state import SourcesState
from .stream import StreamState


def empty_state(stream_id: str, audit_key: bytes | None = None) -> StreamState:
    """Return the state of a stream before its first event."""
    if stream_id == ITEMS:
        return ItemsState(audit_key)
    if stream_id == SOURCES:
        return SourcesState(audit_key)
    if stream_id == PACKAGES:
        return PackagesState(audit_key)
    if stream_id.startswith(REACTOR_PREFIX):
        return FoldedReactor(stream_id, audit_key)
    if stream_id.startswith(EVENT_PREFIX):
        return FoldedTopic(stream_id, audit_key)
    if stream_id.startswith(GROUP_PREFIX):
        return FoldedGroup(stream_id, audit_key)
    if stream_id.startswith(ENTITY_PREFIX):
        return FoldedEntity(stream_id, audit_key)
    return FoldedRun(stream_id, audit_key)
