"""The stream `history`, which exists only in the database. It tells followers of removals."""

from collections.abc import Sequence
from datetime import UTC, datetime

from ...domain.events import NO_HASH, StoredEvent, chain_hash, hashed_text
from ...domain.times import format_time
from ...domain.values import JsonObject, encode
from .backend import Transaction
from .stored_events import EVENT_COLUMNS, to_event, to_rows

STREAM = "history"
ERASED = "history.erased"
RETRACTED = "history.retracted"


def announce(
    transaction: Transaction, topic: str, actor: str, removals: Sequence[JsonObject]
) -> None:
    """Add an event for each removal."""
    position = 0
    head = NO_HASH
    query = (
        f"SELECT {EVENT_COLUMNS} FROM {{events}} WHERE originator_id = ? "
        "ORDER BY originator_version DESC LIMIT 1"
    )
    for row in transaction.select_events(query, STREAM):
        last = to_event(*row)
        position = last.position
        head = last.hash

    time = format_time(datetime.now(UTC))
    events = []
    for data in removals:
        position += 1
        fields = (position, time, topic, "", actor, encode(data))
        head = chain_hash(head, hashed_text(STREAM, *fields), audit_key=None)
        events.append(StoredEvent(*fields, head))
    transaction.record_events(to_rows(STREAM, events))
