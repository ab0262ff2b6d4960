"""Brings the tables of an earlier layout up to date, in one transaction."""

from dataclasses import replace

from .backend import Transaction
from .refolding import row_from_events
from .rows import delete_rows, select_rows, store_rows
from .schema import LAYOUT, Part, create_missing_tables, find_part

_ROWS_PER_PAGE = 500


def upgrade_part(transaction: Transaction, namespace: str) -> Part | None:
    """Return a namespace's part, having upgraded it unless another process has."""
    transaction.lock_namespaces()
    part = find_part(transaction, namespace)
    if part is None or part.layout == LAYOUT:
        return part
    transaction.use_tables(part.prefix)
    for index in ("created", "error"):
        transaction.execute(f"DROP INDEX {{runs}}_{index}")
    for table in ("{runs}", "{unended}"):
        for column in ("next_retry", "waits"):
            transaction.execute(f"ALTER TABLE {table} ADD {column} {transaction.dialect.text}")
        _fill_in_rows(transaction, table)
    create_missing_tables(transaction)
    statement = "UPDATE wakeline_namespaces SET layout = ? WHERE name = ?"
    transaction.execute(statement, LAYOUT, namespace)
    return part._replace(layout=LAYOUT)


def _fill_in_rows(transaction: Transaction, table: str) -> None:
    source = f"{table} WHERE id > ? AND workflow IS NOT NULL AND erased_at IS NULL ORDER BY id"
    after = ""
    while rows := select_rows(transaction, f"{source} LIMIT ?", after, _ROWS_PER_PAGE):
        after = rows[-1].id
        filled = []
        for old in rows:
            new = row_from_events(transaction, old)
            notes = {name: getattr(new, name) for name in ("terms", "hosts", "next_retry", "waits")}
            filled.append(replace(old, **notes))
        delete_rows(transaction, rows)
        store_rows(transaction, filled)
