"""Reads events, the feed, the records and the output of runs."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from ...application.ports.event_store import EventRange
from ...application.ports.feed import START_CURSOR, FeedEntry, cursor_order
from ...application.ports.records import RecordKind
from ...domain.events import StoredEvent
from . import announcements
from .backend import Row, Transaction
from .event_pages import IN_RANGE, LAST, read_page
from .rows import any_of
from .session import SqlPort, reads
from .stored_events import EVENT_COLUMNS, to_event

_ENTRIES_PER_PAGE = 100
_RECORDS_PER_PAGE = 500
_OUTPUT_FIELDS_PER_PAGE = 100


class SqlHistoryReader(SqlPort):
    """No call reads more than a page."""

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
        for condition, parameters in any_of(IN_RANGE, ranges):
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
    def output(self, transaction: Transaction, run: str, fields: Sequence[str]) -> dict[str, str]:
        query = "SELECT field, value FROM {output} WHERE run = ? AND field IN ?"
        return {row[0]: row[1] for row in transaction.select(query, run, list(fields))}

    @reads
    def with_output(self, transaction: Transaction, runs: Collection[str]) -> list[str]:
        query = "SELECT DISTINCT run FROM {output} WHERE run IN ?"
        return [run for (run,) in transaction.select(query, list(runs))]

    @reads
    def output_page(self, transaction: Transaction, run: str, after: str) -> dict[str, str]:
        query = (
            "SELECT field, value FROM {output} WHERE run = ? AND field > ? "
            f"ORDER BY field LIMIT {_OUTPUT_FIELDS_PER_PAGE}"
        )
        return {row[0]: row[1] for row in transaction.select(query, run, after)}

    @reads
    def set_aside_counts(self, transaction: Transaction) -> tuple[int, int]:
        query = "SELECT count(*), count(DISTINCT originator_id) FROM {set_aside}"
        [(events, streams)] = transaction.select(query)
        return events, streams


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
    return (LAST, 0) if cursor is None else cursor_order(cursor)


def _cursor_of(row: Row) -> str:
    return f"{row[0]}-{row[1]}"
