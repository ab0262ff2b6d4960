"""What SQLite and PostgreSQL each provide, so that the SQL of the other modules is written once.

A statement names a table as `{runs}`, takes parameters as `?`, and takes a list as `IN ?`.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from eventsourcing.persistence import ApplicationRecorder, Tracking

from ...domain.errors import RefusedError

Row = Sequence[Any]

EventRow = tuple[str, int, str, str]
"""The originator id, the version, the topic and the state of the library's stored event."""


class Dialect(NamedTuple):
    """The SQL that differs. The expressions take their operand as `{}`."""

    text: str
    """The type of text that sorts by code point."""
    blob: str
    number_key: str
    """The type of a primary key that is a number."""
    clustered: str
    """What follows the definition of a table that is read only by its primary key."""
    tracking_table: str
    notification_id: str
    as_time: str
    """Converts microseconds since the epoch."""
    event_time: str
    """Converts an event's time."""
    header_field: str
    """Gives a field of the first line of an event's `state`, by its index."""
    event_data: str
    """Gives the second line of an event's `state`, as JSON."""
    input_in: str
    """Gives the `input` in the data of `run.created`."""
    contains: str
    """Tells whether an event's `state` holds the text of a parameter."""
    has_text: str
    """Tells whether some text holds that of a parameter."""
    by_index: str
    """What follows a table's name to choose the index `{}`, if the database needs to be told."""
    replace_view: Sequence[str]
    """The statements that define the view `{name}` as `{query}`."""


class Transaction(Protocol):
    """One transaction. All who write to a namespace take turns."""

    dialect: Dialect

    def use_tables(self, prefix: str) -> None:
        """Let statements name the tables of one namespace. If writing, wait for the turn."""

    def use_snapshot(self) -> None:
        """Let all later reads see the database as it is at one moment."""

    def lock_namespaces(self) -> None:
        """Wait until no other transaction is adding a namespace."""

    def has_table(self, name: str) -> bool:
        """Return whether a table exists."""

    def create_recorder_tables(self) -> None:
        """Create the library's tables of events and of tracking."""

    def execute(self, statement: str, *parameters: Any) -> None:
        """Execute a statement that gives no rows."""

    def select(self, query: str, *parameters: Any) -> Sequence[Row]:
        """Return the rows of a query that gives only numbers, text and nulls."""

    def select_events(self, query: str, *parameters: Any) -> Sequence[Row]:
        """Return the rows of a query that gives `state` too."""

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """Insert rows that have a value for each column."""

    def record_events(self, events: Sequence[EventRow]) -> None:
        """Have the recorder store events."""

    def record_tracking(self, tracking: Tracking) -> None:
        """Have the recorder store a position, or raise `IntegrityError` unless it is a new one."""


class Backend(Protocol):
    """A database. Its calls block, may come from any thread, and raise only `StoreError`."""

    def is_absent(self) -> bool:
        """Return whether there is no database yet, though writing would create one."""

    def transaction(self, writing: bool) -> AbstractContextManager[Transaction]:
        """Return a transaction, which is durable once its block has ended."""

    def recorder(self, prefix: str) -> ApplicationRecorder:
        """Return a read-only recorder of a namespace's events."""

    def purge_deleted(self) -> None:
        """Remove what has been deleted from the database's files, as far as that is possible."""

    def close(self) -> None:
        """Close the connections that are idle."""


def read_only_error() -> RefusedError:
    """Return the error for an attempt to add events through the library."""
    return RefusedError("the history is read-only. Save to an application of your own.")
