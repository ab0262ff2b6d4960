"""Counts again the runs that are in the history database alone. Redis keeps those numbers."""

from ...domain.errors import StoreError
from ...domain.statuses import RunStatus
from ..logs import logger
from ..ports.retention import Retention
from ..ports.run_index import RunIndex
from .retainer import Retainer


class MovedRunCounter:
    """The numbers are exact only if no run ends or moves meanwhile."""

    def __init__(self, retention: Retention, index: RunIndex, retainer: Retainer) -> None:
        self._retention = retention
        self._index = index
        self._retainer = retainer

    async def recount(self) -> None:
        """Store the numbers, if anything has moved and the database can be read."""
        if not (await self._retention.link(0)).has_moved:
            return
        try:
            database = await self._retainer.catch_up()
            counts = dict(await database.index.counts()) if database else {}
        except StoreError as error:
            logger().warning("the runs that have moved were not counted again", cause=str(error))
            return
        for workflow, status in counts:
            [in_redis] = await self._index.count(workflow, [RunStatus(status)])
            counts[workflow, status] -= in_redis
        await self._retention.set_moved_counts(counts)
