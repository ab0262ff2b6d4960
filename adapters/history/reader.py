"""Reads events, the feed and the records."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate

from ...application.ports.event_store import EventRange
from ...application.ports.feed import START_CURSOR, FeedEntry, cursor_order
from ...application.ports.records import RecordKind
from ...domain.events import StoredEvent
from . import announcements
from .backend import Row, Transaction
from .rows import any_of
from .session import SqlPort, reads
from .stored_events import EVENT_COLUMNS, to_event

_LAST = 2**62
_MAX_PAGE_EVENTS = 512
_MAX_PAGE_BYTES = 1024 * 1024
_ENTRIES_PER_PAGE = 100
_RECORDS_PER_PAGE = 500
_IN_RANGE = "(originator_id = ? AND originator_version BETWEEN ? AND ?)"


class SqlHistoryReader(SqlPort):
    """Pages are bounded by bytes, as well as by their number of events."""

    @reads
    def read(
        self, transaction: Transaction, stream: str, after: int, until: int | None = None
    ) -> tuple[list[StoredEvent], bool]:
        return read_page(transaction, stream, after, until)

    @reads
    def read_ranges(
        self, transaction: Transaction, ranges: Sequence[EventRange]
    ) -> list[list[StoredEvent]]:
        found: defaultdict[str, dict[int, StoredEvent]] = defaultdict(dict)
        for condition, parameters in any_of(_IN_RANGE, ranges):
            query = f"SELECT originator_id, {EVENT_COLUMNS} FROM {{events}} WHERE {condition}"
            for stream, position, topic, state in transaction.select_events(query, *parameters):
                found[stream][position] = to_event(position, topic, state)
        return [
            [found[stream][at] for at in range(first, last + 1) if at in found[stream]]
            for stream, first, last in ranges
        ]

    @reads
    def latest_snapshot(self, transaction: Transaction, stream: str) -> int:
        query = (
            "SELECT originator_version FROM {events} WHERE originator_id = ? AND topic LIKE ? "
            "ORDER BY originator_version DESC LIMIT 1"
        )
        found = transaction.select(query, stream, "%.snapshot")
        return found[0][0] if found else 0

    @reads
    def first_event(self, transaction: Transaction) -> tuple[str, StoredEvent] | None:
        order = transaction.dialect.notification_id
        query = (
            f"SELECT originator_id, {EVENT_COLUMNS} FROM {{events}} WHERE originator_id <> ? "
            f"ORDER BY {order} LIMIT 1"
        )
        for stream, *columns in transaction.select_events(query, announcements.STREAM):
            return stream, to_event(*columns)
        return None

    @reads
    def feed_after(
        self, transaction: Transaction, partition: int, cursor: str, until: str | None = None
    ) -> list[FeedEntry]:
        return read_feed(transaction, partition, cursor, until)

    @reads
    def feed_before(
        self, transaction: Transaction, partition: int, until: str | None, count: int
    ) -> str:
        query = (
            "SELECT milliseconds, sequence FROM {feed} "
            "WHERE part = ? AND (milliseconds, sequence) <= (?, ?) "
            "ORDER BY milliseconds DESC, sequence DESC LIMIT 1 OFFSET ?"
        )
        found = transaction.select(query, partition, *_upper_bound(until), count)
        return _cursor_of(found[0]) if found else START_CURSOR

    @reads
    def records(
        self, transaction: Transaction, partition: int, kind: RecordKind, after: str = ""
    ) -> dict[str, str]:
        query = (
            "SELECT name, value FROM {records} WHERE part = ? AND kind = ? AND name > ? "
            f"ORDER BY name LIMIT {_RECORDS_PER_PAGE}"
        )
        return {row[0]: row[1] for row in transaction.select(query, partition, kind, after)}

    @reads
    def set_aside_counts(self, transaction: Transaction) -> tuple[int, int]:
        query = "SELECT count(*), count(DISTINCT originator_id) FROM {set_aside}"
        [(events, streams)] = transaction.select(query)
        return events, streams


def read_page(
    transaction: Transaction, stream: str, after: int, until: int | None = None
) -> tuple[list[StoredEvent], bool]:
    """Return a page of a stream's events after a position, and whether more may follow."""
    source = f"FROM {{events}} WHERE {_IN_RANGE} ORDER BY originator_version"
    sizes = transaction.select(
        f"SELECT originator_version, length(state) {source} LIMIT {_MAX_PAGE_EVENTS}",
        *(stream, min(after + 1, _LAST), _LAST if until is None else until),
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


def read_feed(
    transaction: Transaction, partition: int, cursor: str, until: str | None
) -> list[FeedEntry]:
    """Return a page of the feed's entries after a cursor."""
    query = (
        "SELECT milliseconds, sequence, pointers FROM {feed} WHERE part = ? "
        "AND (milliseconds, sequence) > (?, ?) AND (milliseconds, sequence) <= (?, ?) "
        f"ORDER BY milliseconds, sequence LIMIT {_ENTRIES_PER_PAGE}"
    )
    rows = transaction.select(query, partition, *cursor_order(cursor), *_upper_bound(until))
    return [FeedEntry(_cursor_of(row), row[2]) for row in rows]


def _upper_bound(cursor: str | None) -> tuple[int, int]:
    return (_LAST, 0) if cursor is None else cursor_order(cursor)


def _cursor_of(row: Row) -> str:
    return f"{row[0]}-{row[1]}"
