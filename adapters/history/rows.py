"""Reads, stores and deletes the rows of streams, with their terms."""

from collections.abc import Collection, Sequence
from operator import attrgetter
from typing import Any

from ...domain.batching import batched
from ...projections.stream_row import StreamRow
from ...projections.terms import split_terms
from .backend import Transaction
from .schema import ROW_COLUMNS, ROW_FIELDS

_CASES_PER_STATEMENT = 100
_values_of = attrgetter(*ROW_FIELDS)


def select_rows(transaction: Transaction, source: str, *parameters: Any) -> list[StreamRow]:
    """Return the rows of a table. `source` is all that follows FROM."""
    found = transaction.select(f"SELECT {ROW_COLUMNS} FROM {source}", *parameters)
    return [StreamRow(*values) for values in found]


def find_rows(transaction: Transaction, streams: Collection[str]) -> dict[str, StreamRow]:
    """Return the rows of those of some streams that have one."""
    ids = list(streams)
    # One statement, so that a run which ends meanwhile is in exactly one of the tables.
    source = f"{{unended}} WHERE id IN ? UNION ALL SELECT {ROW_COLUMNS} FROM {{runs}} WHERE id IN ?"
    return {row.id: row for row in select_rows(transaction, source, ids, ids)}


def store_rows(transaction: Transaction, rows: Sequence[StreamRow]) -> None:
    """Store rows that are not in the tables. An ended run gets the next number, if it has none."""
    ended = [row for row in rows if row.ended_at is not None]
    if unnumbered := [row for row in ended if row.ending is None]:
        for number, row in enumerate(unnumbered, last_ending(transaction) + 1):
            row.ending = number
    transaction.insert("runs", list(map(_values_of, ended)))
    transaction.insert("terms", [term for row in ended for term in _terms_of(row)])
    transaction.insert("unended", [_values_of(row) for row in rows if row.ended_at is None])


def delete_rows(transaction: Transaction, rows: Sequence[StreamRow]) -> None:
    """Delete rows as they are stored."""
    if unended := [row.id for row in rows if row.ended_at is None]:
        transaction.execute("DELETE FROM {unended} WHERE id IN ?", unended)
    if ended := [row for row in rows if row.ended_at is not None]:
        transaction.execute("DELETE FROM {runs} WHERE id IN ?", [row.id for row in ended])
        condition = "(term = ? AND created_at = ? AND ending = ?)"
        terms = [term for row in ended for term in _terms_of(row)]
        for statement, parameters in any_of(condition, terms):
            transaction.execute(f"DELETE FROM {{terms}} WHERE {statement}", *parameters)


def any_of(condition: str, cases: Sequence[Sequence[Any]]) -> list[tuple[str, list[Any]]]:
    """Return conditions that together hold for any of some cases, each with its parameters."""
    return [
        (" OR ".join([condition] * len(group)), [value for case in group for value in case])
        for group in batched(cases, _CASES_PER_STATEMENT)
    ]


def _terms_of(row: StreamRow) -> list[tuple[str, int | None, int | None]]:
    return [(term, row.created_at, row.ending) for term in split_terms(row.terms)]


def last_ending(transaction: Transaction) -> int:
    """Return how many runs the database has seen end."""
    query = "SELECT max(ending) FROM {runs} UNION ALL SELECT max(ending) FROM {removed}"
    return max(number or 0 for (number,) in transaction.select(query))
