"""The history database in a SQLite file.

Python gives the GIL up for every row that SQLite takes or gives, and beside a busy event loop it
then waits milliseconds to get it back. So one statement carries many rows, in each direction.
"""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NoReturn

from eventsourcing.persistence import StoredEvent, Tracking
from eventsourcing.sqlite import (
    SQLiteConnection,
    SQLiteCursor,
    SQLiteDatastore,
    SQLiteProcessRecorder,
)

from ...domain.errors import StoreError, StoreUnavailableError
from ...domain.values import decode, encode
from ..history_url import HistoryUrl
from .backend import Dialect, EventRow, Row, read_only_error
from .connections import ConnectionCache
from .schema import with_table_names

_MIN_VERSION = (3, 35)
_LOCK_TIMEOUT_SECONDS = 5
_MAX_PARAMETERS = 8192
_PRAGMAS = (
    "synchronous = FULL",  # A run leaves Redis on the strength of a commit here.
    "secure_delete = ON",
    "cache_size = -32768",
    "wal_autocheckpoint = 16384",
    "journal_size_limit = 67108864",
)
_TRANSIENT_ERRORS = (
    "SQLITE_BUSY",
    "SQLITE_LOCKED",
    "SQLITE_FULL",
    "SQLITE_IOERR",
    "SQLITE_PROTOCOL",
)

_STATE = "CAST(state AS TEXT)"
_LINE_END = f"instr({_STATE}, char(10))"
_DIALECT = Dialect(
    text="TEXT",
    blob="BLOB",
    number_key="INTEGER PRIMARY KEY",
    clustered=" WITHOUT ROWID",
    tracking_table="tracking",
    notification_id="rowid",
    as_time="strftime('%Y-%m-%dT%H:%M:%S', {0} / 1000000, 'unixepoch') "
    "|| printf('.%06dZ', {0} % 1000000)",
    event_time="{}",
    header_field=f"json_extract(substr({_STATE}, 1, {_LINE_END}), '$[{{}}]')",
    event_data=f"substr({_STATE}, {_LINE_END} + 1)",
    input_in="json_extract({}, '$.input')",
    contains="instr(state, CAST(? AS BLOB)) > 0",
    has_text="instr({}, ?) > 0",
    by_index=" INDEXED BY {}",
    replace_view=("DROP VIEW IF EXISTS {name}", "CREATE VIEW {name} AS {query}"),
)


class _Connection(sqlite3.Connection):
    file_id: tuple[int, int] | None
    """Tells whether the path still leads to the file that this connection has open."""


class _Datastore(SQLiteDatastore):
    def __init__(self, path: str, connections: ConnectionCache[_Connection]) -> None:
        super().__init__(path, originator_id_type="text")
        self._connections = connections

    @contextmanager
    def get_connection(self, *, commit: bool) -> Iterator[SQLiteConnection]:
        with self._connections.connection() as connection:
            yield SQLiteConnection(connection, max_age=None)


class _Recorder(SQLiteProcessRecorder):
    """The library's recorder, with ids that are never reused, and many events to a statement."""

    def construct_create_table_statements(self) -> list[str]:
        _, *tracking = super().construct_create_table_statements()
        # The library's notification id is the implicit rowid, which is used again after a delete.
        events = (
            f"CREATE TABLE {self.events_table_name} (originator_id TEXT, "
            "originator_version INTEGER, topic TEXT, state BLOB, "
            "rowid INTEGER PRIMARY KEY AUTOINCREMENT, UNIQUE (originator_id, originator_version))"
        )
        return [events, *tracking]

    def insert_events(self, stored_events: Sequence[StoredEvent], **kwargs: Any) -> NoReturn:
        raise read_only_error()

    def record_events(self, cursor: sqlite3.Cursor, events: Sequence[EventRow]) -> None:
        _insert(cursor, self.events_table_name, "(?,?,?,CAST(? AS BLOB),NULL)", events)

    def record_tracking(self, cursor: sqlite3.Cursor, tracking: Tracking) -> None:
        self._insert_tracking(SQLiteCursor(cursor), tracking)


class _Transaction:
    dialect = _DIALECT

    def __init__(self, backend: "SQLiteBackend", cursor: sqlite3.Cursor) -> None:
        self._backend = backend
        self._cursor = cursor
        self._prefix = ""

    def use_tables(self, prefix: str) -> None:
        self._prefix = prefix

    def use_snapshot(self) -> None:
        pass  # Every transaction has one.

    def lock_namespaces(self) -> None:
        pass  # A writer has the whole file to itself.

    def has_table(self, name: str) -> bool:
        return bool(self.select("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def create_recorder_tables(self) -> None:
        for statement in self._backend.recorder(self._prefix).create_table_statements:
            self._cursor.execute(statement)

    def execute(self, statement: str, *parameters: Any) -> None:
        statement = with_table_names(statement, self._prefix, _DIALECT)
        statement = statement.replace("IN ?", "IN (SELECT value FROM json_each(?))")
        values = [encode(value) if isinstance(value, list) else value for value in parameters]
        self._cursor.execute(statement, values)

    def select(self, query: str, *parameters: Any) -> Sequence[Row]:
        widths = self._backend.query_widths
        if query not in widths:
            self.execute(f"SELECT * FROM ({query}) LIMIT 0", *parameters)
            widths[query] = len(self._cursor.description)
        columns = ", ".join(f"c{number}" for number in range(widths[query]))
        self.execute(
            f"WITH found ({columns}) AS MATERIALIZED ({query}) "
            f"SELECT json_group_array(json_array({columns})) FROM found",
            *parameters,
        )
        rows: list[Row] = decode(self._cursor.fetchone()[0])
        return rows

    def select_events(self, query: str, *parameters: Any) -> Sequence[Row]:
        self.execute(query, *parameters)
        return self._cursor.fetchall()

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if rows:
            _insert(self._cursor, self._prefix + table, f"({','.join('?' * len(rows[0]))})", rows)

    def record_events(self, events: Sequence[EventRow]) -> None:
        if events:
            self._backend.recorder(self._prefix).record_events(self._cursor, events)

    def record_tracking(self, tracking: Tracking) -> None:
        self._backend.recorder(self._prefix).record_tracking(self._cursor, tracking)


class SQLiteBackend:
    """One file in WAL mode, which all processes of one machine may share."""

    def __init__(self, url: HistoryUrl) -> None:
        self._path = url.target
        self._label = url.label
        self._connections = ConnectionCache(self._connect, self._is_still_the_file)
        self._datastore = _Datastore(self._path, self._connections)
        self.query_widths: dict[str, int] = {}
        """How many columns each query has."""

    def is_absent(self) -> bool:
        return not os.path.lexists(self._path)

    @contextmanager
    def transaction(self, writing: bool) -> Iterator[_Transaction]:
        with self._cursor() as cursor:
            cursor.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            yield _Transaction(self, cursor)
            cursor.execute("COMMIT")

    def recorder(self, prefix: str) -> _Recorder:
        return _Recorder(self._datastore, events_table_name=f"{prefix}events")

    def purge_deleted(self) -> None:
        with self._cursor() as cursor:
            cursor.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self._connections.close()

    @contextmanager
    def _cursor(self) -> Iterator[sqlite3.Cursor]:
        try:
            with self._connections.connection() as connection:
                cursor = connection.cursor()
                cursor.row_factory = None
                try:
                    yield cursor
                finally:
                    cursor.close()
        except sqlite3.Error as error:
            raise self._translate(error) from None

    def _connect(self) -> _Connection:
        if sqlite3.sqlite_version_info < _MIN_VERSION:
            raise StoreError(
                f"this Python has SQLite {sqlite3.sqlite_version}, and {self._label} needs 3.35. "
                "Use a newer Python, or set WAKELINE_HISTORY_URL to PostgreSQL or to off."
            )
        connection = sqlite3.connect(
            self._path,
            timeout=_LOCK_TIMEOUT_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            factory=_Connection,
            cached_statements=48,
        )
        try:
            connection.file_id = self._file_id()
            connection.row_factory = sqlite3.Row  # The library reads rows by name.
            if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
                connection.execute("PRAGMA journal_mode = WAL")
            for pragma in _PRAGMAS:
                connection.execute(f"PRAGMA {pragma}")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _is_still_the_file(self, connection: _Connection) -> bool:
        # SQLite would go on writing to a file that has been deleted.
        return connection.file_id == self._file_id()

    def _file_id(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        return status.st_dev, status.st_ino

    def _translate(self, error: sqlite3.Error) -> StoreError:
        name = getattr(error, "sqlite_errorname", "")
        message = f"cannot use {self._label}: {error}."
        if name.startswith(_TRANSIENT_ERRORS):
            return StoreUnavailableError(f"{message} Check its disk, and who else has it open.")
        if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
            cure = "Check that WAKELINE_HISTORY_URL names a file in a folder that you can write to."
            return StoreError(f"{message} {cure}")
        return StoreError(
            f"{message} Check WAKELINE_HISTORY_URL, or restore the file from a backup."
        )


def _insert(cursor: sqlite3.Cursor, table: str, values: str, rows: Sequence[Row]) -> None:
    """Insert rows by statements of a few sizes, which are then compiled only once."""
    size = _MAX_PARAMETERS // len(rows[0])
    start = 0
    while start < len(rows):
        while size > len(rows) - start:
            size = max(size // 6, 1)
        parameters = list(chain.from_iterable(rows[start : start + size]))
        cursor.execute(f"INSERT INTO {table} VALUES {','.join([values] * size)}", parameters)
        start += size
