"""The history database in PostgreSQL. Its tables are in the connection's current schema."""

import selectors
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import psycopg
from eventsourcing.persistence import StoredEvent, Tracking
from eventsourcing.postgres import PostgresDatastore, PostgresProcessRecorder
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus
from psycopg.rows import DictRow, dict_row, tuple_row

from ...domain.errors import InputError, StoreError, StoreUnavailableError
from ..history_url import HistoryUrl
from .backend import Dialect, EventRow, Row, read_only_error
from .connections import ConnectionCache
from .schema import with_table_names

_Connection = psycopg.Connection[DictRow]

# The URL may override these.
_CONNECTION_DEFAULTS = {
    "application_name": "wakeline",
    "connect_timeout": "3",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "30000",
}
# These are set for each transaction, so that they hold behind a pooler too.
_WRITING_SETTINGS = """
    SET LOCAL lock_timeout = '20s';
    SET LOCAL idle_in_transaction_session_timeout = '15s';
    SELECT set_config('synchronous_commit', 'on', true)
        WHERE current_setting('synchronous_commit') = 'off'
"""
# Compiling a search takes longer than it saves.
_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off"
_LOCK = "SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext(%s))"
_PERMANENT_FAILURES = ("authentication failed", "does not exist", "no password", "pg_hba.conf")

_LINE_END = r"position('\x0a'::bytea IN state)"
_DIALECT = Dialect(
    text='TEXT COLLATE "C"',
    blob="BYTEA",
    number_key="BIGINT PRIMARY KEY",
    clustered="",
    tracking_table="wakeline_tracking",
    notification_id="notification_id",
    as_time="timestamptz 'epoch' + {} * interval '1 microsecond'",
    event_time="CAST({} AS timestamptz)",
    header_field=f"(convert_from(substring(state FOR {_LINE_END}), 'UTF8')::json ->> {{}})",
    # PostgreSQL's JSON operators fail on \u0000, and one such run would break everybody's queries.
    event_data=f"regexp_replace(convert_from(substring(state FROM {_LINE_END} + 1), 'UTF8'), "
    r"'(^|[^\\])((\\\\)*)(\\u0000)+', '\1\2\\ufffd', 'g')::json",
    input_in="{} -> 'input'",
    contains="position(convert_to(?, 'UTF8') IN state) > 0",
    has_text="strpos({}, ?) > 0",
    by_index="",
    replace_view=("CREATE OR REPLACE VIEW {name} AS {query}",),
)


class _Datastore(PostgresDatastore):
    def __init__(self, schema: str, connections: ConnectionCache[_Connection]) -> None:
        super().__init__("", "", "", "", "", schema=schema, originator_id_type="text")
        self._connections = connections

    def register_type_adapters(self) -> None:
        pass  # Only the library's own INSERT needs its composite type.

    @contextmanager
    def get_connection(self) -> Iterator[_Connection]:
        with self._connections.connection() as connection:
            yield connection


class _Recorder(PostgresProcessRecorder):
    """The library's recorder, which here stores events by COPY."""

    def __init__(self, datastore: _Datastore, prefix: str) -> None:
        super().__init__(
            datastore,
            events_table_name=f"{prefix}events",
            tracking_table_name=_DIALECT.tracking_table,
        )

    def create_tables(self, cursor: psycopg.Cursor[Any]) -> None:
        for statement in self.sql_create_statements:
            # Its function and its type would replace those of an application in the same schema.
            if statement.as_string().startswith(("CREATE TABLE", "CREATE UNIQUE INDEX")):
                cursor.execute(statement)
        # The library all but turns vacuuming off, since it never deletes.
        cursor.execute(
            f"ALTER TABLE {self.events_table_name} ALTER originator_id TYPE {_DIALECT.text}, "
            "RESET (autovacuum_vacuum_threshold, autovacuum_vacuum_scale_factor, "
            "autovacuum_analyze_threshold, autovacuum_analyze_scale_factor)"
        )

    def insert_events(self, stored_events: Sequence[StoredEvent], **kwargs: Any) -> NoReturn:
        raise read_only_error()

    def record_events(self, cursor: psycopg.Cursor[Any], events: Sequence[EventRow]) -> None:
        columns = "originator_id, originator_version, topic, state"
        with cursor.copy(f"COPY {self.events_table_name} ({columns}) FROM STDIN BINARY") as copy:
            # In the binary format, the bytes of a text are those of a bytea.
            copy.set_types(["text", "bigint", "text", "text"])
            for event in events:
                copy.write_row(event)
        self._notify_channel(cursor)

    def record_tracking(self, cursor: psycopg.Cursor[Any], tracking: Tracking) -> None:
        self._insert_tracking(cursor, tracking)


class _Transaction:
    dialect = _DIALECT

    def __init__(self, backend: "PostgresBackend", connection: _Connection, writing: bool) -> None:
        self._backend = backend
        self._cursor = connection.cursor(row_factory=tuple_row)
        self._is_writing = writing
        self._prefix = ""

    def use_tables(self, prefix: str) -> None:
        self._prefix = prefix
        if self._is_writing:
            # Taking turns keeps the notification ids in the order of commit. The library locks the
            # table for that, which would also keep interrupting its vacuum.
            self._cursor.execute(_LOCK, [prefix])

    def use_snapshot(self) -> None:
        self._cursor.execute(_SNAPSHOT, prepare=False)

    def lock_namespaces(self) -> None:
        self._cursor.execute(_LOCK, ["wakeline_namespaces"])

    def has_table(self, name: str) -> bool:
        return bool(self.select("SELECT 1 WHERE to_regclass(?) IS NOT NULL", name))

    def create_recorder_tables(self) -> None:
        self._backend.recorder(self._prefix).create_tables(self._cursor)

    def execute(self, statement: str, *parameters: Any) -> None:
        statement = with_table_names(statement, self._prefix, _DIALECT)
        if parameters:
            statement = statement.replace("IN ?", "= ANY(?)").replace("?", "%s")
        values = [_without_nul(value) for value in parameters]
        # A plan that was made while the tables were small would be kept as they grow.
        self._cursor.execute(statement, values or None, prepare=False)

    def select(self, query: str, *parameters: Any) -> Sequence[Row]:
        self.execute(query, *parameters)
        return self._cursor.fetchall()

    select_events = select

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if rows:
            with self._cursor.copy(f"COPY {self._prefix}{table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)

    def record_events(self, events: Sequence[EventRow]) -> None:
        if events:
            self._backend.recorder(self._prefix).record_events(self._cursor, events)

    def record_tracking(self, tracking: Tracking) -> None:
        self._backend.recorder(self._prefix).record_tracking(self._cursor, tracking)


class PostgresBackend:
    """One database, which any number of machines may share."""

    def __init__(self, url: HistoryUrl) -> None:
        self._label = url.label
        try:
            self._options: dict[str, Any] = _CONNECTION_DEFAULTS | conninfo_to_dict(url.target)
        except psycopg.Error:  # Its message may quote the password.
            raise InputError(
                "WAKELINE_HISTORY_URL is not valid. Write postgresql://USER:PASSWORD@HOST:PORT/"
                "DATABASE, with any special characters in a password percent-encoded."
            ) from None
        self._options["client_encoding"] = "UTF8"
        self._connections = ConnectionCache(self._connect, _is_silent)
        self._schema = ""
        self._recorders: dict[str, _Recorder] = {}

    def is_absent(self) -> bool:
        return False

    @contextmanager
    def transaction(self, writing: bool) -> Iterator[_Transaction]:
        try:
            with self._connections.connection() as connection:
                if writing:
                    connection.execute(f"BEGIN; {_WRITING_SETTINGS}", prepare=False)
                yield _Transaction(self, connection, writing)
                if connection.info.transaction_status is not TransactionStatus.IDLE:
                    connection.execute("COMMIT", prepare=False)
        except psycopg.Error as error:
            raise self._translate(error) from None

    def recorder(self, prefix: str) -> _Recorder:
        if prefix not in self._recorders:
            self._recorders[prefix] = _Recorder(_Datastore(self._schema, self._connections), prefix)
        return self._recorders[prefix]

    def purge_deleted(self) -> None:
        pass  # That is up to the server's vacuum.

    def close(self) -> None:
        self._connections.close()

    def _connect(self) -> _Connection:
        connection = psycopg.connect(
            **self._options,
            autocommit=True,
            prepare_threshold=None,
            row_factory=dict_row,  # The library reads rows by name.
        )
        for row in connection.execute("SELECT current_schema() AS name"):
            self._schema = row["name"] or ""
        return connection

    def _translate(self, error: psycopg.Error) -> StoreError:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        message = f"cannot use {self._label}: {cause}."
        is_transient = isinstance(error, psycopg.OperationalError | psycopg.InterfaceError)
        if is_transient and not any(failure in cause for failure in _PERMANENT_FAILURES):
            return StoreUnavailableError(f"{message} Check that it is running, and has disk space.")
        return StoreError(f"{message} Check WAKELINE_HISTORY_URL, and what its user may do.")


def _is_silent(connection: _Connection) -> bool:
    """Return whether an idle connection has nothing to read. A server speaks only to close it."""
    if connection.closed:
        return False
    with selectors.DefaultSelector() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        return not selector.select(timeout=0)


def _without_nul(value: Any) -> Any:
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value
