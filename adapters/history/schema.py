"""The tables of a history database. Each namespace has its own, and a row in one that all share.

| Table | Holds |
|---|---|
| `events` | every event. This is the recorder's table |
| `runs` | the row of each ended run. Rows are added in the order of ending, and seldom change |
| `unended` | the rows of unfinished runs and of the streams that never end |
| `terms` | what ended runs are searched by |
| `removed` | the id and head of each ended run that is gone, which attestations still cover |
| `set_aside` | the events that a fail-over has taken back |
| `feed` | the feed, for subscribers who are behind what Redis keeps |
| `progress` | how far each partition is copied. Its version is the recorder's tracking |
| `records` | definitions, and copies of the small records that a restore needs |
| `output` | the logs, progress and streams of the runs that have left Redis |
"""

import secrets
from dataclasses import fields
from typing import NamedTuple

from ...domain.errors import StoreError
from ...projections.stream_row import StreamRow
from .backend import Dialect, Transaction
from .views import create_views

TABLES = (
    "events",
    "runs",
    "unended",
    "terms",
    "removed",
    "set_aside",
    "feed",
    "progress",
    "records",
    "output",
)

ROW_FIELDS = tuple(field.name for field in fields(StreamRow))
ROW_COLUMNS = ", ".join(ROW_FIELDS)

LAYOUT = 2
"""The version of these tables. `upgrade.py` brings earlier ones up to it."""

INDEXED_KEY_LENGTH = 200
"""PostgreSQL's indexes hold only short keys, so a start key is indexed by its beginning."""

INDEXED_KEY = f"substr(start_key, 1, {INDEXED_KEY_LENGTH})"

_NUMBER_FIELDS = {"position", "ending", "created_at", "ended_at", "expires_at", "erased_at"}
_RUN_INDEXES = {
    "created": "(created_at, workflow, status, version, erased_at)",
    "status": "(status, created_at)",
    "workflow": "(workflow, created_at)",
    "version": "(version, created_at) WHERE version IS NOT NULL",
    "key": f"({INDEXED_KEY}) WHERE start_key IS NOT NULL",
    "origin": "(origin) WHERE origin IS NOT NULL",
    "expiry": "(expires_at, ended_at)",
}


class Part(NamedTuple):
    """One namespace's part of a database."""

    prefix: str
    """What the names of its tables begin with."""
    identity: str
    layout: int = LAYOUT


def find_part(transaction: Transaction, namespace: str) -> Part | None:
    """Return a namespace's part, if it has one."""
    query = "SELECT number, identity, layout FROM wakeline_namespaces WHERE name = ?"
    for number, identity, layout in transaction.select(query, namespace):
        if layout > LAYOUT:
            raise StoreError("a newer wakeline has changed the history database. Upgrade wakeline.")
        return Part(_prefix_of(number), identity, layout)
    return None


def ensure_part(transaction: Transaction, namespace: str) -> Part:
    """Return a namespace's part, creating its tables if need be."""
    transaction.lock_namespaces()
    transaction.execute(
        "CREATE TABLE IF NOT EXISTS wakeline_namespaces (number BIGINT PRIMARY KEY, "
        "name TEXT NOT NULL UNIQUE, identity TEXT NOT NULL, layout BIGINT NOT NULL)"
    )
    if part := find_part(transaction, namespace):
        return part

    others = transaction.select("SELECT name, number FROM wakeline_namespaces ORDER BY number")
    numbers = {row[0]: row[1] for row in others}
    number = numbers[namespace] = max(numbers.values(), default=0) + 1
    part = Part(_prefix_of(number), secrets.token_hex(8))
    transaction.execute(
        "INSERT INTO wakeline_namespaces VALUES (?, ?, ?, ?)",
        *(number, namespace, part.identity, LAYOUT),
    )
    transaction.use_tables(part.prefix)
    transaction.create_recorder_tables()
    create_missing_tables(transaction)
    create_views(transaction, {name: _prefix_of(number) for name, number in numbers.items()})
    return part


def create_missing_tables(transaction: Transaction) -> None:
    """Create the tables and indexes that a namespace does not have yet, but the recorder's."""
    for statement in _create_statements(transaction.dialect):
        verb, kind, rest = statement.split(" ", 2)
        transaction.execute(f"{verb} {kind} IF NOT EXISTS {rest}")


def with_table_names(statement: str, prefix: str, dialect: Dialect) -> str:
    """Return a statement with the names of a namespace's tables in place of `{runs}` and so on."""
    for table in TABLES:
        statement = statement.replace(f"{{{table}}}", prefix + table)
    return statement.replace("{tracking}", dialect.tracking_table)


def _prefix_of(number: int) -> str:
    return f"wakeline_{number}_"


def _create_statements(dialect: Dialect) -> list[str]:
    text = dialect.text

    def row_columns(**types: str) -> str:
        usual = {name: "BIGINT" if name in _NUMBER_FIELDS else text for name in ROW_FIELDS}
        return ", ".join(f"{name} {kind}" for name, kind in (usual | types).items())

    return [
        f"CREATE TABLE {{runs}} ({row_columns(id=f'{text} UNIQUE', ending=dialect.number_key)})",
        *(f"CREATE INDEX {{runs}}_{name} ON {{runs}} {on}" for name, on in _RUN_INDEXES.items()),
        f"CREATE TABLE {{unended}} ({row_columns(id=f'{text} PRIMARY KEY')})",
        "CREATE INDEX {unended}_parent ON {unended} (parent) WHERE parent IS NOT NULL",
        "CREATE INDEX {unended}_created ON {unended} (created_at)",
        f"CREATE TABLE {{terms}} (term {text}, created_at BIGINT, ending BIGINT, "
        f"PRIMARY KEY (term, created_at, ending)){dialect.clustered}",
        f"CREATE TABLE {{removed}} (ending {dialect.number_key}, run {text}, head {text}, "
        f"fate {text}, tombstone {text})",
        f"CREATE TABLE {{set_aside}} (originator_id {text}, originator_version BIGINT, "
        f"topic {text}, state {dialect.blob})",
        "CREATE TABLE {feed} (part BIGINT, milliseconds BIGINT, sequence BIGINT, "
        f"pointers {text}, PRIMARY KEY (part, milliseconds, sequence))",
        f"CREATE TABLE {{progress}} (part {dialect.number_key}, entry {text}, digest {text}, "
        f"former_lineage {text}, unreconciled_since BIGINT)",
        f"CREATE TABLE {{records}} (part BIGINT, kind {text}, name {text}, value {text}, "
        "PRIMARY KEY (part, kind, name))",
        f"CREATE TABLE {{output}} (run {text}, field {text}, value {text}, "
        "PRIMARY KEY (run, field))",
    ]
