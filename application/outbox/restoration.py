"""Makes the derived data that a restored stream's own commit cannot, since it lies elsewhere."""

from ...domain.published.state import FoldedTopic
from ...domain.stream import StreamState
from ...projections.updates import ProjectionUpdates
from ..history.publications import PublicationReader
from .groups import GroupPlaces
from .limits import LimitClaims


class Restoration:
    """Serves a rebuild, a restore and an import, once they have stored a stream's updates."""

    def __init__(
        self, limits: LimitClaims, groups: GroupPlaces, publications: PublicationReader
    ) -> None:
        self._limits = limits
        self._groups = groups
        self._publications = publications

    async def complete(self, state: StreamState, updates: ProjectionUpdates, actor: str) -> None:
        """Index an event's stream, or give a run its places back before others are given them."""
        if isinstance(state, FoldedTopic):
            await self._publications.reindex(state)
        for message in updates.outbox:
            if message.is_for_limit:
                await self._limits.restore(message, actor)
            elif message.kind == "join":
                await self._groups.restore(message, actor)
