"""Which kind of fold a stream has."""

from ..domain.items.schema import ITEMS
from ..domain.sources.definition import SOURCES
from .board import Board
from .draft import Draft
from .roster import Roster

AnyDraft = Draft | Board | Roster


def blank_draft(stream: str, audit_key: bytes | None) -> AnyDraft:
    """Return a stream as it is before its first event."""
    if stream == ITEMS:
        return Board(audit_key)
    return Roster(audit_key) if stream == SOURCES else Draft(stream, audit_key)
