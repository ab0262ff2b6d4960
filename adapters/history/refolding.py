"""Makes a stream's row again, from the events that the database has."""

from ...domain.definitions.plan import Plan
from ...projections.stream_row import StreamRow, advance, digest_pinned_in
from .backend import Transaction
from .event_pages import read_pages

_DEFINITION = (
    "SELECT name, value FROM {records} WHERE part = 0 AND kind = 'definitions' AND name = ?"
)


def row_from_events(transaction: Transaction, old: StreamRow) -> StreamRow:
    """Return a new row, which has no number. Its position is 0 if no event is left."""
    row = StreamRow(old.id, entry=old.entry, recorded_as=old.recorded_as)
    for page in read_pages(transaction, old.id):
        digest = digest_pinned_in(page)
        texts = transaction.select(_DEFINITION, digest) if digest else ()
        advance(row, page, {digest: Plan.from_text(text) for digest, text in texts})
    return row
