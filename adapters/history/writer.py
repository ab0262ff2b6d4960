"""Adds to the database. Each write of the copier's also stores its progress, or stores nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from eventsourcing.persistence import IntegrityError, Tracking

from ...application.ports.feed import FeedEntry, cursor_order
from ...application.ports.history import Batch, CopyConflictError, Ending, Progress
from ...application.ports.records import RecordKind
from ...application.ports.retention import COPIER
from ...domain.definitions.plan import Plan
from ...projections.children import children_started_in
from ...projections.stream_row import advance
from .announcements import RETRACTED, announce
from .backend import EventRow, Transaction
from .event_pages import read_pages
from .refolding import row_from_events
from .rows import delete_rows, find_rows, store_rows
from .session import SqlPort, SqlSession, reads, writes
from .stored_events import EVENT_COLUMNS, to_rows


class SqlHistoryWriter(SqlPort):
    """The library's tracking holds each partition's version, and refuses one that is not new."""

    def __init__(self, session: SqlSession, namespace: str) -> None:
        super().__init__(session)
        self._namespace = namespace

    @reads
    def progress(self, transaction: Transaction, partition: int) -> Progress:
        query = (
            "SELECT notification_id, entry, digest, former_lineage, unreconciled_since "
            "FROM {progress}, {tracking} WHERE part = ? AND application_name = ?"
        )
        found = transaction.select(query, partition, self._tracking_name(partition))
        return Progress(*found[0]) if found else Progress()

    @writes
    def append(
        self, transaction: Transaction, partition: int, progress: Progress, batch: Batch
    ) -> None:
        self._store_progress(transaction, partition, progress)
        _store_definitions(transaction, batch.plans)
        delete_rows(transaction, [row for row in batch.rows if row.position])
        event_rows: list[EventRow] = []
        for row, events in zip(batch.rows, batch.events, strict=True):
            if events:
                advance(row, events, batch.plans)
                event_rows += to_rows(row.id, events)
        transaction.record_events(event_rows)
        store_rows(transaction, batch.rows)
        if batch.entries:
            _store_entries(transaction, partition, batch.entries)

    @writes
    def retract(
        self, transaction: Transaction, partition: int, progress: Progress, stream: str, after: int
    ) -> None:
        self._store_progress(transaction, partition, progress)
        row = find_rows(transaction, [stream]).get(stream)
        if row is None:
            return
        later = "FROM {events} WHERE originator_id = ? AND originator_version > ?"
        copy = f"INSERT INTO {{set_aside}} SELECT originator_id, {EVENT_COLUMNS} {later}"
        transaction.execute(copy, stream, after)
        transaction.execute(f"DELETE {later}", stream, after)
        delete_rows(transaction, [row])
        if row.ending is not None:
            transaction.insert("removed", [(row.ending, stream, row.head, "retracted", None)])
        if (shortened := row_from_events(transaction, row)).position:
            store_rows(transaction, [shortened])
        announce(transaction, RETRACTED, COPIER, [{"run": stream, "position": after + 1}])

    @writes
    def rename(
        self, transaction: Transaction, partition: int, progress: Progress, run: str, new_id: str
    ) -> None:
        self._store_progress(transaction, partition, progress)
        row = find_rows(transaction, [run]).get(run)
        if row is None:
            return
        announce(transaction, RETRACTED, COPIER, [{"run": run, "position": 1, "kept_as": new_id}])
        # The events get new notification ids, so that a follower meets them under the new id.
        children = []
        for page in read_pages(transaction, run):
            transaction.record_events(to_rows(new_id, page))
            children += children_started_in(page)
        for table in ("{runs}", "{unended}"):
            transaction.execute(f"UPDATE {table} SET origin = ? WHERE origin = ?", new_id, run)
            transaction.execute(f"UPDATE {table} SET parent = ? WHERE id IN ?", new_id, children)
        transaction.execute("UPDATE {output} SET run = ? WHERE run = ?", new_id, run)
        transaction.execute("DELETE FROM {events} WHERE originator_id = ?", run)
        delete_rows(transaction, [row])
        store_rows(transaction, [replace(row, id=new_id, recorded_as=run, marker=None)])

    @writes
    def put_records(
        self,
        transaction: Transaction,
        partition: int,
        kind: RecordKind,
        records: Mapping[str, str],
        replace_all: bool,
    ) -> None:
        delete = "DELETE FROM {records} WHERE part = ? AND kind = ?"
        if replace_all:
            transaction.execute(delete, partition, kind)
        else:
            transaction.execute(f"{delete} AND name IN ?", partition, kind, list(records))
        transaction.insert("records", [(partition, kind, *record) for record in records.items()])

    @writes
    def put_output(
        self, transaction: Transaction, outputs: Mapping[str, Mapping[str, str]]
    ) -> None:
        rows = []
        for run, row in find_rows(transaction, outputs).items():
            if not row.erased_at:
                statement = "DELETE FROM {output} WHERE run = ? AND field IN ?"
                transaction.execute(statement, run, list(outputs[run]))
                rows += [(run, *field) for field in outputs[run].items()]
        transaction.insert("output", rows)

    @writes
    def put_removed(self, transaction: Transaction, endings: Sequence[Ending]) -> None:
        rows = [(one.number, one.run, one.head, one.fate, one.tombstone) for one in endings]
        transaction.insert("removed", rows)

    def _store_progress(self, transaction: Transaction, partition: int, progress: Progress) -> None:
        try:
            transaction.record_tracking(Tracking(self._tracking_name(partition), progress.version))
        except IntegrityError:
            raise CopyConflictError from None
        transaction.execute(
            "INSERT INTO {progress} VALUES (?, ?, ?, ?, ?) ON CONFLICT (part) DO UPDATE SET "
            "entry = excluded.entry, digest = excluded.digest, "
            "former_lineage = excluded.former_lineage, "
            "unreconciled_since = excluded.unreconciled_since",
            *(partition, *progress[1:]),
        )

    def _tracking_name(self, partition: int) -> str:
        return f"{self._namespace}:{partition}"


def _store_definitions(transaction: Transaction, plans: Mapping[str, Plan]) -> None:
    if not plans:
        return
    missing = {digest: one for plan in plans.values() for digest, one in plan.family().items()}
    query = "SELECT name FROM {records} WHERE part = 0 AND kind = 'definitions' AND name IN ?"
    for (digest,) in transaction.select(query, list(missing)):
        del missing[digest]
    rows = [(0, "definitions", digest, plan.text) for digest, plan in missing.items()]
    transaction.insert("records", rows)


def _store_entries(transaction: Transaction, partition: int, entries: Sequence[FeedEntry]) -> None:
    """Store entries of the feed. After a fail-over, some may have been stored before."""
    pointers = {cursor_order(entry.cursor): entry.pointers for entry in entries}
    span = (partition, *min(pointers), *max(pointers))
    in_span = (
        "FROM {feed} WHERE part = ? "
        "AND (milliseconds, sequence) >= (?, ?) AND (milliseconds, sequence) <= (?, ?)"
    )
    stored = transaction.select(f"SELECT milliseconds, sequence, pointers {in_span}", *span)
    for milliseconds, sequence, old in stored:
        new = pointers.get((milliseconds, sequence), "")
        pointers[milliseconds, sequence] = old if old.endswith(new) else f"{old} {new}"
    if stored:
        transaction.execute(f"DELETE {in_span}", *span)
    transaction.insert("feed", [(partition, *order, text) for order, text in pointers.items()])
