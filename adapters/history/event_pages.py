"""Reads a stream in pages that are bounded by bytes, as well as by their number of events."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from ...domain.events import StoredEvent
from .backend import Transaction
from .stored_events import EVENT_COLUMNS, to_event

LAST = 2**62
"""It is beyond any position and any time."""

IN_RANGE = "(originator_id = ? AND originator_version BETWEEN ? AND ?)"
"""The condition for the events of an `EventRange`."""

_MAX_PAGE_EVENTS = 512
_MAX_PAGE_BYTES = 1024 * 1024


def read_page(
    transaction: Transaction, stream: str, after: int, until: int | None = None
) -> tuple[list[StoredEvent], bool]:
    """Return a page of a stream's events after a position, and whether more may follow."""
    source = f"FROM {{events}} WHERE {IN_RANGE} ORDER BY originator_version"
    sizes = transaction.select(
        f"SELECT originator_version, length(state) {source} LIMIT {_MAX_PAGE_EVENTS}",
        *(stream, min(after + 1, LAST), LAST if until is None else until),
    )
    if not sizes:
        return [], False
    totals = list(accumulate(size or 0 for _, size in sizes))
    count = min(bisect_left(totals, _MAX_PAGE_BYTES) + 1, len(sizes))
    last_position, _ = sizes[count - 1]
    rows = transaction.select_events(
        f"SELECT {EVENT_COLUMNS} {source}", stream, after + 1, last_position
    )
    has_more = count < len(sizes) or count == _MAX_PAGE_EVENTS
    return [to_event(*row) for row in rows], has_more and bool(rows)


def read_pages(transaction: Transaction, stream: str) -> Iterator[list[StoredEvent]]:
    """Yield all events of a stream."""
    page, _ = read_page(transaction, stream, after=0)
    while page:
        yield page
        page, _ = read_page(transaction, stream, page[-1].position)
