"""Finds how much of a stream the database and Redis agree on."""

from ...domain.errors import HistoryError
from ...projections.stream_row import StreamRow
from ..ports.event_store import EventStore
from ..ports.history import HistoryReader
from .positions import last_position_where


async def last_agreed_position(events: EventStore, reader: HistoryReader, row: StreamRow) -> int:
    """Return up to where the database may keep a stream. Where the two differ, Redis wins."""
    try:
        last = await events.last(row.id)
    except HistoryError:
        return row.position  # The key is damaged, and the copy is all that is left.
    if last is None:
        return row.position if row.ending else 0
    if row.erased_at or last.hash == row.head:
        return row.position

    async def agree_at(position: int) -> bool:
        place = [(row.id, position, position)]
        [in_redis] = await events.read_ranges(place)
        if not in_redis:  # The stream has been cut.
            return True
        if position == row.position:
            return in_redis[0].hash == row.head
        [copied] = await reader.read_ranges(place)
        return not copied or copied[0].hash == in_redis[0].hash

    # A hash covers all earlier events, so they agree up to some position, and nowhere after it.
    high = min(row.position, last.position)
    if await agree_at(high):
        return high
    return await last_position_where(agree_at, 0, high)
