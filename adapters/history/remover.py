"""Deletes from the database."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...application.ports.feed import cursor_order
from ...application.ports.history import Fate
from ...application.ports.maintenance import Removal, tombstone_text
from ...domain.ids import is_shared_stream
from ...domain.retention import Marker, MarkerRule
from ...domain.sources.definition import SOURCES
from ...domain.sources.source import Source
from ...domain.values import decode
from ...projections.audit.erasure import BLANKABLE_TYPES, Erasure, blanked
from ...projections.stream_row import StreamRow
from .announcements import ERASED, announce
from .backend import Transaction
from .reader import read_feed
from .rows import any_of, delete_rows, find_rows, store_rows
from .schema import TABLES
from .session import SqlPort, writes
from .stored_events import EVENT_COLUMNS, to_event, to_rows


class SqlHistoryRemover(SqlPort):
    """Each removal is one transaction."""

    @writes
    def remove(self, transaction: Transaction, removals: Sequence[Removal], fate: Fate) -> None:
        rows = _ended_rows(transaction, {one.summary.id: one.head for one in removals})
        tombstones = {
            one.summary.id: tombstone_text(one.tombstone) for one in removals if one.tombstone
        }
        _delete_runs(transaction, rows)
        removed = [
            (row.ending, row.recorded_id, row.head, fate, tombstones.get(row.id)) for row in rows
        ]
        transaction.insert("removed", removed)

    async def erase(self, erasures: Sequence[Erasure], sources_until: int) -> None:
        await self._erase(erasures, sources_until)
        await self.session.purge_deleted()

    async def erase_before(self, stream: str, position: int, actor: str, reason: str) -> None:
        await self._erase_before(stream, position, actor, reason)
        await self.session.purge_deleted()

    @writes
    def _erase_before(
        self, transaction: Transaction, stream: str, position: int, actor: str, reason: str
    ) -> None:
        _delete_events_before(transaction, stream, position)
        transaction.execute("DELETE FROM {set_aside} WHERE originator_id = ?", stream)
        announce(transaction, ERASED, actor, [{"run": stream, "reason": reason}])

    @writes
    def trim_before(self, transaction: Transaction, stream: str, position: int) -> None:
        _delete_events_before(transaction, stream, position)

    @writes
    def trim_feed(
        self, transaction: Transaction, partition: int, cursor: str, until: str
    ) -> str | None:
        entries = read_feed(transaction, partition, cursor, until)
        if not entries:
            return None
        streams = {entry: {stream for stream, _, _ in entry.ranges()} for entry in entries}
        kept = find_rows(transaction, set().union(*streams.values())).keys()
        obsolete = [
            (partition, *cursor_order(entry.cursor))
            for entry, ids in streams.items()
            if kept.isdisjoint(ids) and not any(map(is_shared_stream, ids))
        ]
        is_entry = "(part = ? AND milliseconds = ? AND sequence = ?)"
        for condition, parameters in any_of(is_entry, obsolete):
            transaction.execute(f"DELETE FROM {{feed}} WHERE {condition}", *parameters)
        return entries[-1].cursor

    @writes
    def clear(self, transaction: Transaction) -> None:
        for table in TABLES:
            if table != "progress":  # Its versions must go on growing.
                transaction.execute(f"DELETE FROM {{{table}}}")

    @writes
    def _erase(
        self, transaction: Transaction, erasures: Sequence[Erasure], sources_until: int
    ) -> None:
        rows = _ended_rows(transaction, {erasure.run: erasure.head for erasure in erasures})
        rows = [row for row in rows if not row.erased_at]
        erasure_of = {erasure.run: erasure for erasure in erasures}
        _delete_runs(transaction, rows)
        store_rows(transaction, [_erased_row(row, erasure_of[row.id]) for row in rows])
        for row in rows:
            erasure = erasure_of[row.id]
            if sources_until and row.start_key:
                _blank_in_sources(transaction, row.recorded_id, sources_until)
            announce(
                transaction, ERASED, erasure.actor, [{"run": row.id, "reason": erasure.reason}]
            )


def _ended_rows(transaction: Transaction, heads: Mapping[str, str]) -> list[StreamRow]:
    """Return the rows of some runs, but not that of a later run with the same id."""
    rows = find_rows(transaction, heads).values()
    return [row for row in rows if row.ending and row.head == heads[row.id]]


def _delete_runs(transaction: Transaction, rows: Sequence[StreamRow]) -> None:
    for table in ("events", "set_aside"):
        statement = f"DELETE FROM {{{table}}} WHERE originator_id IN ?"
        transaction.execute(statement, [row.id for row in rows])
    transaction.execute("DELETE FROM {output} WHERE run IN ?", [row.id for row in rows])
    delete_rows(transaction, rows)


def _erased_row(row: StreamRow, erasure: Erasure) -> StreamRow:
    """Return all that remains of a run. No field of the old row is kept unless it is named here."""
    return replace(
        erasure.to_row(),
        entry=row.entry,
        ending=row.ending,
        status=row.status,
        expires_at=row.expires_at,
        marker=Marker(MarkerRule.NEVER).text if row.marker else None,
        recorded_as=row.recorded_as,
    )


def _blank_in_sources(transaction: Transaction, run: str, until: int) -> None:
    mentions = f"originator_id = ? AND topic IN ? AND {transaction.dialect.contains}"
    parameters = (SOURCES, list(BLANKABLE_TYPES), run)
    transaction.execute(f"DELETE FROM {{set_aside}} WHERE {mentions}", *parameters)

    query = f"SELECT originator_version FROM {{events}} WHERE {mentions} AND originator_version < ?"
    at_position = "WHERE originator_id = ? AND originator_version = ?"
    for (position,) in transaction.select(query, *parameters, until):
        read = f"SELECT {EVENT_COLUMNS} FROM {{events}} {at_position}"
        event = to_event(*transaction.select_events(read, SOURCES, position)[0])
        # The work of another run may name this one too.
        if event.type != Source.Queued.TOPIC or decode(event.data)["run"] == run:
            [(*_, state)] = to_rows(SOURCES, [blanked(event)])
            update = f"UPDATE {{events}} SET state = ? {at_position}"
            transaction.execute(update, state.encode(), SOURCES, position)


def _delete_events_before(transaction: Transaction, stream: str, position: int) -> None:
    statement = "DELETE FROM {events} WHERE originator_id = ? AND originator_version < ?"
    transaction.execute(statement, stream, position)
