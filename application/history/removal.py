"""Deletes ended runs from both stores, for `archive`, for `erase`, and once `history` is over."""

from collections.abc import Sequence

from ...domain.batching import batched
from ..concurrency import map_concurrently
from ..ports.event_store import EventStore
from ..ports.history import Fate, HistoryDatabase
from ..ports.maintenance import Maintenance, Removal

_RUNS_PER_READ = 200


class RunRemover:
    """Redis comes first. If the process then dies, the run can still be read and removed again."""

    def __init__(self, events: EventStore, maintenance: Maintenance) -> None:
        self._events = events
        self._maintenance = maintenance

    async def remove(
        self, database: HistoryDatabase | None, removals: Sequence[Removal], fate: Fate
    ) -> None:
        """Delete runs, leaving their tombstones."""
        await self.remove_from_redis(database, removals)
        if database:
            await database.remover.remove(removals, fate)

    async def remove_from_redis(
        self, database: HistoryDatabase | None, removals: Sequence[Removal]
    ) -> None:
        """Delete runs from Redis, or from its count of those that have moved."""
        for batch in batched(removals, _RUNS_PER_READ):
            some = await map_concurrently(self._located, batch) if database else batch
            await self._maintenance.remove(some)

    async def _located(self, removal: Removal) -> Removal:
        if removal.has_moved:
            return removal
        # Once a start key is free, another run may have the same id.
        last = await self._events.last(removal.summary.id)
        return removal._replace(has_moved=last is None or last.hash != removal.head)
