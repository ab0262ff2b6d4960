"""Which class holds the state of which stream."""

from .ids import REACTOR_PREFIX
from .items.schema import ITEMS
from .items.state import ItemsState
from .packages.state import PACKAGES, PackagesState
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
    return FoldedRun(stream_id, audit_key)
