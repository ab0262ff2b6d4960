"""Makes the derived data that a restored stream's own commit cannot, since it lies elsewhere."""

from ...domain.stream import StreamState
from ...projections.updates import ProjectionUpdates
from ..history.keyed_events import KeyedEvents
from .groups import GroupPlaces
from .limits import LimitClaims


class Restoration:
    """Serves a rebuild, a restore and an import, once they have stored a stream's updates."""

    def __init__(self, limits: LimitClaims, groups: GroupPlaces, events: KeyedEvents) -> None:
        self._limits = limits
        self._groups = groups
        self._events = events

    async def complete(self, state: StreamState, updates: ProjectionUpdates, actor: str) -> None:
        """Index a keyed stream, or give a run its places back before others are given them."""
        await self._events.reindex(state)
        for message in updates.outbox:
            if message.is_for_limit:
                await self._limits.restore(message, actor)
            elif message.kind == "join":
                await self._groups.restore(message, actor)
