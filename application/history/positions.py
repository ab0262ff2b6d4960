"""Looks at single positions of a stream."""

from collections.abc import Awaitable, Callable

from ...domain.events import StoredEvent
from ..session import StoreSession
from .events import AllEvents


async def event_at(
    session: StoreSession, events: AllEvents, stream: str, position: int
) -> StoredEvent | None:
    """Return the event at a position, if either store has it."""
    [found] = await session.read(events.read_ranges, [(stream, position, position)])
    return found[0] if found else None


async def last_position_where(holds: Callable[[int], Awaitable[bool]], low: int, high: int) -> int:
    """Bisect for the last position where something holds. It does at `low`, but not at `high`."""
    while high - low > 1:
        middle = (low + high) // 2
        if await holds(middle):
            low = middle
        else:
            high = middle
    return low
