"""An event as the library's recorders store it.

The stream's id is the originator id, the position its version, and the public type its topic. The
state is two lines of JSON: `[time, task, actor, hash]`, and the data exactly as it was hashed.
"""

from collections.abc import Iterable
from json.encoder import encode_basestring as quoted

from ...domain.events import StoredEvent
from ...domain.values import decode
from .backend import EventRow

EVENT_COLUMNS = "originator_version, topic, state"
"""The arguments of `to_event`."""


def to_rows(stream: str, events: Iterable[StoredEvent]) -> list[EventRow]:
    """Return the rows of some events of a stream."""
    return [
        (
            stream,
            position,
            topic.replace("\0", ""),  # Only damage puts one there, and PostgreSQL would refuse it.
            f"[{quoted(time)},{quoted(task)},{quoted(actor)},{quoted(digest)}]\n{data}",
        )
        for position, time, topic, task, actor, data, digest in events
    ]


def to_event(position: int, topic: str, state: bytes | str) -> StoredEvent:
    """Read a row. One of the wrong shape gives blank fields, which then fail their hash check."""
    text = state if isinstance(state, str) else str(state or b"", "utf-8", "replace")
    header, _, data = text.partition("\n")
    try:
        time, task, actor, digest = map(str, decode(header))
    except (TypeError, ValueError):
        time = task = actor = digest = ""
    return StoredEvent(position, time, topic, task, actor, data, digest)
