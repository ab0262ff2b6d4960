"""Finds streams by their rows."""

from collections.abc import Collection

from ...application.ports.history import Ending
from ...application.ports.retention import RunCounts
from ...projections.stream_row import StreamRow
from .backend import Transaction
from .rows import find_rows, select_rows
from .session import SqlPort, reads


class SqlHistoryIndex(SqlPort):
    """Each query but `counts` reads only as much as it gives."""

    @reads
    def rows(self, transaction: Transaction, streams: Collection[str]) -> dict[str, StreamRow]:
        return find_rows(transaction, streams)

    @reads
    def matching(self, transaction: Transaction, prefix: str, limit: int) -> list[str]:
        query = "SELECT id FROM {runs} WHERE id >= ? AND id < ? ORDER BY id"
        # Ids are hexadecimal, and "g" sorts after every hex digit.
        found = transaction.select(f"{query} LIMIT ?", prefix, f"{prefix}g", limit)
        return [run for (run,) in found]

    @reads
    def counts(self, transaction: Transaction) -> RunCounts:
        query = (
            "SELECT workflow, status, count(*) FROM {runs} WHERE erased_at IS NULL GROUP BY 1, 2"
        )
        return {(workflow, status): runs for workflow, status, runs in transaction.select(query)}

    @reads
    def unended(self, transaction: Transaction, after: str, limit: int) -> list[StreamRow]:
        return select_rows(transaction, "{unended} WHERE id > ? ORDER BY id LIMIT ?", after, limit)

    @reads
    def after_ending(self, transaction: Transaction, number: int, limit: int) -> list[StreamRow]:
        source = "{runs} WHERE ending > ? ORDER BY ending LIMIT ?"
        return select_rows(transaction, source, number, limit)

    @reads
    def endings(self, transaction: Transaction, after: int, limit: int) -> list[Ending]:
        page = "WHERE ending > ? ORDER BY ending LIMIT ?"
        query = f"""
            SELECT * FROM (
                SELECT ending, coalesce(recorded_as, id), head,
                    CASE WHEN erased_at IS NOT NULL THEN 'erased' END, marker, id
                FROM {{runs}} {page}
            ) AS kept
            UNION ALL SELECT * FROM (
                SELECT ending, run, head, fate, tombstone, run AS id FROM {{removed}} {page}
            ) AS gone
            ORDER BY 1 LIMIT ?
        """
        return [Ending(*row) for row in transaction.select(query, *(after, limit) * 2, limit)]

    @reads
    def with_unfinished_children(self, transaction: Transaction, runs: Collection[str]) -> set[str]:
        query = "SELECT DISTINCT parent FROM {unended} WHERE parent IS NOT NULL AND parent IN ?"
        return {parent for (parent,) in transaction.select(query, list(runs))}

    @reads
    def forks_of(self, transaction: Transaction, runs: Collection[str]) -> list[str]:
        condition = "origin IS NOT NULL AND origin IN ? AND erased_at IS NULL"
        query = (
            f"SELECT id FROM {{runs}} WHERE {condition} "
            f"UNION SELECT id FROM {{unended}} WHERE {condition} ORDER BY 1"
        )
        return [run for (run,) in transaction.select(query, list(runs), list(runs))]

    @reads
    def expired(
        self, transaction: Transaction, now: int, ended_before: int | None, offset: int, limit: int
    ) -> list[StreamRow]:
        cases = [("expires_at <= ?", now)]
        if ended_before is not None:
            cases.append(("expires_at IS NULL AND ended_at <= ?", ended_before))
        rows = []
        for condition, time in cases:
            source = f"{{runs}} WHERE {condition} ORDER BY expires_at, ended_at LIMIT ? OFFSET ?"
            rows += select_rows(transaction, source, time, limit, offset)
        return rows
