"""Makes sure that this process's history database is the namespace's own."""

from ...domain.errors import MissingHistoryError, StoreError
from ...domain.formats import FORMAT_2
from ..ports.event_store import EventStore
from ..ports.history import HistoryDatabase
from ..ports.retention import HistoryLink, Retention
from ..session import StoreSession


class EmptiedRedisError(StoreError):
    """The database has a history of which Redis knows nothing."""


def unfinished_restore_error() -> StoreError:
    """Return the error for a namespace that a restore has begun to fill."""
    return StoreError(
        'a restore has not finished. If it has stopped, run "wakeline restore" again.'
    )


class HistoryBinding:
    """The first copier records its database's identity in Redis. Only that database is used."""

    def __init__(
        self,
        session: StoreSession,
        retention: Retention,
        events: EventStore,
        database: HistoryDatabase | None,
    ) -> None:
        self._session = session
        self._retention = retention
        self._events = events
        self.configured = database
        """The database that this process's settings name, which may be the wrong one."""
        self._moved_to: str | None = None

    async def for_reading(self) -> HistoryDatabase | None:
        """Return the database, or None if nothing has left Redis. Call it after missing there.

        Raise `MissingHistoryError` if something has left, and this process cannot read it.
        """
        database = self.configured
        if database and self._moved_to and await database.identity() == self._moved_to:
            return database
        link = await self._retention.link(0)
        if not link.has_moved:
            return None
        database = await self._require(link)
        self._moved_to = link.database
        return database

    async def for_copying(self, partition: int) -> tuple[HistoryDatabase, HistoryLink]:
        """Return the database, having bound the partition to it if that has none yet."""
        link = await self._retention.link(partition)
        if link.restoring:
            raise unfinished_restore_error()
        if link.database is None:
            await self._bind(partition)
            link = await self._retention.link(partition)
        return await self._require(link), link

    async def bound(self) -> HistoryDatabase:
        """Return the namespace's database, whether or not anything has left Redis."""
        link = await self._retention.link(0)
        if link.database is None:
            raise MissingHistoryError(
                "this namespace has no history database. Set WAKELINE_HISTORY_URL, and run "
                '"wakeline retain --once".'
            )
        return await self._require(link)

    async def moved_until(self, partition: int) -> str | None:
        """Return when the newest of the runs that have left a partition was created."""
        return (await self._retention.link(partition)).moved_until

    async def is_in_use(self) -> bool:
        """Return whether the namespace has a database, or will get one from this process."""
        return self.configured is not None or (await self._retention.link(0)).database is not None

    async def is_readable(self) -> bool:
        """Return whether this process has the namespace's database, as far as can be told now."""
        if self.configured is None:
            return False
        link = await self._retention.link(0)
        try:
            return link.database is None or await self.configured.identity() == link.database
        except StoreError:
            return True

    async def allow_moves(self) -> None:
        """Prepare for the first thing to leave Redis, or raise `OldWorkersError`."""
        if not (await self._retention.link(0)).has_moved:
            await self._session.require_format(FORMAT_2)
            await self._retention.allow_moves()

    async def adopt(self) -> None:
        """Bind the namespace to this process's database, or to none, whatever it had before."""
        identity = await self.configured.identity(create=True) if self.configured else None
        for partition in self._session.partitions:
            if identity:
                await self._retention.bind(partition, identity, replace=True)
            else:
                await self._retention.unbind(partition)
        self._moved_to = None

    async def require_not_emptied(self, partition: int) -> None:
        """Raise `EmptiedRedisError` if a partition that has no database has been copied before."""
        database = self.configured
        if not (database and await database.identity()):
            return
        if not (await database.writer.progress(partition)).version:
            return
        first = await database.reader.first_event()
        if first is None:
            return
        # A fail-over may have lost no more than the record of the database.
        stream, event = first
        [found] = await self._events.read_ranges([(stream, event.position, event.position)])
        if not found or found[0].hash != event.hash:
            raise EmptiedRedisError(
                f"{database.label} has a history of this namespace that Redis does not know, so "
                'nothing is copied. If Redis was emptied, run "wakeline restore --from-history". '
                "If that history is another application's, choose another WAKELINE_NAMESPACE."
            )

    async def _bind(self, partition: int) -> None:
        if self.configured is None:
            raise MissingHistoryError("there is no history database. Set WAKELINE_HISTORY_URL.")
        if partition and (first := await self._retention.link(0)).database:
            await self._require(first)
        await self.require_not_emptied(partition)
        identity = await self.configured.identity(create=True)
        assert identity
        await self._retention.bind(partition, identity)

    async def _require(self, link: HistoryLink) -> HistoryDatabase:
        database = self.configured
        if database is None:
            raise MissingHistoryError(
                "this namespace keeps its history in a database, and this process has none. "
                "Set WAKELINE_HISTORY_URL to that database."
            )
        identity = await database.identity()
        if identity != link.database:
            cause = "has another history" if identity else "is missing, or has nothing"
            raise MissingHistoryError(
                f"{database.label} {cause} of this namespace. "
                "Set WAKELINE_HISTORY_URL to the one that it uses. If that is lost for good, "
                '"wakeline retain --adopt" goes on without it.'
            )
        return database
